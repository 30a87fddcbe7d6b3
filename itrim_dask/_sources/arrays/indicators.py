"""Text arrays as indicator columns, by the same rules as the categories of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._execution import reduce_tasks
from ...errors import DTypeError
from ..tables.categories import count_levels, merge_counts, order_levels, write_indicators
from .plan import Findings, Pick, span_tasks
from .rows import Rows
from .values import unmasked


def as_labels(values: NDArray[Any]) -> NDArray[Any]:
    labels = np.strings.decode(np.asarray(values), "utf-8", "replace") if values.dtype.kind == "S" else values
    return unmasked(np.ma.array(labels.astype(object), mask=np.ma.getmask(values)))


@dataclass(frozen=True)
class Indicators(Pick):
    name: str = ""
    levels: tuple[str, ...] = ()

    def __call__(self, arrays: Sequence[NDArray[Any]], findings: Findings) -> NDArray[Any]:
        labels = arrays[self.array][:, 0]
        out = np.empty((len(labels), len(self.levels) - 1), np.float32)
        missing, unseen = write_indicators(labels, self.levels, out)
        if unseen:
            findings.unseen[self.name] = unseen
        if len(self.levels) == 1:
            findings.missing.append(missing)
        return out


def find_levels(arrays: Sequence[Rows], chunk_bytes: int) -> dict[str, tuple[str, ...]]:
    """Read these arrays once, and give the levels of each."""
    for rows in arrays:
        if rows.width != 1:
            raise DTypeError(
                f"{rows.name!r} holds text with {rows.width} values in a row, which is not numeric. "
                "A category needs one value in a row."
            )
    counts: Sequence[Mapping[str, int]] = [{}] * len(arrays)
    if len(arrays[0]):
        spans, graph = span_tasks(arrays, len(arrays), chunk_bytes)
        counts = reduce_tasks(_count, [tasks for _, _, tasks in spans], _merge, graph=graph)
    return {rows.name: order_levels(rows.name, found) for rows, found in zip(arrays, counts, strict=True)}


def _count(*arrays: NDArray[Any]) -> list[dict[str, int]]:
    return [count_levels(labels[:, 0]) for labels in arrays]


def _merge(parts: list[list[dict[str, int]]]) -> list[dict[str, int]]:
    return [merge_counts(counts) for counts in zip(*parts, strict=True)]
