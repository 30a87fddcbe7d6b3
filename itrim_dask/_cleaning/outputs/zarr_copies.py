"""The cleaned data in a Zarr output: how each array is read back without its bad rows or cells."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Ints
from ..._sources.base import StoredArray
from ..._stores.zarr_format import ArraySpec
from ..workspace import Run
from .pieces import Cut, read_blanks

_CELL = re.compile(r"(.*)\[(\d+(?:,\d+)*)\]")
_LOWEST_INT64 = int(np.iinfo(np.int64).min)


@dataclass(frozen=True)
class Copy:
    """An array of the cleaned data. `read` gives a cut's values, given the run and the cut's row numbers."""

    spec: ArraySpec
    read: Callable[[Run, Cut, Ints], NDArray[Any]]


def read_rows(read: Callable[[int, int], NDArray[Any]], run: Run, cut: Cut, rows: Ints) -> NDArray[Any]:
    return read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]


def row_numbers(run: Run, cut: Cut, rows: Ints) -> Ints:
    return rows


@dataclass(frozen=True)
class _Masked:
    read: Callable[[int, int], NDArray[Any]]
    positions: Ints
    """For each named column, where it lies in a flattened row of this array, or -1."""
    dtype: np.dtype[Any]
    null: Any

    def __call__(self, run: Run, cut: Cut, rows: Ints) -> NDArray[Any]:
        values = np.array(self.read(int(rows[0]), int(rows[-1]) + 1), dtype=self.dtype, order="C")
        at, columns = read_blanks(run, cut)
        here = self.positions[columns] >= 0
        if here.any():
            values.reshape(len(values), -1)[at[here], self.positions[columns[here]]] = self.null
        return values


def masked_copy(array: StoredArray, spec: ArraySpec, names: Sequence[str]) -> Copy:
    """The copy of a row array in which the faulty cells are missing, as xarray understands that."""
    positions = np.array([_position(name, array) for name in names])
    dtype, null, attrs = array.dtype, None, array.attrs
    if (positions >= 0).any():
        dtype, null, attrs = with_null(array)
    fill = spec.fill_value if attrs is array.attrs else null
    return Copy(
        replace(spec, dtype=dtype, attrs=attrs, fill_value=fill), _Masked(array.read, positions, dtype, null)
    )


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


def with_null(array: StoredArray) -> tuple[np.dtype[Any], Any, Any]:
    """The type, the missing value and the attributes. Integers that have no such value get a wider type."""
    dtype, attrs = array.dtype, array.attrs
    if dtype.kind not in "iub":
        return dtype, {"f": np.nan, "m": "NaT", "M": "NaT", "S": b""}.get(dtype.kind, ""), attrs
    for key in ("_FillValue", "missing_value"):
        if attrs.get(key) is not None and dtype.kind != "b":
            return dtype, np.ravel(attrs[key])[0], attrs
    if dtype.itemsize == 8:
        null = _LOWEST_INT64 if dtype.kind == "i" else 2**64 - 1
    elif "_Unsigned" in attrs:  # a wider type would change what its values mean
        null = -1 if dtype.kind == "i" else int(np.iinfo(dtype).max) // 2 + 1
    else:
        dtype = np.dtype(f"i{2 * dtype.itemsize}")
        null = int(np.iinfo(dtype).min)
    return dtype, null, {**{key: attrs[key] for key in attrs.keys() - {"dtype"}}, "_FillValue": null}
