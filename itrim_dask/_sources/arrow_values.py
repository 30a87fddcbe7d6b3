"""One Arrow column as numbers or as text."""

import datetime
from contextlib import suppress
from enum import Enum
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._kernels.block import Floats

NUMBER = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"
ISO_DATE = (
    r"[0-9]{4}(?:-[0-9]{2}-|/[0-9]{2}/)[0-9]{2}"
    r"(?:[T ][0-9]{2}:[0-9]{2}[0-9:.]*(?: ?(?:Z|UTC|[+-][0-9:]{2,5}))?)?"
)
# Where a number is expected these mean "missing", in any letter case.
NOT_A_NUMBER = (
    *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "+nan", "nat"),
    *("null", "(null)", "none", "nil", "missing"),
    *("<na>", "\\n", "-", "--", "---", "–", "—", ".", "..", "?", "#n/a", "#n/a n/a", "#na", "#nv", "#null!"),
    *("1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"),
)
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Kind(Enum):
    NUMBER = "number"
    DATE = "date"
    """Also durations and times of day. All become seconds."""
    TEXT = "text"
    """Categories, unless the text turns out to spell numbers or dates."""
    CATEGORY = "category"
    OTHER = "other"


# The stored values of any other extension type, such as the bytes of a UUID, do not mean what they seem to.
_EXTENSIONS = {"pandas.period": Kind.DATE, "arrow.bool8": Kind.NUMBER}


def kind_of(dtype: pa.DataType) -> Kind:
    types, dtype = pa.types, computable(dtype)
    if isinstance(dtype, pa.BaseExtensionType):
        return _EXTENSIONS.get(dtype.extension_name, Kind.OTHER)
    if types.is_dictionary(dtype):
        return Kind.CATEGORY
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_decimal(dtype):
        return Kind.NUMBER
    if types.is_boolean(dtype) or types.is_null(dtype):
        return Kind.NUMBER
    if types.is_temporal(dtype) and not types.is_interval(dtype):
        return Kind.DATE
    if dtype in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return Kind.TEXT
    return Kind.OTHER


def computable(dtype: pa.DataType) -> pa.DataType:
    """The type without views and run lengths, layouts that Arrow can neither filter nor always write."""
    types = pa.types
    if types.is_run_end_encoded(dtype):
        return computable(dtype.value_type)
    if types.is_dictionary(dtype):
        return pa.dictionary(dtype.index_type, computable(dtype.value_type), dtype.ordered)
    if types.is_string_view(dtype) or types.is_binary_view(dtype):
        return pa.large_string() if types.is_string_view(dtype) else pa.large_binary()
    fields = [dtype.field(at) for at in range(dtype.num_fields)]
    inner = [field.with_type(computable(field.type)) for field in fields]
    if inner == fields:
        return dtype
    if types.is_map(dtype):
        return pa.map_(*inner[0].type)
    return pa.struct(inner) if types.is_struct(dtype) else pa.large_list(inner[0])


