"""Arrays that are put together from chosen steps of other arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from ..._kernels.block import Ints
from ..base import CHUNK_BYTES
from .grid import Box, Graph, Grid, ReadBox, box_shape

Steps = range | Ints
"""Positions along an axis, in rising order."""


@dataclass(frozen=True)
class _Part:
    start: int
    """Where its first step lies in the spliced array."""
    steps: Steps
    edges: Ints
    """The borders of the pieces that its own array is read in."""

    def borders(self) -> Ints:
        """Return the positions among its steps at which a new piece begins."""
        if isinstance(self.steps, range):
            inner = self.edges[(self.edges > self.steps.start) & (self.edges < self.steps.stop)]
            return np.append(0, inner - self.steps.start)
        return np.flatnonzero(np.diff(np.searchsorted(self.edges, self.steps, "right"), prepend=-1))

    def reads(self, side: slice) -> Iterator[tuple[slice, Ints | None]]:
        """Yield each range of its array that this side of a box needs, with the steps to take of it."""
        steps = self.steps[max(side.start - self.start, 0) : max(side.stop - self.start, 0)]
        if isinstance(steps, range):
            yield from [(slice(steps.start, steps.stop), None)] * bool(steps)
            return
        for first, stop in pairwise([*_Part(0, steps, self.edges).borders(), len(steps)]):
            yield slice(int(steps[first]), int(steps[stop - 1]) + 1), steps[first:stop] - steps[first]


class Spliced(Grid):
    """Some steps of each of several arrays, end to end along an axis."""

    def __init__(self, parts: Sequence[tuple[Grid, Steps]], axis: int) -> None:
        self._grids, self._axis = [grid for grid, _ in parts], axis
        starts = np.cumsum([0, *(len(steps) for _, steps in parts)])
        self._parts = [
            _Part(int(start), steps, _edges(grid, axis))
            for start, (grid, steps) in zip(starts, parts, strict=False)
        ]
        largest = max(parts, key=lambda part: len(part[1]))[0]
        dtypes = [grid.dtype for grid in self._grids]
        self.dtype = np.result_type(*dtypes) if all(one.kind in "biuf" for one in dtypes) else dtypes[-1]
        self.shape = _with(largest.shape, axis, int(starts[-1]))
        self.is_masked = any(grid.has_holes for grid in self._grids)
        own = np.unique(np.concatenate([*(part.start + part.borders() for part in self._parts), starts[-1:]]))
        self.edges = _with([_edges(largest, at) for at in range(len(self.shape))], axis, own)

    def reader(self) -> ReadBox:
        readers = [grid.for_copying().reader() for grid in self._grids]
        return partial(_read, readers, self._parts, self._axis, self.dtype)

    def task(self, box: Box, graph: Graph) -> Any:
        wanted = list(_wanted(self._grids, self._parts, self._axis, box))
        join = partial(_join, self._axis, self.dtype, box, [taken for *_, taken in wanted])
        return Task(None, join, *(grid.task(own, graph) for grid, own, _ in wanted))


class Converted(Grid):
    """An array whose values pass through a function as they are read."""

    def __init__(self, inner: Grid, convert: Callable[[NDArray[Any]], NDArray[Any]], dtype: Any) -> None:
        self._inner, self._convert = inner, convert
        self.shape, self.dtype, self.edges = inner.shape, np.dtype(dtype), inner.edges

    def reader(self) -> ReadBox:
        return partial(_converted, self._inner.for_copying().reader(), self._convert, self.dtype)


class Constant(Grid):
    def __init__(self, shape: Sequence[int], value: Any, dtype: Any) -> None:
        self.shape, self.dtype, self._value = tuple(shape), np.dtype(dtype), value

    def reader(self) -> ReadBox:
        return partial(_constant, self._value, self.dtype)


def _with(sides: Sequence[Any], axis: int, side: Any) -> tuple[Any, ...]:
    return (*sides[:axis], side, *sides[axis + 1 :])


def _edges(grid: Grid, axis: int) -> Ints:
    """An array without chunks is read in slabs of its first axis."""
    if edges := grid.inner_edges or grid.edges:
        return edges[axis]
    step = grid.shape[axis] if axis else CHUNK_BYTES // max(1, 8 * int(np.prod(grid.shape[1:])))
    return np.append(np.arange(0, grid.shape[axis], max(1, step)), grid.shape[axis])


def _wanted(arrays: Sequence[Any], parts: Sequence[_Part], axis: int, box: Box) -> Iterator[Any]:
    for array, part in zip(arrays, parts, strict=True):
        yield from ((array, _with(box, axis, side), taken) for side, taken in part.reads(box[axis]))


def _read(readers: Sequence[ReadBox], parts: Sequence[_Part], axis: int, dtype: Any, box: Box) -> Any:
    # Each piece is cut down as soon as it is read, since a few steps may lie in many large chunks.
    pieces = [_taken(read(own), taken, axis) for read, own, taken in _wanted(readers, parts, axis, box)]
    return _join(axis, dtype, box, [None] * len(pieces), *pieces)


def _taken(values: NDArray[Any], steps: Ints | None, axis: int) -> NDArray[Any]:
    return values if steps is None else values.take(steps, axis)


def _join(axis: int, dtype: Any, box: Box, steps: Sequence[Ints | None], *read: NDArray[Any]) -> Any:
    pieces = [_taken(one, own, axis).astype(dtype, copy=False) for one, own in zip(read, steps, strict=True)]
    if len(pieces) < 2:
        return pieces[0] if pieces else np.empty(box_shape(box), dtype)
    return (np.ma if any(map(np.ma.is_masked, pieces)) else np).concatenate(pieces, axis)


def _converted(read: ReadBox, convert: Callable[..., Any], dtype: Any, box: Box) -> NDArray[Any]:
    return np.asarray(convert(read(box)), dtype)


def _constant(value: Any, dtype: Any, box: Box) -> NDArray[Any]:
    return np.full(box_shape(box), value, dtype)
