"""When two spellings name one group, or one level of a category.

A *name* is a value as text. Names with the same *identity* are one group wherever they meet. A model looks a
name up as it is, then by its identity, and last by the value that another format would have given it.
"""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._kernels.block import Floats, Ints
from .._warning import warn
from .arrow_values import ISO_DATE, as_floats, as_text, iso_seconds, level_names, matches

# A float64 that a float32 holds exactly, and that needs more characters than this, was widened from one.
_WIDENED_LENGTH = 13
# This stands between the keys of one group in its name. It is ASCII's unit separator, which text lacks.
SEPARATOR = "\x1f"


def as_seen(names: pa.Array) -> pa.Array:
    """Return the names with composed accents, and with plain spaces for no-break ones."""
    if pc.all(pc.string_is_ascii(names), min_count=0).as_py():
        return names
    composed = [name and unicodedata.normalize("NFC", name) for name in names.to_pylist()]
    return pc.replace_substring(pa.array(composed, names.type), "\u00a0", " ")


def identities(names: pa.Array) -> pa.Array:
    """Return one spelling for all Unicode forms of a name, and for all ISO forms of an instant or a time."""
    names = as_seen(names)
    if not pc.any(is_time := matches(names, rf"{ISO_DATE}|\d\d:\d\d:\d\d\.\d+")).as_py():
        return names
    times = names.filter(is_time)
    whole = pc.replace_substring_regex(times, r"\.\d+", "")
    seconds = iso_seconds(pc.if_else(matches(whole, ISO_DATE), whole, None))
    in_utc = as_text(pa.array(seconds, from_pandas=True).cast(pa.int64()).cast(pa.timestamp("s")))
    fraction = pc.replace_substring_regex(times, r"^[^.]*(\.\d*[1-9])?.*$", r"\1")
    times = pc.binary_join_element_wise(pc.coalesce(in_utc, whole), fraction, pa.scalar("", names.type))
    return pc.replace_with_mask(names, is_time, pc.replace_substring_regex(times, " 00:00:00$", ""))


def as_typed(values: Floats) -> Floats:
    """Return the numbers with 0.1 in the place of 0.10000000149011612, which is its float32."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    at = np.flatnonzero((narrow == values) & (values != np.floor(values)))
    at = at[pc.binary_length(as_text(pa.array(values[at]))).to_numpy() > _WIDENED_LENGTH]
    typed = values.copy()
    typed[at] = as_floats(as_text(pa.array(narrow[at])))
    return typed


def as_numerals(names: pa.Array) -> pa.Array:
    """Return the names with each fraction spelled as its float is: 1.1 for 1.10, and 1000 for 1e3."""
    if not pc.any(mask := matches(names, r"-?\d+(\.\d+|(\.\d+)?[eE][+-]?\d+)")).as_py():
        return names
    return pc.replace_with_mask(names, mask, level_names(pa.array(as_typed(as_floats(names.filter(mask))))))


def _by_value(names: pa.Array, are_numbers: bool) -> pa.Array:
    """Undo what CSV does to padding, integers, booleans and durations, and maybe to other numbers."""
    names = pc.replace_substring_regex(identities(pc.utf8_trim_whitespace(names)), r"^(-?\d+)\.0+$", r"\1")
    names = pc.if_else(matches(names, "(?i:true|false)"), pc.ascii_lower(names), names)
    if pc.any(mask := matches(names, r"-?\d{1,5} days?( \+?\d\d:\d\d:\d\d(\.\d+)?)?")).as_py():
        import pandas as pd

        spans = pa.array(pd.to_timedelta(names.filter(mask).to_pylist()).as_unit("ns"))
        names = pc.replace_with_mask(names, mask, as_text(spans))
    return as_numerals(names) if are_numbers else names


def look_up(names: list[pa.Array], known: list[pa.Array], types: list[pa.DataType]) -> Ints:
    """Return each name's place among the known ones, or -1. A name has a part in each array of its list.

    `types` are those that the parts of `names` were stored in.
    """
    places = _places(names, known)
    if (places < 0).any():
        places = np.where(places < 0, _places([*map(identities, names)], [*map(identities, known)]), places)
    if (places < 0).any():
        are_numbers = [pa.types.is_floating(one) or pa.types.is_decimal(one) for one in types]
        names, known = ([*map(_by_value, parts, are_numbers)] for parts in (names, known))
        first, last = _places(names, known), _places(names, [part[::-1] for part in known])
        places = np.where((places < 0) & (first + last == len(known[0]) - 1), first, places)  # the only one
    return places


def _places(names: list[pa.Array], known: list[pa.Array]) -> Ints:
    return pc.index_in(joined(names), value_set=joined(known)).fill_null(-1).to_numpy()


def joined(parts: list[pa.Array]) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(SEPARATOR, pa.large_string()))


def warn_of_letter_case(column: str, names: pa.Array) -> None:
    """Warn if some of these names differ only in letter case, or in the spaces around them."""
    names = pc.unique(as_seen(names))
    folded = pc.replace_substring(pc.utf8_lower(pc.utf8_upper(pc.utf8_trim_whitespace(names))), "ß", "ss")
    codes = folded.dictionary_encode().indices.to_numpy()
    if len(repeated := np.flatnonzero(np.bincount(codes) > 1)):
        one, other, *_ = names.filter(codes == repeated[0]).to_pylist()
        warn(
            f"Column {column!r} has values that differ only in letter case or spaces, such as {one!r} and "
            f"{other!r}, and they are kept apart. If they mean the same, spell them alike. If not, name the "
            "column in --categories to end this warning."
        )
