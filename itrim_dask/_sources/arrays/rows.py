"""A grid seen as rows: some of its axes, flattened, count the rows, and the others make up one row."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from ..._kernels.block import Ints
from .grid import Box, Edges, Graph, Grid, ReadBox, box_shape, boxes_of

Convert = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True)
class RowView:
    """Where the rows lie in an array of some shape."""

    shape: tuple[int, ...]
    row_shape: tuple[int, ...]
    row_axes: tuple[int | None, ...]
    """The array's axis for each axis of `row_shape`. Along a None the values repeat."""

    @classmethod
    def along_first_axis(cls, shape: tuple[int, ...]) -> "RowView":
        return cls(shape, shape[:1], (0,))

    @property
    def sample_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.row_axes)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.sample_axes)

    def boxes(self, start: int, stop: int) -> list[tuple[Box, tuple[int, ...]]]:
        """The array's boxes that hold these rows, each with the shape of its rows."""
        found = []
        for cells in boxes_of(self.row_shape, start, stop):
            sides = dict(zip(self.row_axes, cells, strict=True))
            box = tuple(sides.get(axis, slice(0, length)) for axis, length in enumerate(self.shape))
            found.append((box, box_shape(cells)))
        return found

    def arrange(self, values: NDArray[Any], cells: tuple[int, ...]) -> NDArray[Any]:
        """The values of a box, with one entry per row along axis 0."""
        present = [axis for axis in self.row_axes if axis is not None]
        values = values.transpose(*present, *self.sample_axes)
        if len(present) < len(cells):
            index = tuple(None if axis is None else slice(None) for axis in self.row_axes)
            values = np.broadcast_to(values[(*index, ...)], cells + self.sample_shape)
        return values.reshape(math.prod(cells), *self.sample_shape)


@dataclass(frozen=True)
class RowReader:
    """Reads any rows of a grid, undecoded."""

    read: ReadBox
    view: RowView
    dtype: np.dtype[Any]

    def __call__(self, start: int, stop: int) -> NDArray[Any]:
        boxes = self.view.boxes(start, min(stop, math.prod(self.view.row_shape)))
        if not boxes:
            return np.empty((0, *self.view.sample_shape), self.dtype)
        return join(*(self.view.arrange(self.read(box), cells) for box, cells in boxes))


@dataclass(frozen=True, eq=False)
class RowArray:
    """One array of a source. Its tasks give real numbers of shape (rows, width)."""

    name: str
    grid: Grid
    view: RowView
    convert: Convert

    def __len__(self) -> int:
        return math.prod(self.view.row_shape)

    @cached_property
    def width(self) -> int:
        return math.prod(self.view.sample_shape)

    @property
    def row_bytes(self) -> int:
        return self.width * self.grid.dtype.itemsize

    def task(self, start: int, stop: int, graph: Graph) -> Task:
        tasks = [
            Task(None, _as_rows, self.grid.task(box, graph), self.convert, self.view, cells)
            for box, cells in self.view.boxes(start, stop)
        ]
        return tasks[0] if len(tasks) == 1 else Task(None, join, *tasks)

    def borders(self, most_rows: int) -> Ints | None:
        """The rows at which a cut splits no stored chunk, or None if any cut will do.

        Shards are cut between their inner chunks if they hold more than `most_rows`.
        """
        if self.grid.edges is None or None in self.view.row_axes:
            return None
        outer = self._borders(self.grid.edges)
        if self.grid.inner_edges is None or np.diff(outer).max() <= most_rows:
            return outer
        inner = self._borders(self.grid.inner_edges)
        spans = pairwise(np.searchsorted(inner, outer))
        return np.unique(np.concatenate([group(inner[a : b + 1], most_rows // 2) for a, b in spans]))

    def _borders(self, edges: Edges) -> Ints:
        """The rows at chunk borders of the first row axis on which a chunk is over one cell long."""
        shape = self.view.row_shape
        along = [np.unique(edges[axis]) for axis in self.view.row_axes if axis is not None]
        depth = next((at for at, cuts in enumerate(along) if len(cuts) <= shape[at]), len(shape) - 1)
        starts = np.arange(math.prod(shape[:depth]))[:, None] * shape[depth] + along[depth][:-1]
        return np.append(starts.ravel() * math.prod(shape[depth + 1 :]), len(self))


def group(borders: Ints, most_rows: int) -> Ints:
    """Drop borders so that spans grow to at most `most_rows`. A longer span stays as it is."""
    kept = [0]
    while kept[-1] < len(borders) - 1:
        reach = int(np.searchsorted(borders, borders[kept[-1]] + most_rows, side="right")) - 1
        kept.append(max(reach, kept[-1] + 1))
    return borders[kept]


def join(*pieces: NDArray[Any]) -> NDArray[Any]:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _as_rows(values: NDArray[Any], convert: Convert, view: RowView, cells: tuple[int, ...]) -> NDArray[Any]:
    return view.arrange(convert(values), cells).reshape(math.prod(cells), -1)
