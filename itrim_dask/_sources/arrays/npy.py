"""Arrays that lie uncompressed in a file: `.npy` files, and NumPy's memory maps."""

import itertools
import math
import mmap
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem
from numpy.lib import format as npy_format
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from ...errors import DTypeError, InputError, RunError
from .files import Origin
from .grid import Box, Grid, ReadBox, box_shape

HEADER_BLOCK = 4096


@dataclass(eq=False)
class NpyGrid(Grid):
    """Each task reads its own bytes. Unlike a lasting map, that keeps them out of resident memory."""

    fs: AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    origin: Origin
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_fortran: bool
    offset: int

    @classmethod
    def open(cls, fs: AbstractFileSystem, path: str, origin: Origin) -> "NpyGrid":
        with origin.reading("the .npy header", InputError), fs.open(path, block_size=HEADER_BLOCK) as file:
            is_first_version = npy_format.read_magic(file) == (1, 0)
            read = npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
            shape, is_fortran, dtype = read(file)
            offset, size = file.tell(), fs.size(path)
        if dtype.hasobject:
            raise DTypeError(
                f"{origin} holds pickled Python objects, which are not numeric and are never loaded. "
                "Save the array with a numeric dtype."
            )
        needed = offset + math.prod(shape) * dtype.itemsize
        if size is not None and size < needed:
            raise InputError(f"{origin} is cut short: it has {size:,} of {needed:,} bytes. Write it again.")
        return cls(fs, path, origin, shape, dtype, is_fortran, offset)

    def reader(self) -> ReadBox:
        return self

    def __call__(self, box: Box) -> NDArray[Any]:
        # Fortran order is C order with the axes reversed.
        shape, box = (self.shape[::-1], box[::-1]) if self.is_fortran else (self.shape, box)
        out = np.empty(box_shape(box), self.dtype)
        if out.size:
            starts = [self.offset + at * self.dtype.itemsize for at in _run_starts(shape, box)]
            runs = out.reshape(len(starts), -1).view(np.uint8)
            with self.origin.reading("the array (every worker must see this path)"):
                self._read_runs(starts, runs)
        return out.T if self.is_fortran else out

    def _read_runs(self, starts: list[int], runs: NDArray[np.uint8]) -> None:
        if isinstance(self.fs, LocalFileSystem):
            with open(self.path, "rb") as file:
                for start, run in zip(starts, runs, strict=True):
                    file.seek(start)
                    self._check(file.readinto(run), len(run))
            return
        ends = [start + runs.shape[1] for start in starts]
        for data, run in zip(self.fs.cat_ranges([self.path] * len(starts), starts, ends), runs, strict=True):
            if isinstance(data, Exception):
                raise data
            self._check(len(data), len(run))
            run[:] = np.frombuffer(data, np.uint8)

    def _check(self, got: int, wanted: int) -> None:
        if got != wanted:
            raise RunError(
                f"A read of {wanted:,} bytes from {self.origin} gave {got:,}. "
                "The file changed after it was opened, or its server cannot send byte ranges."
            )


def _run_starts(shape: tuple[int, ...], box: Box) -> list[int]:
    """The first cell of each contiguous run of a box, in an array in C order."""
    partial = [axis for axis, length in enumerate(box_shape(box)) if length != shape[axis]]
    if not partial:
        return [0]
    last = partial[-1]
    steps = [math.prod(shape[axis + 1 :]) for axis in range(last + 1)]
    outer = (
        range(box[axis].start * step, box[axis].stop * step, step) for axis, step in enumerate(steps[:-1])
    )
    return [sum(cell) + box[last].start * steps[last] for cell in itertools.product(*outer)]


class MappedGrid(Grid):
    """A `numpy.memmap` or a view of one. A worker maps the file itself."""

    lazy = False

    def __init__(self, array: NDArray[Any], whole: "np.memmap[Any, Any]") -> None:
        self.array, self.whole, self.shape, self.dtype = array, whole, array.shape, array.dtype

    @classmethod
    def of(cls, array: NDArray[Any]) -> "MappedGrid | None":
        """The grid of an array that maps a file which another process can open, else None."""
        whole: Any = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        is_mapped = isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)
        if not is_mapped or np.ma.isMaskedArray(array) or not array.size:
            return None
        is_shared = whole.mode != "c" and whole.filename is not None and os.path.exists(whole.filename)
        return cls(array, whole) if is_shared else None

    def reader(self) -> ReadBox:
        return self

    def __call__(self, box: Box) -> NDArray[Any]:
        view = self.array[box]
        values = np.array(view)
        if hasattr(mmap, "MADV_DONTNEED"):
            # The pages stay in the system's cache, but no longer count as this process's memory.
            mapping: Any = self.whole.base
            begin = self.whole.ctypes.data - self.whole.offset % mmap.ALLOCATIONGRANULARITY
            low, high = (address - begin for address in byte_bounds(view))
            low -= low % mmap.PAGESIZE
            mapping.madvise(mmap.MADV_DONTNEED, low, high - low)
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        start = self.array.ctypes.data - self.whole.ctypes.data
        place = (os.fspath(self.whole.filename or ""), self.whole.offset, self.whole.nbytes, start)
        return _MappedFile, (*place, self.shape, self.dtype, self.array.strides)


@dataclass(frozen=True)
class _MappedFile:
    """A `MappedGrid` as it arrives on a worker."""

    path: str
    offset: int
    size: int
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    strides: tuple[int, ...]

    def __call__(self, box: Box) -> NDArray[Any]:
        with Origin(self.path).reading("the memory map (every worker must see this path)"):
            whole = np.memmap(self.path, np.uint8, "r", self.offset, self.size)
        return np.array(np.ndarray(self.shape, self.dtype, whole, self.start, self.strides)[box])
