"""Text arrays as categories, by the same rules as the categories of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._dask.tasks import reduce_tasks
from ..categories import count_levels, level_places, merge_counts, order_levels, write_indicators
from .plan import Findings, Pick, span_tasks
from .rows import RowArray
from .values import unmasked


def as_labels(na_values: Sequence[str], values: NDArray[Any]) -> NDArray[Any]:
    """Text as Python objects, with None for the missing cells."""
    labels = np.strings.decode(np.asarray(values), "utf-8", "replace") if values.dtype.kind == "S" else values
    labels = unmasked(np.ma.array(labels.astype(object), mask=np.ma.getmask(values)))
    if not na_values:
        return labels
    gaps = np.isin(np.strings.strip(labels.astype("T")), [word.strip() for word in na_values])
    return np.where(gaps, np.array(None), labels)


@dataclass(frozen=True)
class Indicators(Pick):
    """The indicator columns of one categorical column."""

    name: str = ""
    levels: tuple[str, ...] = ()
    column: int = 0

    @property
    def n_levels(self) -> int:
        return len(self.levels)

    def places(self, arrays: Sequence[NDArray[Any]], findings: Findings) -> NDArray[Any]:
        place, unseen = level_places(arrays[self.array][:, self.column], self.levels)
        if unseen:
            findings.unseen[self.name] = unseen
        return place

    def __call__(self, arrays: Sequence[NDArray[Any]], findings: Findings) -> NDArray[Any]:
        labels = arrays[self.array][:, self.column]
        out = np.empty((len(labels), len(self.levels) - 1), np.float32)
        missing, unseen = write_indicators(labels, self.levels, out)
        if unseen:
            findings.unseen[self.name] = unseen
        if len(self.levels) == 1:
            findings.missing.append(missing)
        return out


def find_levels(columns: Mapping[str, tuple[RowArray, int]], chunk_bytes: int) -> dict[str, tuple[str, ...]]:
    """The levels of each named column of an array. The arrays are read once."""
    arrays = list(dict.fromkeys(rows for rows, _ in columns.values()))
    count = partial(_count, [(arrays.index(rows), column) for rows, column in columns.values()])
    counts: Sequence[Mapping[str, int]] = [{}] * len(columns)
    if len(arrays[0]):
        spans, graph = span_tasks(arrays, sum(rows.width for rows in arrays), chunk_bytes)
        counts = reduce_tasks(count, [tasks for _, _, tasks in spans], _merge, graph=graph)
    return {name: order_levels(name, found) for name, found in zip(columns, counts, strict=True)}


def _count(places: Sequence[tuple[int, int]], *arrays: NDArray[Any]) -> list[dict[str, int]]:
    return [count_levels(arrays[array][:, column]) for array, column in places]


def _merge(parts: list[list[dict[str, int]]]) -> list[dict[str, int]]:
    return [merge_counts(counts) for counts in zip(*parts, strict=True)]