def as_arrow(values: Any) -> pa.Array:
    """An Arrow, pandas or NumPy column as one Arrow array. Objects that Arrow refuses become text."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = _converted(values)
    if pa.types.is_run_end_encoded(values.type):
        values = pc.run_end_decode(values)
    if (dtype := computable(values.type)) != values.type:
        values = values.cast(dtype)
    if isinstance(values, pa.ChunkedArray):
        return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    return values


def without_extension(array: pa.Array) -> pa.Array:
    """The values that an extension type stands for. A period becomes its first instant."""
    extension = getattr(array.type, "extension_name", None)
    if extension == "pandas.period":
        return pa.array(array.type.to_pandas_dtype().__from_arrow__(array).to_timestamp(how="start"))
    return array.storage.cast(pa.bool_()) if extension == "arrow.bool8" else array


def _converted(values: Any) -> Any:
    dtype = getattr(values, "dtype", None)
    if hasattr(values, "sparse"):
        return _converted(values.sparse.to_dense())
    if hasattr(values, "cat") and values.cat.categories.inferred_type in ("interval", "period"):
        values = values.cat.rename_categories(str)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        native = np.float64 if dtype.itemsize > 8 else dtype.newbyteorder("=")
        return pa.array(np.asarray(values, dtype=native))
    with suppress(pa.ArrowException, OverflowError, TypeError):
        array = pa.array(values, from_pandas=True)
        if not (dtype == np.dtype(object) and kind_of(array.type) is Kind.DATE and _are_mixed(values, array)):
            return array
    import pandas as pd

    objects = np.asarray(values, dtype=object)
    text = pa.array([str(value) for value in objects], pa.large_string(), mask=pd.isna(objects))
    if pd.api.types.infer_dtype(objects) == "integer":  # beyond 64 bits
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.decimal256(76))
    return text


def _are_mixed(objects: Any, dates: pa.Array) -> bool:
    """Whether the objects differ in type. Arrow would cut timestamps to days, or read numbers as ticks."""
    types = set(map(type, np.asarray(objects)[np.asarray(dates.is_valid())]))
    bases = (datetime.datetime, datetime.date, datetime.timedelta)
    return len({next((base for base in bases if issubclass(one, base)), one) for one in types}) > 1


def as_text(array: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), None, array)
    try:
        return array.cast(pa.large_string())
    except pa.ArrowException:
        cells = [None if value is None else str(value) for value in array.to_pylist()]
        return pa.array(cells, pa.large_string())


def level_names(array: pa.Array) -> pa.Array:
    """The cells as text. A code keeps its name where a gap has turned its column into floats."""
    text = as_text(array)
    if not pa.types.is_floating(array.type):
        return text
    values = as_floats(array)
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int64)
    return pc.if_else(integers == values, as_text(pa.array(integers)), text)


def as_floats(array: pa.Array) -> Floats:
    """A column of numbers or dates, with NaN for null. A date is seconds since 1970-01-01 UTC."""
    if kind_of(array.type) is Kind.DATE:
        return _seconds(array)
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string())  # the direct cast does not round to the nearest float
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _seconds(array: pa.Array) -> Floats:
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    ticks = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
    per_second = _PER_SECOND[array.type.unit]
    # Whole seconds apart, so that one instant gives one float in every unit.
    whole, rest = np.divmod(ticks.fill_null(0).to_numpy(), per_second)
    seconds = whole + rest / per_second
    seconds[array.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return seconds


def as_instants(seconds: pa.Array) -> pa.Array:
    """Return seconds since 1970 as timestamps, to the microsecond."""
    return pc.round(pc.multiply(seconds, 1e6)).cast(pa.int64()).cast(pa.timestamp("us"))


def iso_seconds(text: pa.Array) -> Floats:
    """Cells that match `ISO_DATE`, with NaN for a null and for a day that does not exist."""
    import pandas as pd

    plain = pc.replace_substring(pc.replace_substring_regex(text, " ?UTC$", "Z"), "/", "-")
    cells = plain.to_numpy(zero_copy_only=False)
    zoned = matches(text, r".{13}.*[Z+C-].*").to_numpy(zero_copy_only=False)
    seconds = np.empty(len(text))
    for part in (zoned, ~zoned):  # some versions of pandas carry a zone over to the cells that have none
        dates = pd.to_datetime(cells[part], format="ISO8601", utc=True, errors="coerce")
        seconds[part] = as_floats(pa.array(dates))
    # Before its version 3, pandas reads a date outside 1677 to 2262 only on its own.
    unread = np.flatnonzero(np.isnan(seconds) & plain.is_valid().to_numpy(zero_copy_only=False))
    for cell, places in pd.Series(unread).groupby(cells[unread]):
        with suppress(ValueError):
            seconds[places] = pd.Timestamp(cell).timestamp() if not "1678" < cell < "2262" else np.nan
    return seconds


def matches(text: pa.Array, pattern: str) -> pa.Array:
    """Which cells match as a whole. A null does not."""
    return pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False)


def without_missing(text: pa.Array) -> pa.Array:
    """Trimmed text, with null for each spelling of "not a number"."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(NOT_A_NUMBER, text.type)), None, text)


def first_true(mask: pa.Array) -> int | None:
    at = pc.index(mask, True).as_py()
    return None if at < 0 else at


def count_true(mask: pa.Array) -> int:
    return pc.sum(mask).as_py() or 0


def excerpt(cell: str) -> str:
    """A cell, fit for a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")
