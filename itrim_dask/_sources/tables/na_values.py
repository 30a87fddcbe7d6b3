"""The cells that the user declares to be missing, found in a column of any type."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arrow_values import ISO_DATE, NUMBER, Kind, as_floats, as_text, iso_seconds, kind_of, matches
from ..sentinels import is_sentinel, sentinels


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
        if not sentinels(words):
            return found
        is_number = pc.and_not(matches(text, NUMBER), matches(text, "0[0-9]+"))  # 0999 is a label
        return pc.or_(found, _are_na(words, pc.if_else(is_number, text, None).cast(pa.float64())))
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return pa.array(np.isin(as_floats(array), iso_seconds(spelled.filter(matches(spelled, ISO_DATE)))))
    if kind is not Kind.NUMBER or pa.types.is_boolean(array.type):
        return pa.repeat(False, len(array))
    stored = array.to_numpy(zero_copy_only=False) if pa.types.is_floating(array.type) else as_floats(array)
    return pa.array(is_sentinel(stored, sentinels(words)))
