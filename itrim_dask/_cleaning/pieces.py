"""Flags in the source's own chunks, which may be of any length, on their way into regular Zarr chunks."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .workspace import Run

if TYPE_CHECKING:
    from .._engine.scoring import Flags

# Uncompressed, so that a task can read just the rows that it needs.
RECORD = np.dtype([("score", "<f8"), ("bits", "u1")])
BITS = {"outlier": 1, "missing": 2, "kept": 4}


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


def store_flags(run: Run, index: int, start: int, flags: "Flags", table: object) -> Sequence[str]:
    records = np.zeros(len(flags.score), RECORD)
    records["score"] = flags.score
    for name, bit in BITS.items():
        records["bits"] |= getattr(flags, name) * np.uint8(bit)
    run.write(f"pieces/{start}.flags", records.tobytes())
    return ()


def read_flags(run: Run, wanted: Sequence[Cut]) -> dict[str, NDArray[Any]]:
    """The flags of these cuts, which count all rows."""
    size = RECORD.itemsize
    content = b"".join(
        run.folder.read(f"pieces/{cut.piece}.flags", cut.start * size, cut.stop * size) for cut in wanted
    )
    records = np.frombuffer(content, RECORD, count=sum(cut.stop - cut.start for cut in wanted))
    return {"score": records["score"], **{name: records["bits"] & bit > 0 for name, bit in BITS.items()}}


def clean_positions(run: Run, cut: Cut) -> NDArray[np.int64]:
    """The row numbers of a cut that counts only the rows that are neither outliers nor missing."""
    bits = np.frombuffer(run.folder.read(f"pieces/{cut.piece}.flags"), RECORD)["bits"]
    return cut.piece + np.flatnonzero(bits & (BITS["outlier"] | BITS["missing"]) == 0)[cut.start : cut.stop]
