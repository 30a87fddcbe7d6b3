"""The batches of a growing output as plain text."""

import shlex
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._text import printable

if TYPE_CHECKING:
    from .._cleaning.summary import CleanSummary

Line = Mapping[str, Any]


def night_text(summary: "CleanSummary") -> str:
    waiting = [f"{printable(name)} is still being written, and waits." for name in summary.waiting or ()]
    return "\n".join(
        [history_text(summary.batches) if summary.batches else "There is nothing new.", *waiting]
    )


def history_text(batches: Sequence[Line]) -> str:
    cells: list[tuple[str, ...]] = [("batch", "rows", "outliers", "missing", "status")]
    for one in batches:
        name = printable(one["name"]) + (f" ({one['date']})" if one.get("date") else "")
        cells.append(
            (name, *(f"{one[count]:,}" for count in ("n_rows", "n_outliers", "n_missing")), _status(one))
        )
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, counts, widths[1:]), status])
        for name, *counts, status in cells
    )


def _status(batch: Line) -> str:
    checks = ", ".join(
        failure["check"] + (f" of {printable(failure['column'])}" if failure["column"] else "")
        for failure in batch["failures"]
    )
    notes = [
        f"HELD: {checks}" if not batch["passed"] else f"accepted despite {checks}" if checks else "passed"
    ]
    notes += ["its earlier version is published"] * (batch.get("published", False) and not batch["passed"])
    return "; ".join(notes + ["it has left the source"] * (not batch.get("in_source", True)))


def held_text(batches: Sequence[Line]) -> str:
    """Return a line for each failure, and then what to do."""
    held = [one for one in batches if not one["passed"]]
    lines = [
        f"Held {printable(one['name'])} ({failure['check']}): {failure['message']}"
        for one in held
        for failure in one["failures"]
    ]
    accept = " ".join(f"--accept {shlex.quote(one['name'])}" for one in held[:3])
    return "\n".join(
        [*lines, f"A batch is tried again when it changes. If it is sound, run again with {accept}."]
    )
