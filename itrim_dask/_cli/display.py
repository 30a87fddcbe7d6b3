"""Results and progress as plain text: a column's name or a path is never read as markup."""

import json
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._progress import Listener, ProgressEvent
from .._text import printable

if TYPE_CHECKING:
    from .._cleaning.summary import CleanSummary

# Without a bar, a pass is reported at its start and in this many steps.
PROGRESS_STEPS = 4
MOST_COLUMNS, MOST_ROWS = 6, 5
_MISCALIBRATED = {
    "many": "More rows are outliers than the fit trims, so the Gaussian law may not describe this data.",
    "few": "Far fewer rows are flagged than in clean Gaussian data, so that law does not describe this data.",
}


def strict_json(results: Mapping[str, Any]) -> str:
    return json.dumps(dict(results), allow_nan=False)


def clean_text(summary: "CleanSummary") -> str:
    from .._stores.output import miscalibration

    share = f"{summary.outlier_fraction:.2%} of valid rows; score above {summary.cutoff:.3g}"
    lines = [
        f"{summary.model.summary()}\n",
        f"Cleaned {summary.n_rows:,} rows in {summary.n_passes} pass{'es' * (summary.n_passes != 1)}",
        *_judged_by(**summary.judged_by),
        f"  noise     {summary.noise} ({printable(summary.noise_reason)})",
        f"  outliers  {summary.n_outliers:,} ({share})",
        *_by_column("by column", summary.outliers_by_column),
        *_by_column("by check", summary.outliers_by_check),
        f"  missing   {summary.n_missing:,}",
        *_by_column("gaps", summary.missing_by_column),
        *([f"  unjudged  {summary.n_unjudged:,} (too few values for a fit)"] if summary.n_unjudged else []),
        f"  clean     {summary.n_samples - summary.n_outliers:,}",
    ]
    limits = {"": summary.max_outlier_fraction, " missing": summary.max_missing_fraction}
    if given := [f"{limit * 100:g}%{what}" for what, limit in limits.items() if limit is not None]:
        lines.append(f"  gate      {'passed' if summary.passed else 'FAILED'} (limit {', '.join(given)})")
    lines += [f"  output    {printable(summary.output)}", *_worst_rows(summary.worst_rows[:MOST_ROWS])]
    if how := miscalibration(summary, getattr(summary.model, "alpha", 1)):
        lines += ["", f"The flags look miscalibrated. {_MISCALIBRATED[how]} Try --noise learned."]
    return "\n".join(lines)


def _judged_by(fit: int = 0, neighbours: int = 0) -> list[str]:
    line = f"  series    {fit:,} judged by their fit, {neighbours:,} by their neighbours in time"
    return [line] if fit or neighbours else []


def _by_column(what: str, counts: Mapping[str, int]) -> list[str]:
    listed = [f"{printable(name)} {count:,}" for name, count in list(counts.items())[:MOST_COLUMNS]]
    more = f", and {len(counts) - MOST_COLUMNS:,} more" if len(counts) > MOST_COLUMNS else ""
    return [f"            {what}: {', '.join(listed)}{more}"] if counts else []


def _worst_rows(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    def number(value: float | None, digits: int) -> str:
        if value is None:
            return "inf"
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:,.{digits}g}"

    cells = [("row", "reason", "value", "expected", "score")]
    for one in rows:
        numbers = number(one["value"], 6), number(one["expected"], 4), number(one["score"], 3)
        place = ", ".join(f"{dim}={at}" for dim, at in one.get("position", {}).items()) or f"{one['row']:,}"
        cells.append((printable(place), printable(one["column"]), *numbers))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    line = "  {:>%d}  {:<%d}  {:>%d}  {:>%d}  {:>%d}" % tuple(widths)  # noqa: UP031
    return ["", "Worst rows", *(line.format(*one) for one in cells)] if rows else []


def failed_gates(summary: "CleanSummary") -> str:
    from .._cleaning.gate import Gate

    return " ".join(failure.message for failure in Gate.of(summary).failures(summary))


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
