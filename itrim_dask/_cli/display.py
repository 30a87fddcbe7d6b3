"""Results and progress as plain text: a column's name or a path is never read as markup."""

import json
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._progress import Listener, ProgressEvent

if TYPE_CHECKING:
    from .._cleaning.summary import CleanSummary

# Without a bar, a pass is reported at its start and in this many steps.
PROGRESS_STEPS = 4


def strict_json(results: Mapping[str, Any]) -> str:
    return json.dumps(dict(results), allow_nan=False)


def clean_text(summary: "CleanSummary") -> str:
    share = f"{summary.outlier_fraction:.2%} of valid rows; score above {summary.cutoff:.3g}"
    lines = [
        f"{summary.model.summary()}\n",
        f"Cleaned {summary.n_rows:,} rows in {summary.n_passes} pass{'es' * (summary.n_passes != 1)}",
        f"  outliers  {summary.n_outliers:,} ({share})",
        f"  missing   {summary.n_missing:,}",
        f"  clean     {summary.n_samples - summary.n_outliers:,}",
    ]
    if summary.max_outlier_fraction is not None:
        verdict = "passed" if summary.passed else "FAILED"
        lines.append(f"  gate      {verdict} (limit {summary.max_outlier_fraction * 100:g}%)")
    return "\n".join([*lines, f"  output    {summary.output}"])


def progress(wanted: bool | None) -> bool | Listener:
    """The `progress` parameter: a bar on a terminal; elsewhere lines, and only on request."""
    if sys.stderr.isatty():
        return wanted is not False
    if not wanted:
        return False
    told = set()

    def tell(event: ProgressEvent) -> None:
        step = (
            event.pass_number,
            event.stage,
            PROGRESS_STEPS * event.chunks_done // max(1, event.chunks_total),
        )
        if step not in told:
            told.add(step)
            line = f"pass {event.pass_number} {event.stage}: {event.chunks_done}/{event.chunks_total} chunks"
            print(line, file=sys.stderr, flush=True)

    return tell
