"""Dates of the calendars that NumPy lacks, such as a climate model's `noleap`, through cftime."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import DTypeError, InputError
from ..libraries import is_instance

STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
MICROSECONDS = "microseconds since 1970-01-01"
NO_DATE = int(np.iinfo(np.int64).min)


def calendar_of(objects: NDArray[Any]) -> str | None:
    """The calendar of the first of these objects that is not missing, if that is a date of cftime."""
    first = next((one for one in objects.flat if one is not None and not isinstance(one, float)), None)
    return str(first.calendar) if first is not None and is_instance(first, "cftime", "datetime") else None


def as_microseconds(name: str, dates: NDArray[Any], calendar: str) -> NDArray[np.int64]:
    """Dates of cftime as the time since 1970-01-01 of their calendar, with `NO_DATE` for a missing one."""
    import cftime

    present = np.array([one is not None and one == one for one in dates.flat], bool).reshape(dates.shape)
    ticks = np.full(dates.shape, NO_DATE)
    if {getattr(one, "calendar", None) for one in dates[present]} - {calendar}:
        raise DTypeError(f"{name} mixes dates of the calendar {calendar} with other values. Convert them.")
    if present.any():
        ticks[present] = cftime.date2num(dates[present], MICROSECONDS, calendar)
    return ticks


def counts_as_seconds(name: str, counts: NDArray[Any], attrs: Mapping[str, Any]) -> NDArray[np.float64]:
    """CF's "days since ..." and the like as seconds since 1970-01-01 of their calendar."""
    calendar = str(attrs.get("calendar", "standard")).lower()
    try:
        import cftime
    except ImportError:
        raise InputError(
            f"The dates of {name} ({attrs['units']}, calendar {calendar}) need cftime. "
            'Install the netcdf extra: pip install ".[netcdf]".'
        ) from None
    origin, next_count = cftime.num2date([0, 1], attrs["units"], calendar)
    start = cftime.date2num(origin, MICROSECONDS, calendar) / 1e6
    return start + counts.astype(np.float64) * (next_count - origin).total_seconds()
