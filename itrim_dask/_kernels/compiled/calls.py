"""The compiled loops as functions of arrays. Each docstring names the NumPy twin that defines the result."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy import ascontiguousarray as contiguous
from numpy.typing import NDArray

from ..block import Floats, Ints, Mask
from ..scratch import scratch
from . import source
from .instructions import LANES
from .source import GRAM_ROWS

_ABSENT = np.empty(0)


def _floats(values: NDArray[Any] | None) -> Floats:
    """The loops take an empty array for an absent one."""
    return _ABSENT if values is None else contiguous(values, np.float64)


def checksum(start: int, x: Floats, y: Floats | None, keys: NDArray[np.uint64]) -> int:
    """The twin is `tile_checksum`."""
    return int(source.checksum(_floats(x).view(np.uint64), _floats(y).view(np.uint64), keys, start))


def fingerprint(numbers: Ints) -> int:
    """The twin is `rows.fingerprint`."""
    return int(source.fingerprint(contiguous(numbers)))


def ranges(x: Floats) -> tuple[Floats, Floats]:
    """The twins are `x.min(axis=0)` and `x.max(axis=0)`, which read `x` twice."""
    low, high = np.full(x.shape[1], np.inf), np.full(x.shape[1], -np.inf)
    source.ranges(_floats(x), low, high)
    return low, high


def leverages(x: Floats, centre: Floats, scale: Floats) -> Floats:
    """The twin is `Leverage.of`, for a diagonal whitening."""
    out = np.empty(len(x))
    source.leverages(contiguous(x), contiguous(centre), scale, out)
    return out


def place(
    losses: Floats, leverages: Floats, numbers: Ints, window: Sequence[float], row: int, seed: int
) -> tuple[Floats, Floats, Mask, Mask]:
    """The twin is `Window.place`. `window` is the guess's loss, low, high, reach, margin and `TIES_FIRST`."""
    out, sides = scratch("places", (2, len(losses))), np.empty((2, len(losses)), bool)
    limits = np.array(window, np.float64)
    source.place(contiguous(losses), contiguous(leverages), numbers, seed, limits, row, out, sides)
    return out[0], out[1], sides[0], sides[1]


def edges(losses: Floats, stay: Mask, kept: Mask) -> tuple[int, int]:
    """Return the positions that `collecting._edges` finds, or -1."""
    return source.edges(_floats(losses).view(np.int64), stay.view(np.uint8), kept.view(np.uint8))


def histogram(keys: Ints, shift: int, least: int, size: int) -> Ints:
    """The twin is `sketch._histogram`."""
    bins = np.zeros((size, 3), np.int64)
    bins[:, 0] = np.iinfo(np.int64).max
    source.histogram(contiguous(keys), shift, least, bins)
    return bins.T


def smallest(losses: Floats, count: int) -> tuple[Mask, Floats]:
    """The twin is `subsets.smallest`."""
    kept, means = np.empty(losses.shape, bool), np.empty(len(losses))
    source.smallest(_floats(losses), count, np.empty(losses.shape[1], np.int64), kept, means)
    return kept, means


def gram(
    x: Floats, y: Floats | None, weights: Floats | None, index: Ints, centre: Floats, reference: Floats | None
) -> tuple[Floats, Floats]:
    """Return the sums and products of `Loss.moments` for the rows `index`, in a frame without a shear."""
    y, reference = (None, centre) if reference is None else (y, reference)
    (upper,) = _grams(x, y, weights, index, np.array([0, len(index)]), np.array([centre, reference]))
    return upper[: len(centre), len(centre)].copy(), _symmetric(upper, len(centre))


def subset_grams(x: Floats, subsets: Mask) -> Floats:
    """Return `x[subset].T @ x[subset]` for each subset."""
    index = np.flatnonzero(subsets)
    ends = np.searchsorted(index, len(x) * np.arange(len(subsets) + 1))
    return _symmetric(_grams(x, None, None, index, ends, np.zeros((2, x.shape[1]))), x.shape[1])


def _grams(
    x: Floats, y: Floats | None, weights: Floats | None, index: Ints, ends: Ints, origin: Floats
) -> Floats:
    """Return an upper triangle for each part of `index` between `ends`. Part k counts from `k * len(x)`.

    `origin` holds the centre and the reference. Rows are padded with ones, whose products are the sums.
    """
    size = (origin.shape[1] // LANES + 1) * LANES
    out, room = np.zeros((len(ends) - 1, size, size)), np.ones(2 * GRAM_ROWS * size + LANES)
    room = room[-room.ctypes.data // 8 % LANES :]  # no vector straddles two lines of the cache
    room = room[: 2 * GRAM_ROWS * size].reshape(2, GRAM_ROWS, size)
    source.grams(_floats(x), _floats(y), _floats(weights), index, ends, origin, room, out)
    return out


@cache
def _upper_places(columns: int, size: int) -> Ints:
    line, column = np.indices((columns, columns))
    return np.minimum(line, column) * size + np.maximum(line, column)


def _symmetric(upper: Floats, columns: int) -> Floats:
    """Return the first `columns` rows and columns of the matrices that have these upper triangles."""
    return upper.reshape(*upper.shape[:-2], -1).take(_upper_places(columns, upper.shape[-1]), axis=-1)
