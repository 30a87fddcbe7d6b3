"""Stage the chunks of Zarr arrays from grids, in parallel tasks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._series.spilling import run_all
from ..._sources.arrays.grid import Box, Grid, ReadBox
from ..._sources.arrays.values import unmasked
from ..._stores.zarr_format import ArraySpec
from .changes import Changes, Stage

# One task reads about this many values, so that the chunks which it cuts from them are decoded only once.
TASK_VALUES = 2**24


class Rewrite(NamedTuple):
    """The chunks of an array that hold any of `steps` along `axis`. The grid has all its values."""

    spec: ArraySpec
    grid: Grid
    axis: int = 0
    steps: range | None = None
    """None stands for all steps."""


def stage_chunks(changes: Changes, folder: str, rewrites: Sequence[Rewrite]) -> None:
    calls = []
    for one in rewrites:
        read = one.grid.reader()
        calls += [(_write, changes, folder, one.spec, read, indexes) for indexes in _columns(one)]
    run_all(calls)


def _columns(rewrite: Rewrite) -> Iterator[list[int]]:
    """Yield the numbers of chunks that follow each other along the axis, as many as one task takes."""
    spec, _, axis, steps = rewrite
    if not spec.shape:
        yield [0]
        return
    steps, length = range(spec.shape[axis]) if steps is None else steps, spec.chunks[axis]
    along = range(steps.start // length, -(-steps.stop // length)) if steps else range(0)
    count = max(1, TASK_VALUES // math.prod(spec.chunks))
    for others in itertools.product(*(range(1 if at == axis else n) for at, n in enumerate(spec.grid))):
        for first in range(0, len(along), count):
            places = [(*others[:axis], at, *others[axis + 1 :]) for at in along[first : first + count]]
            yield [int(np.ravel_multi_index(place, spec.grid)) for place in places]


def _write(changes: Changes, folder: str, spec: ArraySpec, read: ReadBox, indexes: Sequence[int]) -> None:
    ends = zip(spec.box(indexes[0]), spec.box(indexes[-1]), strict=True)
    whole: Box = tuple(slice(first.start, last.stop) for first, last in ends)
    values = unmasked(read(whole))
    for index in indexes:
        sides = zip(spec.box(index), whole, strict=True)
        inside: Any = (*(slice(side.start - of.start, side.stop - of.start) for side, of in sides), ...)
        changes.write(Stage.CONTENT, folder + spec.key(index), spec.encode_box(values[inside]))
