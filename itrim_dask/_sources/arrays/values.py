"""Stored values as numbers: masks, dates, and the CF conventions by which xarray packs data."""

import base64
import math
import re
import struct
import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..._warning import warn
from ...errors import DTypeError, InputError
from ..sentinels import is_sentinel
from .calendars import STANDARD_CALENDARS, as_microseconds, calendar_of, counts_as_seconds
from .validity import LIMITS, NODATA, limits_of, nodata_of, numbers_in, scaling_of

Kind = Literal["number", "date", "duration", "text", "other"]

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# These attributes are about the stored values, and no longer hold for decoded ones.
STORED = (*PACKING, *LIMITS, *NODATA)
_DATE_UNITS = re.compile(r"\s*[A-Za-z]+\s+since\s+[-+]?\d")
_KINDS: dict[str, Kind] = {"M": "date", "m": "duration"}
_KINDS.update(dict.fromkeys("biuf", "number"))
_KINDS.update(dict.fromkeys("OSTU", "text"))


def kind_of(dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> Kind:
    if dtype.kind in "iuf":
        if _DATE_UNITS.match(str(attrs.get("units", ""))):
            return "date"
        if "units" in attrs and str(attrs.get("dtype", "")).startswith("timedelta64"):
            return "duration"
    return _KINDS.get(dtype.kind, "other")


def require_numbers(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise DTypeError(
            f"Complex data not supported: {name} has dtype {dtype}. "
            "Pass its real and imaginary parts as separate columns."
        )
    if dtype.names:
        raise DTypeError(
            f"{name} has a structured dtype with the fields {', '.join(dtype.names)}, which is not numeric. "
            "Make a table of it with pandas.DataFrame."
        )
    if dtype.kind not in "biufmMO":
        raise DTypeError(
            f"{name} has dtype {dtype}, which is not numeric. Convert it to numbers, or leave it out."
        )


def unmasked(values: NDArray[Any]) -> NDArray[Any]:
    """A plain array in which the masked entries are NaN, NaT or None."""
    data = np.asarray(np.ma.getdata(values))
    if not np.ma.is_masked(values):
        return data
    mask = np.ma.getmaskarray(values)
    if data.dtype.kind in "mM":
        return np.where(mask, np.array("NaT", data.dtype), data)
    if data.dtype.kind in "biuf":
        return np.where(mask, np.nan, data)
    return np.where(mask, np.array(None), data.astype(object))


def objects_as_floats(name: str, values: NDArray[Any]) -> NDArray[Any]:
    """Python's numbers, or cftime's dates as seconds since 1970-01-01 of their calendar."""
    if calendar := calendar_of(values):
        return as_seconds(as_microseconds(name, values, calendar).view("m8[us]"))
    if pandas := sys.modules.get("pandas"):  # its NA is no float
        values = np.where(pandas.isna(values), np.nan, values)
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise DTypeError(f"{name} holds objects that are not numeric: {error}") from None


def as_seconds(values: NDArray[Any]) -> NDArray[Any]:
    """Durations as seconds, and dates as seconds since 1970-01-01. NaT becomes NaN."""
    if np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        values = values.astype(f"{values.dtype.kind}8[s]")
    unit, count = np.datetime_data(values.dtype)
    tick, second = np.timedelta64(count, unit), np.timedelta64(1, "s")  # type: ignore[call-overload]
    ticks = values.astype(np.int64)
    if tick >= second:
        seconds = ticks * (tick / second)
    else:
        # Whole seconds are split off first, so that they are exact in every unit.
        whole, part = np.divmod(ticks, int(second // tick))
        seconds = whole + part / (second / tick) if second % tick == 0 * tick else ticks * (tick / second)
    return np.where(np.isnat(values), np.nan, seconds)


@dataclass(frozen=True)
class Decoder:
    """Turns stored values into real numbers, with NaN for the missing ones."""

    name: str
    packing: Mapping[str, Any] = field(default_factory=dict)
    nodata: Sequence[float] = ()
    limits: tuple[float, float] | None = None

    @classmethod
    def of(cls, name: str, dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> "Decoder":
        require_numbers(name, dtype)
        if dtype.kind not in "iuf":
            return cls(name)
        keys = PACKING if kind_of(dtype, attrs) == "number" else (*PACKING, "units", "calendar", "dtype")
        packing = {key: attrs[key] for key in keys if attrs.get(key) is not None}
        for key in ("_FillValue", "missing_value"):
            if isinstance(packing.get(key), str):
                packing[key] = _parse_fill(name, key, packing[key])
            if isinstance(packing.get(key), float | np.floating) and math.isnan(packing[key]):
                del packing[key]  # NaN is missing already, and decoding would copy the data
            elif key in packing and dtype.kind == "f":
                packing[key] = _as_stored(name, key, packing[key], dtype)
        if kind_of(dtype, attrs) != "number":
            return cls(name, packing)
        return cls(name, packing, nodata_of(dtype, attrs), limits_of(dtype, attrs))

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.nodata:
            values = np.ma.array(values, mask=is_sentinel(np.ma.getdata(values), self.nodata))
        if self.packing:
            decoded = self._unpack(np.ma.filled(values, 0))
            values = np.ma.array(decoded, mask=np.ma.getmask(values))
        values = unmasked(values)
        if self.limits:
            values = unmasked(np.ma.array(values, mask=_outside(values, *self.limits)))
        if values.dtype.kind in "mM":
            return as_seconds(values)
        if values.dtype.kind == "O":
            return objects_as_floats(self.name, values)
        require_numbers(self.name, values.dtype)
        return values

    def _unpack(self, values: NDArray[Any]) -> NDArray[Any]:
        attrs = dict(self.packing)
        try:
            if kind_of(values.dtype, attrs) != "date":
                return self._decode_cf(values, dates=False)
            if str(attrs.get("calendar", "standard")).lower() in STANDARD_CALENDARS:
                with suppress(ValueError, OverflowError):  # dates before 1582 need cftime too
                    return self._decode_cf(values, dates=True)
            return counts_as_seconds(self.name, self._decode_cf(values, dates=False), attrs)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"Cannot decode {self.name} by its attributes {attrs} ({error}). "
                "Correct them, or leave it out."
            ) from None

    def _decode_cf(self, values: NDArray[Any], *, dates: bool) -> NDArray[Any]:
        import xarray as xr

        is_duration = kind_of(values.dtype, self.packing) == "duration"
        dataset = xr.decode_cf(
            xr.Dataset({self.name: ("cell", values.ravel(), dict(self.packing))}),
            decode_times=(dates or is_duration)
            and xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s"),
            decode_timedelta=is_duration,
            decode_coords=False,
        )
        return dataset[self.name].to_numpy().reshape(values.shape)


def _outside(values: NDArray[Any], low: float, high: float) -> NDArray[np.bool_]:
    with np.errstate(over="ignore"):  # the limits are compared at the values' own precision
        return (values < low) | (values > high)


def current_attrs(name: str, variable: Any, values: NDArray[Any] | None) -> dict[str, Any]:
    """Return the attributes of a variable of xarray, with the limits and `nodata` of the values it has now.

    xarray keeps those attributes as they are when it unpacks or computes. `values` are given if in memory.
    """
    attrs, dtype = dict(variable.attrs), variable.dtype
    if dtype.kind not in "iuf" or not attrs.keys() & {*LIMITS, *NODATA} or is_packed(attrs):
        return attrs
    if is_packed(variable.encoding):
        return _unpacked_attrs(name, attrs, dtype, variable.encoding)
    if variable.encoding or not (limits := limits_of(dtype, attrs)):
        return attrs
    if values is None:  # short integers beside floats are the limits of a packing that is forgotten
        types = [numbers_in(attrs.get(key)).dtype for key in LIMITS]
        is_stale = dtype.kind == "f" and any(one.kind in "iu" and one.itemsize <= 2 for one in types)
    else:
        outside = _outside(values, *limits)
        is_stale = outside.any() and (outside | np.isnan(values)).all()
    if is_stale:
        warn(
            f"The valid range of {name}, {limits[0]:g} to {limits[1]:g}, is not in its units, and is ignored."
        )
    return without(attrs, LIMITS) if is_stale else attrs


def _unpacked_attrs(
    name: str, attrs: Mapping[str, Any], dtype: np.dtype[Any], encoding: Mapping[str, Any]
) -> dict[str, Any]:
    stored, packing = np.dtype(encoding.get("dtype", dtype)), {key: encoding.get(key) for key in PACKING}
    packed = {**attrs, **{key: value for key, value in packing.items() if value is not None}}
    codes = np.array(nodata_of(stored, packed))
    codes = Decoder.of(name, stored, packing)(codes[holds(stored, codes)].astype(stored))
    limits = np.array(limits_of(stored, packed) or (), np.result_type(dtype, np.float32))
    own = [*zip(LIMITS[1:], limits, strict=False), *(("nodata", code) for code in codes)]
    return without(attrs, (*LIMITS, *NODATA)) | {key: value for key, value in own if np.isfinite(value)}


def is_packed(attrs: Mapping[str, Any]) -> bool:
    """Whether the stored numbers differ from those that they stand for."""
    return scaling_of(attrs) is not None or "_Unsigned" in attrs


def without(attrs: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in keys}


def holds(dtype: np.dtype[Any], numbers: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which of the numbers the type can store. Floats may round them."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (numbers.astype(dtype) == numbers) | (dtype.kind == "f")


def _parse_fill(name: str, key: str, text: str) -> float:
    """A fill value that is stored as text: xarray's base64 of a double, or a number spelled out."""
    try:
        if text.endswith("="):
            return struct.unpack("<d", base64.standard_b64decode(text))[0]
        return float(text)
    except (ValueError, struct.error):
        raise _bad_fill(name, key, text) from None


def _as_stored(name: str, key: str, value: Any, dtype: np.dtype[Any]) -> Any:
    """A fill value at the array's precision: JSON holds a double, and no float32 equals -999.9."""
    try:
        with np.errstate(over="ignore"):
            return np.asarray(value, np.float64).astype(dtype).tolist()
    except (TypeError, ValueError):
        raise _bad_fill(name, key, value) from None


def _bad_fill(name: str, key: str, value: Any) -> InputError:
    return InputError(f"The {key} of {name} is {value!r}, which is not a number. Correct it.")


def spell_fill(value: Any, dtype: np.dtype[Any]) -> Any:
    """A `_FillValue` attribute as xarray writes it in Zarr format 3."""
    if dtype.kind == "f" and not isinstance(value, str):
        return base64.standard_b64encode(struct.pack("<d", float(value))).decode()
    if dtype.kind == "c" and not isinstance(value, list):
        return [spell_fill(part, np.dtype(float)) for part in (value.real, value.imag)]
    if isinstance(value, bytes):
        return base64.standard_b64encode(value).decode()
    return value.item() if isinstance(value, np.generic) else value
