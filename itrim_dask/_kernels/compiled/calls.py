"""The compiled loops as functions of arrays. Each docstring names the NumPy twin that defines the result."""

import ctypes
import logging
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..block import Floats, Ints, Mask
from ..scratch import scratch
from .signatures import GRAM_ROWS, LANES, SIGNATURES, TABLE_BITS

Codes = NDArray[np.int32]
Origin = tuple[Floats, Floats | None]
"""The centre and the reference of a frame."""

_lock = threading.Lock()


def loaded() -> "Loops | None":
    """The loops of this process. None if they cannot be built here, which only costs time."""
    with _lock:
        return _load()


@cache
def _load() -> "Loops | None":
    try:
        from .building import PREFIX, linked

        return Loops(linked(), PREFIX)
    except Exception:  # such as a Numba that does not support this NumPy
        logging.getLogger("itrim_dask").info("The compiled loops are not available.", exc_info=True)
        return None


class _Loop:
    """One loop. A call checks the types of its arrays, and releases the GIL."""

    def __init__(self, address: int, signature: str) -> None:
        codes = signature.split()
        self._arrays = {at: np.dtype(code[:-1]) for at, code in enumerate(codes) if code.endswith("*")}
        types = [ctypes.c_void_p if at in self._arrays else ctypes.c_int64 for at in range(len(codes))]
        self._function = ctypes.CFUNCTYPE(None, *types)(address)

    def __call__(self, *arguments: Any) -> None:
        values = list(arguments)
        for at, dtype in self._arrays.items():  # NumPy's `ndpointer` takes several times as long over this
            array = arguments[at]
            if array.dtype != dtype or not array.flags.c_contiguous:
                raise TypeError(f"Argument {at} of a compiled loop must be a contiguous array of {dtype}.")
            values[at] = array.ctypes.data
        self._function(*values)


def _bits(values: NDArray[Any]) -> NDArray[np.uint64]:
    return np.ascontiguousarray(values, np.float64).view(np.uint64)


@cache
def _upper_places(columns: int, size: int) -> Ints:
    line, column = np.indices((columns, columns))
    return np.minimum(line, column) * size + np.maximum(line, column)


def _symmetric(upper: Floats, columns: int) -> Floats:
    """The first `columns` rows and columns of the matrices that have these upper triangles."""
    return upper.reshape(*upper.shape[:-2], -1).take(_upper_places(columns, upper.shape[-1]), axis=-1)


