"""The columns that `key=value` folders give to the rows of the files below them."""

import re
from contextlib import suppress

import pyarrow as pa

from ..arrow_values import NUMBER
from .listing import Listing


def partition_values(listing: Listing) -> dict[str, pa.Array]:
    """Each partition column's value for each file."""
    found = [listing.partition(path) for path in listing.files]
    keys = dict.fromkeys(key for partition in found for key in partition)
    return {key: _typed([one.get(key) for one in found], listing.types.get(key)) for key in keys}


def _typed(values: list[str | None], earlier: pa.DataType | None) -> pa.Array:
    """Return numbers if they would be written as these texts again: 01 and 1.10 stay text.

    The type of earlier batches comes first, so that month=09 and month=10 get the same one.
    """
    column, texts = pa.array(values, pa.string()), {text for text in values if text is not None}
    if earlier in (pa.string(), pa.large_string(), pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            return column.cast(earlier)
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) and abs(int(text)) < 2**63 for text in texts):
        return column.cast(pa.int64())
    if all(re.fullmatch(NUMBER, text) for text in texts) and not merge_as_numbers(column):
        exact = (repr(float(text)) in (text, f"{text}.0") for text in texts)
        return column.cast(pa.float64()) if all(exact) else column
    return column


def merge_as_numbers(column: pa.Array) -> bool:
    """Whether two keys spell one number, as the versions 1.1 and 1.10 do. Then they are labels."""
    spelled = {text for text in column.to_pylist() if isinstance(text, str) and re.fullmatch(NUMBER, text)}
    return len(set(map(float, spelled))) < len(spelled)
