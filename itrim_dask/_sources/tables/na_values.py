"""The cells that the user declares to be missing, found in a column of any type."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arrow_values import ISO_DATE, NUMBER, Kind, as_floats, as_text, iso_seconds, kind_of, matches

# Fill values that nobody types in full: netCDF's, and the largest floats, which GDAL uses.
_LONG_FILLS = (9.969209968386869e36, float(np.finfo("f4").max), float(np.finfo("f8").max))
_ROUNDING = 1e-3  # 9.97e36 and 3.4e38 are that close to theirs


def numeric_codes(words: Iterable[str]) -> list[float]:
    """The numbers that these words stand for."""
    codes = [float(word) for word in words if re.fullmatch(NUMBER, word)]
    fills = [sign * fill for fill in _LONG_FILLS for sign in (1, -1)]
    return codes + [fill for fill in fills if any(math.isclose(fill, c, rel_tol=_ROUNDING) for c in codes)]


def without_na_values(words: Sequence[str], array: pa.Array) -> pa.Array:
    """The column with null in the cells that hold one of these words, or the number or date it spells."""
    if pa.types.is_dictionary(array.type):
        found = _are_na(words, array.dictionary).take(array.indices).fill_null(False)
        return pa.DictionaryArray.from_arrays(pc.if_else(found, None, array.indices), array.dictionary)
    found = _are_na(words, array)
    if not pc.any(found).as_py():
        return array
    array = as_text(array) if kind_of(array.type) is Kind.TEXT else array
    return array.take(pa.array(np.arange(len(array)), mask=found.to_numpy(zero_copy_only=False)))


def _are_na(words: Sequence[str], array: pa.Array) -> pa.Array:
    kind, spelled = kind_of(array.type), pa.array(words, pa.large_string())
    if kind is Kind.TEXT:
        text = pc.utf8_trim_whitespace(as_text(array))
        found = pc.is_in(text, spelled)
        if not numeric_codes(words):
            return found
        is_number = pc.and_not(matches(text, NUMBER), matches(text, "0[0-9]+"))  # 0999 is a label
        return pc.or_(found, _are_na(words, pc.if_else(is_number, text, None).cast(pa.float64())))
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        codes = iso_seconds(spelled.filter(matches(spelled, ISO_DATE)))
    elif kind is Kind.NUMBER and not pa.types.is_boolean(array.type):
        codes = np.array(numeric_codes(words))
    else:
        return pa.repeat(False, len(array))
    if pa.types.is_floating(array.type):
        with np.errstate(over="ignore"):
            rounded = codes.astype(f"f{array.type.byte_width}")  # as the writer rounded them
        codes = rounded[(np.isinf(rounded) == np.isinf(codes)) & ((rounded == 0) == (codes == 0))]
    return pa.array(np.isin(as_floats(array), codes))
