"""Values that a caller holds in Python, in a form that Zarr can store and xarray reads back the same."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .calendars import MICROSECONDS, NO_DATE, as_microseconds
from .grid import Box, ReadBox
from .values import objects_as_floats, unmasked
from .variables import Variable

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean")
# Every whole number below this is a float64.
_EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class Storable:
    """Reads boxes of masked values, times or objects as `dtype`. `attrs` say how to decode them."""

    read: ReadBox
    convert: Callable[[NDArray[Any]], NDArray[Any]]
    dtype: np.dtype[Any]
    attrs: dict[str, Any] = field(default_factory=dict)
    lost: str | None = None
    """What the values are, if they can be written only as text."""

    def __call__(self, box: Box) -> NDArray[Any]:
        return self.convert(unmasked(self.read(box)))


def storable(variable: Variable) -> Storable | None:
    """The stored form of an array, or None if it can be stored as it is."""
    dtype, read = variable.grid.dtype, variable.grid.reader()
    if variable.grid.is_masked and dtype.kind in "biuf":
        return Storable(read, np.asarray, dtype if dtype.kind == "f" else np.dtype("f8"))
    if variable.fill_value is not None or dtype.kind not in "mMO":
        return None
    if dtype.kind != "O":
        return _times(read, dtype)
    if calendar := variable.calendar:
        attrs: dict[str, Any] = {"units": MICROSECONDS, "calendar": calendar}
        if _missing(variable.objects).any():
            attrs["_FillValue"] = NO_DATE
        return Storable(
            read, partial(as_microseconds, variable.name, calendar=calendar), np.dtype("i8"), attrs
        )
    return _objects(variable, read)


def _times(read: ReadBox, dtype: np.dtype[Any]) -> Storable:
    """The stored form of dates or durations: CF's integers."""
    unit = np.datetime_data(dtype)[0]
    unit = unit if unit in _TIME_UNITS else "ns" if unit in ("ps", "fs", "as") else "s"
    time, units = np.dtype(f"{dtype.kind}8[{unit}]"), _TIME_UNITS[unit]
    attrs = {"units": f"{units} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if dtype.kind == "m":
        attrs = {"units": units, "dtype": str(time)}
    return Storable(read, partial(_as_ticks, time), np.dtype("i8"), attrs)


def _objects(variable: Variable, read: ReadBox) -> Storable:
    import pandas as pd

    values = variable.objects
    missing = _missing(values)
    present, is_whole = values[~missing], values.shape == variable.grid.shape and not missing.any()
    kind = pd.api.types.infer_dtype(present)
    if kind == "bytes":
        return Storable(read, partial(_filled, b"", np.dtype(object)), np.dtype(object))
    if kind in _NUMBERS:
        exact = np.array(present.tolist()).dtype
        if is_whole and exact.kind in "biu":
            return Storable(read, partial(_filled, 0, exact), exact)
        if kind == "floating" or np.abs(present).max() < _EXACT_FLOATS:
            return Storable(read, partial(objects_as_floats, variable.name), np.dtype("f8"))
    text = np.dtypes.StringDType()
    lost = None if kind in ("string", "empty") else _describe(present)
    return Storable(read, partial(_filled, "", text), text, lost=lost)


def _describe(values: NDArray[Any]) -> str:
    zoned = " with a time zone" if getattr(values[0], "tzinfo", None) else ""
    return f"{' and '.join(sorted({type(value).__name__ for value in values}))} objects{zoned}"


def _missing(values: NDArray[Any]) -> NDArray[np.bool_]:
    import pandas as pd

    return np.asarray(pd.isna(values))


def _as_ticks(time: np.dtype[Any], values: NDArray[Any]) -> NDArray[np.int64]:
    return values.astype(time).view(np.int64)


def _filled(empty: object, dtype: np.dtype[Any], values: NDArray[Any]) -> NDArray[Any]:
    return np.where(_missing(values), np.array(empty, object), values).astype(dtype)
