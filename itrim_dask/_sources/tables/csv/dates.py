"""Dates as people write them: 31.01.2024, 1/31/2024 6:30 PM, 31 Jan 2024. All become seconds since 1970."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...._kernels.block import Floats, Ints
from ....errors import InputError
from ...arrow_values import as_floats

ORDERS = ("dmy", "mdy", "ymd")
"""The ways to read a date in numbers. A column has the one that makes a date of each of its cells."""
GIVEN = "given format"

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {short: at for at, name in enumerate(_NAMES.split(), 1) for short in (name, name[:3])} | {"sept": 9}
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"[0-9]{1,2}(?:st|nd|rd|th)?"
# What looks like a date, whether or not it can be read. Such a cell is no level, and no name.
LOCAL_DATE = (
    rf"{_WEEKDAY}(?:[0-9]{{1,2}}(?:[./-]|\. )[0-9]{{1,2}}(?:[./-]|\. )(?:[0-9]{{2}}){{1,2}}"
    rf"|[0-9]{{4}}[./-](?:[0-9]{{1,2}}|{_MONTH})[./-][0-9]{{1,2}}"
    rf"|{_DAY}[ ./-]+{_MONTH}[ ,/-]+[0-9]{{2,4}}|[0-9]{{2}}(?i:{'|'.join(_MONTHS)})[0-9]{{4}}"
    rf"|{_MONTH}[ /-]{_DAY},?[ /-][0-9]{{4}})(?:[T ,].*)?"
)
_PARTS = (
    rf"^{_WEEKDAY}(?P<first>[0-9]+|[a-z]+)(?:st|nd|rd|th)?[ ./-]*(?P<second>[0-9]+|[a-z]+)(?:st|nd|rd|th)?"
    r"[ ,./-]*(?P<third>[0-9]+)"
    r"(?:[t ,]+(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-5][0-9])(?:[:.](?P<seconds>[0-5][0-9](?:\.[0-9]+)?))?"
    r"[ \x{202f}]?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>[01][0-9]):?(?P<zone_minute>[0-5][0-9])?)?)?$"
)
_FIRST_SHORT_YEAR = 1969  # as in strptime: 69 is 1969, and 68 is 2068


def check_format(date_format: str) -> None:
    probe = datetime(2024, 11, 23, tzinfo=UTC)
    try:
        is_whole = datetime.strptime(probe.strftime(date_format), date_format).year == probe.year
    except Exception:  # a repeated code raises an error of `re`
        is_whole = False
    if not is_whole:
        raise InputError(
            f"--date-format must have a year, in the codes of strptime, such as '%d/%m/%Y' or "
            f"'%m/%d/%y %H:%M', not {date_format!r}."
        )


def formatted_seconds(text: pa.Array, date_format: str) -> Floats:
    """NaN for a cell that does not have the format."""
    import pandas as pd

    cells = text.to_numpy(zero_copy_only=False)
    return as_floats(pa.array(pd.to_datetime(cells, format=date_format, utc=True, errors="coerce")))


def local_seconds(text: pa.Array) -> dict[str, Floats]:
    """Cells that match `LOCAL_DATE` in each of the `ORDERS`, with NaN where that gives no date."""
    found = pc.extract_regex(pc.ascii_lower(text), _PARTS)
    parts = {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}
    fields = [parts[name] for name in ("first", "second", "third")]
    readings = {order: _midnight(*(fields[order.index(unit)] for unit in "ymd")) for order in ORDERS}
    # A month's name or a leading year of four digits leaves no choice. 31-Jan-24 has the day first.
    settled = np.isnan(_numbers(fields[0]) + _numbers(fields[1])) | (_lengths(fields[0]) == 4)
    only = np.fmax(readings["dmy"], readings["mdy"])
    only = np.where(np.isnan(only) & (_lengths(fields[0]) == 4), readings["ymd"], only)
    time = _time_of_day(parts)
    return {order: np.where(settled, only, days) + time for order, days in readings.items()}


def _lengths(text: pa.Array) -> Ints:
    return pc.binary_length(text).to_numpy()


def _numbers(text: pa.Array) -> Floats:
    """NaN for a word, and for nothing."""
    return as_floats(pc.if_else(pc.ascii_is_decimal(pc.replace_substring(text, ".", "")), text, None))


def _midnight(years: pa.Array, months: pa.Array, days: pa.Array) -> Floats:
    year, day = _numbers(years), _numbers(days)
    year = np.where(_lengths(years) == 2, _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100, year)
    named = pa.array(_MONTHS.values()).take(pc.index_in(months, pa.array(_MONTHS.keys(), months.type)))
    month = np.fmax(_numbers(months), as_floats(named))
    valid = np.isin(_lengths(years), (2, 4)) & (year > 0) & (month >= 1) & (month <= 12) & (day >= 1)
    start = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    first, following = (
        one.astype("M8[D]").astype(np.int64) for one in (start, start + np.timedelta64(1, "M"))
    )
    return np.where(valid & (day <= following - first), 86400 * (first + day - 1), np.nan)


def _time_of_day(parts: dict[str, pa.Array]) -> Floats:
    """Seconds since midnight UTC."""
    names = ("hour", "minute", "seconds", "zone_hour", "zone_minute")
    hour, minute, seconds, zone_hour, zone_minute = (np.nan_to_num(_numbers(parts[name])) for name in names)
    half, sign = (parts[name].to_numpy(zero_copy_only=False) for name in ("half", "sign"))
    valid = hour <= np.where(half == "", 23, 12)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    zone = np.where(sign == "-", -60, 60) * (60 * zone_hour + zone_minute)
    return np.where(valid, 3600 * hour + 60 * minute + seconds - zone, np.nan)
