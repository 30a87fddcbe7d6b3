"""A Zarr array's chunk grid: which part of the array each key holds."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._stores.quiet import quiet
from .grid import Box, Edges, edges_of

Index = tuple[int, ...]
Axis = int | tuple[int, ...]
"""The length of every chunk along an axis, or if they differ, their borders."""


class Overlap(NamedTuple):
    """The part of a chunk that lies in a box."""

    at: Index
    inside: Box
    """In the chunk's coordinates."""
    place: Box
    """In the box's coordinates."""


@dataclass(frozen=True)
class ChunkGrid:
    """A regular or rectilinear grid. The last chunk of an axis is stored whole, even beyond the array."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, metadata: Any) -> "ChunkGrid":
        if metadata.zarr_format == 2:
            return cls(tuple(metadata.chunks))
        with quiet():  # Zarr warns of fixed-width text, which the user only reads
            config = metadata.to_dict()["chunk_grid"]["configuration"]
        return cls(tuple(map(_parse_axis, config.get("chunk_shapes") or config.get("chunk_shape", ()))))

    def shape_at(self, at: Index) -> tuple[int, ...]:
        return tuple(_border(axis, i + 1) - _border(axis, i) for axis, i in zip(self.axes, at, strict=True))

    def box_at(self, at: Index, shape: Sequence[int]) -> Box:
        """The cells of an array of this shape that a chunk holds."""
        sides = zip(self.axes, at, shape, strict=True)
        return tuple(slice(_border(axis, i), min(_border(axis, i + 1), size)) for axis, i, size in sides)

    def edges(self, shape: Sequence[int]) -> Edges:
        return edges_of(shape, [a if isinstance(a, int) else np.diff(a).tolist() for a in self.axes])

    def indexes_in(self, box: Box) -> Box:
        """The chunks that a box touches."""
        return tuple(
            slice(side.start // axis, -(-side.stop // axis))
            if isinstance(axis, int)
            else slice(bisect_right(axis, side.start) - 1, bisect_left(axis, side.stop))
            for side, axis in zip(box, self.axes, strict=True)
        )

    def overlaps(self, box: Box) -> list[Overlap]:
        """The chunks that a box touches, in C order."""
        if not box:
            return [Overlap((), (), ())]
        sides = []
        for side, axis, indexes in zip(box, self.axes, self.indexes_in(box), strict=True):
            parts = []
            for index in range(indexes.start, indexes.stop):
                begin = _border(axis, index)
                low, high = max(begin, side.start), min(_border(axis, index + 1), side.stop)
                parts.append(
                    (index, slice(low - begin, high - begin), slice(low - side.start, high - side.start))
                )
            sides.append(parts)
        return [Overlap(*zip(*cell, strict=True)) for cell in itertools.product(*sides)]


def _border(axis: Axis, index: int) -> int:
    return index * axis if isinstance(axis, int) else axis[index]


def _parse_axis(lengths: Any) -> Axis:
    """An axis from its metadata, where a pair is a length and how often it repeats."""
    if isinstance(lengths, int):
        return lengths
    runs = ([run] if isinstance(run, int) else [run[0]] * run[1] for run in lengths)
    return tuple(itertools.accumulate(itertools.chain.from_iterable(runs), initial=0))