class Loops:
    """The loops of one process. They check no bounds, so each method sizes their arrays."""

    def __init__(self, engine: Any, prefix: str) -> None:
        self._engine = engine
        self._call = {
            name: _Loop(engine.get_function_address(prefix + name), signature)
            for name, signature in SIGNATURES.items()
        }

    def checksum(self, start: int, x: Floats, y: Floats | None, keys: NDArray[np.uint64]) -> int:
        """`tile_checksum`."""
        out = np.empty(1, np.uint64)
        self._call["checksum"](
            _bits(x), keys if y is None else _bits(y), keys, *x.shape, y is not None, start, out
        )
        return int(out[0])

    def fingerprint(self, numbers: Ints) -> int:
        """`fingerprint`."""
        out = np.empty(1, np.uint64)
        self._call["fingerprint"](np.ascontiguousarray(numbers), len(numbers), out)
        return int(out[0])

    def ranges(self, x: Floats) -> tuple[Floats, Floats]:
        """`x.min(axis=0)` and `x.max(axis=0)`."""
        low, high = x[0].copy(), x[0].copy()
        self._call["ranges"](x, *x.shape, low, high)
        return low, high

    def minus(self, x: Floats, centre: Floats, out: Floats) -> None:
        """`np.subtract`."""
        x, centre = (np.ascontiguousarray(part, np.float64) for part in (x, centre))
        self._call["minus"](x, *x.shape, centre, out)

    def leverages(self, x: Floats, centre: Floats, scale: Floats) -> Floats:
        """`Leverage.of`, for a diagonal whitening."""
        out = np.empty(len(x))
        self._call["leverages"](np.ascontiguousarray(x), *x.shape, np.ascontiguousarray(centre), scale, out)
        return out

    def place(
        self, losses: Floats, leverages: Floats, numbers: Ints, window: Sequence[float], row: int, seed: int
    ) -> tuple[Floats, Floats, Mask, Mask]:
        """`Window.place`. `window` is the guess's loss, low, high, reach, the margin and `TIES_FIRST`."""
        (gaps, priorities), (stay, kept) = (
            scratch("places", (2, len(losses))),
            np.empty((2, len(losses)), np.uint8),
        )
        limits = np.array(window, np.float64)
        losses, leverages = np.ascontiguousarray(losses), np.ascontiguousarray(leverages)
        self._call["place"](
            losses, leverages, numbers, len(losses), seed, limits, row, gaps, priorities, stay, kept
        )
        return gaps, priorities, stay.view(bool), kept.view(bool)

    def edges(self, losses: Floats, stay: Mask, kept: Mask) -> list[int]:
        """The positions that `collecting._edges` finds, or -1."""
        out = np.empty(2, np.int64)
        self._call["edges"](
            _bits(losses).view(np.int64), stay.view(np.uint8), kept.view(np.uint8), len(losses), out
        )
        return [int(at) for at in out]

    def histogram(self, keys: Ints, shift: int, least: int, size: int) -> Ints:
        """`sketch._histogram`."""
        bins = np.zeros((size, 3), np.int64)
        bins[:, 0] = np.iinfo(np.int64).max
        self._call["histogram"](np.ascontiguousarray(keys), len(keys), shift, least, bins)
        return bins.T

    def smallest(self, losses: Floats, count: int) -> tuple[Mask, Floats]:
        """`subsets.smallest`."""
        losses = np.ascontiguousarray(losses, np.float64)
        kept, means = np.empty(losses.shape, np.uint8), np.empty(len(losses))
        self._call["smallest"](losses, *losses.shape, count, np.empty(losses.shape[1], np.int64), kept, means)
        return kept.view(bool), means

    def gram(
        self, x: Floats, y: Floats | None, weights: Floats | None, index: Ints, origin: Origin
    ) -> tuple[Floats, Floats]:
        """The sums and products of `Loss.moments` for the rows `index`, in a frame without a shear."""
        (upper,), columns = (
            self._grams(x, y, weights, index, np.array([0, len(index)]), origin),
            len(origin[0]),
        )
        return upper[:columns, columns].copy(), _symmetric(upper, columns)

    def subset_grams(self, x: Floats, subsets: Mask) -> Floats:
        """`x[subset].T @ x[subset]` for each subset."""
        index, origin = np.flatnonzero(subsets), (np.zeros(x.shape[1]), None)
        ends = np.searchsorted(index, len(x) * np.arange(len(subsets) + 1))
        return _symmetric(self._grams(x, None, None, index, ends, origin), x.shape[1])

    def _grams(
        self, x: Floats, y: Floats | None, weights: Floats | None, index: Ints, ends: Ints, origin: Origin
    ) -> Floats:
        """Upper triangles, for the parts of `index` between `ends`. Each counts rows on from the last's."""
        (centre, reference), weighted = origin, weights is not None
        targets, size = reference is not None, len(centre) + 1 + -(len(centre) + 1) % LANES
        out = np.zeros((len(ends) - 1, size, size))
        room = np.ones(2 * GRAM_ROWS * size + LANES)  # the padding's ones give the sums
        z = room[-room.ctypes.data // 8 % LANES :]  # no vector straddles two lines of the cache
        x, y, centre, reference, weights = (
            np.ascontiguousarray(centre if part is None else part, np.float64)
            for part in (x, y, centre, reference, weights)
        )
        rows, w = (x, y, *x.shape, index, ends, len(out)), z[GRAM_ROWS * size * weighted :]
        self._call["grams"](*rows, centre, reference, targets, weights, weighted, z, w, size, out)
        return out

    def distinct(self, offsets: Codes, data: NDArray[np.uint8]) -> tuple[Codes, Codes] | None:
        """Arrow's `dictionary_encode` of text, as each entry's first cell and the codes. None if too many."""
        n, most, out = len(offsets) - 1, 2 ** (TABLE_BITS - 1), np.array([-1])
        table, keys = np.full(2**TABLE_BITS, -1, np.int32), np.empty(most, np.uint64)
        firsts, codes = np.empty(most, np.int32), np.empty(n, np.int32)
        padded = np.concatenate([data[: offsets[-1]], np.zeros(8, np.uint8)])  # it reads whole words
        self._call["distinct"](offsets, padded, n, most, table, keys, firsts, codes, out)
        return None if out[0] < 0 else (firsts[: out[0]], codes)

    def add_levels(self, codes: Codes, coef: Floats, out: Floats) -> None:
        """The look-ups of `linalg._coded_product`, in the same order."""
        table = np.concatenate([[np.nan], coef, [0.0]])
        self._call["add_levels"](np.ascontiguousarray(codes), *codes.shape, table, out)

    def level_sums(self, codes: Codes, values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
        """`levels._level_sums`."""
        if codes.size and not 0 <= codes.min() <= codes.max() < size:
            raise ValueError("A row without a level has no moments.")
        sums, pairs = np.zeros((size, len(values) + 1)), np.zeros((size, size))
        codes, weights = np.ascontiguousarray(codes), np.ascontiguousarray(weights)
        self._call["level_sums"](codes, values, weights, *codes.shape, len(values), size, sums, pairs)
        return sums.T, pairs
