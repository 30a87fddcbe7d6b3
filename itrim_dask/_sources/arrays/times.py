"""What time is: find it among a source's arrays, and decode it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Floats
from ..._warning import warn
from ...errors import InputError
from ..sentinels import is_sentinel
from .calendars import STANDARD_CALENDARS, calendar_of
from .validity import LIMITS
from .values import Decoder, kind_of, without
from .variables import Variable, is_count

STANDARD = "proleptic_gregorian"
_CALENDARS = {**dict.fromkeys(STANDARD_CALENDARS, STANDARD), "365_day": "noleap", "366_day": "all_leap"}
_MONTH_DAYS = 365.2425 / 12
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"s": _DAYS["second"], "min": _DAYS["minute"], "h": _DAYS["hour"], "d": 1.0}
_DAYS |= {"month": _MONTH_DAYS, "year": 12 * _MONTH_DAYS}
_UNITS = re.compile(r"\s*([a-z]+?)s?(?:\s+since\s+(-?\d+)(?:-(\d+))?(?:-(\d+))?.*)?\s*")
# The absolute time axis of CDO, whose numbers spell dates: 20181231.5.
_SPELLED = re.compile(r"day as %Y%m%d|(month as %Y%m)|yyyymmdd$", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# What the NetCDF library leaves in a float or an integer that was never written.
_UNWRITTEN = (9.969209968386869e36, -2147483647.0)


@dataclass(frozen=True, eq=False)
class Time:
    """The time of each step of a dimension."""

    dim: str
    name: str | None
    """The array that holds it, or None if the steps are counted."""
    values: NDArray[Any]
    """Floats, or with a calendar the dates of NumPy or cftime. A step may have none."""
    calendar: str | None = None
    units: str | None = None
    """Those of floats."""
    doubt: str | None = None
    """Why these values may not be what the user means by time."""
    fault: str | None = None
    """Why the coordinate cannot serve, so that the steps are counted in its place."""

    @classmethod
    def counted(cls, dim: str, size: int) -> Self:
        return cls(dim, None, np.arange(float(size)))

    @classmethod
    def decoded(cls, dim: str, name: str, values: NDArray[Any], attrs: Mapping[str, Any]) -> Self:
        """Read stored or decoded values of any type as time."""
        try:
            return cls(dim, name, *_decode(name, values, attrs))
        except (ValueError, TypeError, OverflowError, ImportError) as error:
            fault = f"Cannot read the coordinate {name!r} as time: {str(error).rstrip('.')}."
            return replace(cls.counted(dim, len(values)), fault=fault)

    def check(self) -> None:
        """Raise or warn if a trend or a season in this time could be wrong."""
        if self.fault:
            raise InputError(f"{self.fault} Convert it, or drop it to count the steps from 0.")
        if self.doubt:
            warn(self.doubt)

    @property
    def known(self) -> NDArray[np.bool_]:
        return np.asarray(self.values == self.values)  # NaN and NaT differ from themselves

    @property
    def first(self) -> str | float:
        """The earliest date as text, or the least number. Some step must have a time."""
        import pandas as pd

        first = self.values[self.known].min()
        if self.calendar is None:
            return float(first)
        return str((pd.Timestamp(first) if self.values.dtype.kind == "M" else first).isoformat())

    def since(self, origin: str | float | None = None) -> Floats:
        """Return floats from the origin, by default the first time. Dates count in days, and NaN is none."""
        known = self.known
        if not known.any():
            return np.full(len(known), np.nan)
        origin = self.first if origin is None else origin
        if self.calendar is None:
            return self.values - float(origin)
        if self.values.dtype.kind == "M":
            return (self.values.astype("M8[us]") - np.datetime64(str(origin), "us")) / np.timedelta64(1, "D")
        import cftime

        days = np.full(len(known), np.nan)
        days[known] = cftime.date2num(self.values[known], f"days since {origin}")
        return days


def find_time(
    variables: Iterable[Variable], dim: str, size: int, name: str | None = None, *, dates: bool = True
) -> Time:
    """Return the time along `dim`: the array `name`, else its coordinate, else dates beside it, else a count.

    Without `dates`, only the coordinate is looked at, and numbers that spell dates stay numbers.
    """
    near = {one.stem: one for one in variables if one.sizes.get(dim) == size}
    along = {stem: one for stem, one in near.items() if one.size == size}

    def read(variable: Variable) -> Time:
        attrs = dict(variable.attrs)
        if not dates and _SPELLED.match(str(attrs.get("units"))):
            del attrs["units"]
        return Time.decoded(dim, variable.stem, variable.read().ravel(), attrs)

    if name in along and name != dim:
        return read(along[name])
    time = read(along[dim]) if dim in along else Time.counted(dim, size)
    if not dates or time.calendar or time.units not in (None, "1"):
        return time
    repeats = len(np.unique(time.values)) < size  # as a counter does that starts anew in each file
    if time.name and not (repeats or is_count(time.values)):
        return replace(time, doubt=_doubt_of_numbers(time))
    others = [one for one in along.values() if one.stem != dim and (holds_dates(one) or one.kind == "text")]
    found = [(time_rank(one), read(one)) for one in others]
    # A date that is the same at every step, such as the start of a forecast, tells no time.
    found = [
        (rank, own) for rank, own in found if own.name and len(set(own.values[own.known])) >= min(size, 2)
    ]
    best = [own for rank, own in found if rank == min(rank for rank, _ in found)]
    if (
        best
        and (repeats or not time.name)
        and all(np.array_equal(own.values, best[0].values) for own in best[1:])
    ):
        return best[0]
    names = {str(own.name) for _, own in found}
    names |= {stem for stem, one in near.items() if _may_tell_time(one) and stem != dim}
    if not names:
        return replace(time, doubt=_doubt_of_numbers(time))
    doubt = (
        f"The trend and the periods count the steps of {dim!r}, although there are times in "
        f"{' and '.join(map(repr, sorted(names)))}. To use one that has a value for each step, give its "
        "name in place of the dimension's."
    )
    return replace(time, doubt=doubt)


def holds_dates(variable: Variable) -> bool:
    return variable.kind == "date" or _SPELLED.match(str(variable.attrs.get("units"))) is not None


def time_rank(variable: Variable) -> tuple[bool, ...]:
    """Of several arrays of dates, the least is the likeliest to be the time of the values."""
    return not _is_called_time(variable), variable.kind == "text", not variable.is_coordinate


def _is_called_time(variable: Variable) -> bool:
    name = str(variable.attrs.get("standard_name", variable.stem)).lower()
    return name in ("time", "valid_time") or variable.attrs.get("axis") == "T"


def _may_tell_time(variable: Variable) -> bool:
    is_duration = variable.kind == "duration" and variable.is_coordinate
    return is_duration or holds_dates(variable) or _is_called_time(variable)


def _doubt_of_numbers(time: Time) -> str | None:
    spelled = r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    if not all(re.fullmatch(spelled, f"{value // 1:.0f}") for value in time.values[time.known]):
        return None
    return (
        f"The numbers of {time.name!r} look like dates, but count as they are, so that a new year is a jump "
        "of 8,870. If they are dates, give them the units 'day as %Y%m%d.%f'."
    )


def converted(values: Any, units: str, wanted: str) -> Any:
    """Return the numbers in other units of time or from another epoch, or None if that cannot be done."""
    forms = []
    for match in (_UNITS.fullmatch(one.lower()) for one in (units, wanted)):
        if not match or match[1] not in _DAYS:
            return None
        year, month, day = (int(part or 1) for part in match.groups()[1:])
        forms.append((_DAYS[match[1]], match[2] is None, 12 * year + month + (day - 1) / _MONTH_DAYS))
    (step, is_bare, epoch), (new_step, new_is_bare, new_epoch) = forms
    if is_bare != new_is_bare or not (is_bare or min(step, new_step) >= _MONTH_DAYS):
        return None
    return values * (step / new_step) + (epoch - new_epoch) * (_MONTH_DAYS / new_step)


def counts_of(name: str, values: NDArray[Any], attrs: Mapping[str, Any]) -> Floats:
    """Return stored times as plain numbers. A valid range is ignored, since appending outdates it."""
    return Decoder.of(name, values.dtype, without(attrs, ("units", *LIMITS)))(values).astype(float)


def _decode(
    name: str, values: NDArray[Any], attrs: Mapping[str, Any]
) -> tuple[NDArray[Any], str | None, str | None]:
    """Return the values, their calendar and their units."""
    import pandas as pd

    known, units = ~pd.isna(values), str(attrs.get("units", "")) or None
    if values.dtype.kind in "iuf":
        numbers = counts_of(name, values, attrs)
        known = np.isfinite(numbers) & ~is_sentinel(values, _UNWRITTEN)
        present = _from_numbers(values[known], numbers[known], attrs)
    else:
        present = values[known] if values.dtype.kind in "mM" else _from_objects(values[known])
    if present.dtype.kind == "m":
        present, units = present / np.timedelta64(1, "D"), "days"
    whole = np.full(len(values), "NaT" if present.dtype.kind == "M" else np.nan, present.dtype)
    whole[known] = present
    if present.dtype.kind == "f":
        return whole, None, units
    calendar = STANDARD if present.dtype.kind == "M" else str(calendar_of(present))
    return whole, _CALENDARS.get(calendar, calendar), None


def _from_numbers(stored: NDArray[Any], numbers: Floats, attrs: Mapping[str, Any]) -> NDArray[Any]:
    import xarray as xr

    units, is_duration = str(attrs.get("units")), kind_of(stored.dtype, attrs) == "duration"
    if spelled := _SPELLED.match(units):
        return _from_digits(numbers, bool(spelled[1]), str(attrs.get("calendar", STANDARD)).lower())
    if not (len(stored) and (is_duration or "since" in units)):
        return numbers
    attrs = without(attrs, ("_FillValue", "missing_value"))
    try:
        coded = xr.Dataset({"_": ("step", stored, attrs)})
        return xr.decode_cf(coded, decode_timedelta=is_duration, decode_coords=False)["_"].to_numpy()
    except (ValueError, OverflowError, ImportError):
        if units.lower().startswith(("month", "year")):
            return numbers  # such units have no fixed number of days
        raise


def _from_digits(numbers: Floats, is_months: bool, calendar: str) -> NDArray[Any]:
    digits, fractions = np.divmod(numbers, 1)
    if is_months:
        digits, fractions = 100 * digits + 1, fractions * _MONTH_DAYS
    days = [(one // 10000, one // 100 % 100, one % 100) for one in digits.astype(int).tolist()]
    if calendar in STANDARD_CALENDARS:
        starts = np.array(["{:04}-{:02}-{:02}".format(*day) for day in days], "M8[us]")
        return starts + np.round(fractions * 86400).astype("m8[s]")
    import cftime

    starts = np.array([cftime.datetime(*day, calendar=calendar) for day in days])
    return starts + np.array([timedelta(days=fraction) for fraction in fractions])


def _from_objects(values: NDArray[Any]) -> NDArray[Any]:
    import pandas as pd

    sample = values[0] if len(values) else None
    if hasattr(sample, "calendar"):
        return values
    if isinstance(sample, pd.Period):
        return pd.PeriodIndex(values).to_timestamp().to_numpy()
    if isinstance(sample, str | bytes):
        text = [one.decode() if isinstance(one, bytes) else str(one) for one in values]
        if _ISO_DATE.match(text[0]):  # WRF writes 2020-01-01_06:00:00
            dates = pd.to_datetime([one.replace("_", "T") for one in text], utc=True, format="ISO8601")
            return dates.tz_localize(None).to_numpy()
    elif hasattr(sample, "toordinal"):
        return pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    raise ValueError(f"a trend or a season needs numbers or dates, but it holds {values.dtype}")
