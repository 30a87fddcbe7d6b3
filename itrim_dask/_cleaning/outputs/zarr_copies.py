"""The cleaned data in a Zarr output: how each array is read back without its bad rows or cells."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Ints
from ..._sources.arrays.validity import LIMITS, NODATA, is_unsigned, numbers_in
from ..._sources.arrays.values import Decoder, holds, without
from ..._sources.base import StoredArray
from ..._stores.zarr_format import ArraySpec
from ..workspace import Run
from .pieces import Cut, read_blanks

_FILLS = ("_FillValue", "missing_value")
_CELL = re.compile(r"(.*)\[(\d+(?:,\d+)*)\]")


@dataclass(frozen=True)
class Copy:
    """An array of the cleaned data. `read` gives a cut's values, given the run and the cut's row numbers."""

    spec: ArraySpec
    read: Callable[[Run, Cut, Ints], NDArray[Any]]


def read_rows(read: Callable[[int, int], NDArray[Any]], run: Run, cut: Cut, rows: Ints) -> NDArray[Any]:
    return read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]


def row_numbers(run: Run, cut: Cut, rows: Ints) -> Ints:
    return rows


class Nullable:
    """The form in which an array's copy holds gaps, as xarray understands them."""

    def __init__(self, source: ArraySpec) -> None:
        self.spec, dtype = source, source.dtype
        self.null: Any = {"f": np.nan, "m": "NaT", "M": "NaT", "S": b""}.get(dtype.kind, "")
        self._meant: np.dtype[Any] | None = None  # the type that `_Unsigned` stood for, in a wider copy
        is_limited = dtype.kind in "iuf" and source.attrs.keys() & {*LIMITS, *NODATA}
        self._decode = Decoder.of(source.path, dtype, source.attrs) if is_limited else None
        if dtype.kind == "b" or (dtype.kind in "iu" and not self._take_declared()):
            self._widen()

    def _take_declared(self) -> bool:
        """Use a missing value of the source's own, if its type can store one."""
        dtype, attrs = self.spec.dtype, self.spec.attrs
        for key in (*_FILLS, *NODATA):
            codes = numbers_in(attrs.get(key))
            if len(codes := codes[holds(dtype, codes)]):
                self.null = int(codes[0])
                # xarray applies no `nodata`, no text, and no `missing_value` of unsigned integers.
                is_applied = key == "_FillValue" or (key in _FILLS and "_Unsigned" not in attrs)
                if not is_applied or isinstance(attrs[key], str):
                    self.spec = replace(self.spec, attrs=without(attrs, _FILLS) | {"_FillValue": self.null})
                return True
        return False

    def _widen(self) -> None:
        dtype, source = self.spec.dtype, self.spec.attrs
        attrs = without(source, ("dtype", "_Unsigned", *_FILLS))
        sign = {"true": "u", "false": "i"}.get(str(source.get("_Unsigned")).lower())
        self._meant = meant = np.dtype(f"{sign}{dtype.itemsize}") if sign else dtype
        wide = meant if meant.itemsize == 8 else np.dtype(f"i{2 * meant.itemsize}")
        self.null = int(np.iinfo(wide).min if wide.kind == "i" else np.iinfo(wide).max)
        if is_unsigned(dtype, source):
            for key in attrs.keys() & {*LIMITS}:
                limits = [one + 256**dtype.itemsize * (one < 0) for one in numbers_in(attrs[key]).tolist()]
                attrs[key] = limits[0] if len(limits) == 1 else limits
            self._decode = Decoder.of(self.spec.path, dtype, source)  # its own gaps may be given unsigned
        self.spec = replace(
            self.spec, dtype=wide, attrs=attrs | {"_FillValue": self.null}, fill_value=self.null
        )

    def copy(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return the source's values in this form. Those that only some readers take for invalid are gaps."""
        gaps = np.isnan(self._decode(stored)) if self._decode else np.zeros(stored.shape, bool)
        if stored.dtype.kind == "f" and self.spec.dtype.kind != "f":  # its gaps had no stored value
            gaps |= np.isnan(stored)
            stored = np.where(gaps, 0, stored).astype(np.int64)
        values = np.array(stored.astype(self._meant or stored.dtype, copy=False), self.spec.dtype, order="C")
        values[gaps] = self.null
        return values


@dataclass(frozen=True)
class _Masked:
    read: Callable[[int, int], NDArray[Any]]
    positions: Ints
    """For each named column, where it lies in a flattened row of this array, or -1."""
    form: Nullable

    def __call__(self, run: Run, cut: Cut, rows: Ints) -> NDArray[Any]:
        values = self.form.copy(self.read(int(rows[0]), int(rows[-1]) + 1))
        at, columns = read_blanks(run, cut)
        here = self.positions[columns] >= 0
        if here.any():
            values.reshape(len(values), -1)[at[here], self.positions[columns[here]]] = self.form.null
        return values


def masked_copy(array: StoredArray, spec: ArraySpec, names: Sequence[str]) -> Copy:
    """The copy of a row array in which the faulty cells are missing, as xarray understands that."""
    positions = np.array([_position(name, array) for name in names])
    if not (positions >= 0).any():
        return Copy(spec, partial(read_rows, array.read))
    form = Nullable(spec)
    return Copy(form.spec, _Masked(array.read, positions, form))


def _position(name: str, array: StoredArray) -> int:
    """A column is named by the path of its array, and by its index if a row has several values."""

    def is_array(path: str) -> bool:
        return array.name in (path.rpartition("/")[2], path.replace("/", "_"))

    if is_array(name) and math.prod(array.shape[1:]) == 1:
        return 0
    found = _CELL.fullmatch(name)
    if not found or not is_array(found[1]):
        return -1
    return int(np.ravel_multi_index(tuple(map(int, found[2].split(","))), array.shape[1:]))
