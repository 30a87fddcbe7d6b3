"""Flags in the source's own chunks, which may be of any length, on their way into regular Zarr chunks."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks.judge import Verdict
from ..._kernels.block import Ints
from ..._stores.output import FLAG_TYPES, REASON_TYPES
from ..tally import Unit
from ..workspace import Run
from .base import Contents

# Uncompressed, so that a task can read just the rows that it needs.
RECORD = np.dtype([("score", "<f8"), ("bits", "u1")])
BITS = {name: 1 << at for at, name in enumerate(FLAG_TYPES) if name != "score"}
REASON = np.dtype(
    [("row", "<i8"), *((name, np.dtype(kind).newbyteorder("<")) for name, kind in REASON_TYPES.items())]
)
NO_REASON = {"reason": 0, "value": np.nan, "expected": np.nan, "check": 0}


class Cut(NamedTuple):
    """Entries `start` to `stop` of the piece whose first row is `piece`."""

    piece: int
    start: int
    stop: int


def cuts(first_rows: Sequence[int], borders: Sequence[int], start: int, stop: int) -> list[Cut]:
    """Where entries `start` to `stop` are, if piece `i` holds those from `borders[i]` to `borders[i + 1]`."""
    found = []
    for at in range(bisect_right(borders, start) - 1, bisect_left(borders, stop)):
        low, high = borders[at], borders[at + 1]
        if low < high:
            found.append(Cut(first_rows[at], max(start, low) - low, min(stop, high) - low))
    return found


def blanks(verdict: Verdict, contents: Contents) -> NDArray[np.int64]:
    """The rows and the columns of the cells to mask."""
    faults = np.array([verdict.faults.row, verdict.faults.column])
    return np.hstack([faults, verdict.gaps]) if contents.masks_gaps else faults


def reason_flags(verdict: Verdict) -> dict[str, NDArray[Any]]:
    """Return the `row` of each outlier, and its value for each of `REASON_TYPES`."""
    found = verdict.faults.reasons()
    flags = {"row": found.row, "reason": found.column + 1, "value": found.value}
    return {**flags, "expected": found.expected, "check": found.check + 1}


def store_flags(run: Run, contents: Contents, unit: Unit, verdict: Verdict, table: object) -> Sequence[str]:
    start = unit.start
    records = np.empty(len(verdict.score), RECORD)
    records["score"] = verdict.score
    records["bits"] = sum(getattr(verdict, name) * np.uint8(bit) for name, bit in BITS.items())
    run.write(f"pieces/{start}.flags", records.tobytes())
    reasons = np.rec.fromarrays(list(reason_flags(verdict).values()), dtype=REASON)
    run.write(f"pieces/{start}.reasons", reasons.tobytes())
    if contents.mask and table is None:
        run.write(f"pieces/{start}.blanks", blanks(verdict, contents).astype("<i8").tobytes())
    return ()


def read_flags(run: Run, wanted: Sequence[Cut]) -> dict[str, NDArray[Any]]:
    """The flags of these cuts, which count all rows."""
    size = RECORD.itemsize
    content = b"".join(
        run.folder.read(f"pieces/{cut.piece}.flags", cut.start * size, cut.stop * size) for cut in wanted
    )
    records = np.frombuffer(content, RECORD, count=sum(cut.stop - cut.start for cut in wanted))
    flags = {"score": records["score"], **{name: records["bits"] & bit > 0 for name, bit in BITS.items()}}
    flags |= {name: np.full(len(records), NO_REASON[name], kind) for name, kind in REASON_TYPES.items()}
    first = 0
    for cut in wanted:
        reasons = np.frombuffer(run.folder.read(f"pieces/{cut.piece}.reasons"), REASON)
        reasons = reasons[slice(*np.searchsorted(reasons["row"], [cut.start, cut.stop]))]
        for name in REASON_TYPES:
            flags[name][first + reasons["row"] - cut.start] = reasons[name]
        first += cut.stop - cut.start
    return flags


def read_blanks(run: Run, cut: Cut) -> tuple[Ints, Ints]:
    """The cells to mask in a cut that counts all rows: their rows within it, and their columns."""
    rows, columns = np.frombuffer(run.folder.read(f"pieces/{cut.piece}.blanks"), "<i8").reshape(2, -1)
    inside = (rows >= cut.start) & (rows < cut.stop)
    return rows[inside] - cut.start, columns[inside]


def all_positions(run: Run, cut: Cut) -> Ints:
    return cut.piece + np.arange(cut.start, cut.stop)


def clean_positions(run: Run, cut: Cut) -> NDArray[np.int64]:
    """The row numbers of a cut that counts only the rows that are neither outliers nor missing."""
    bits = np.frombuffer(run.folder.read(f"pieces/{cut.piece}.flags"), RECORD)["bits"]
    return cut.piece + np.flatnonzero(bits & (BITS["outlier"] | BITS["missing"]) == 0)[cut.start : cut.stop]
