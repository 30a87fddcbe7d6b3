"""The columns that `key=value` folders give to the rows of the files below them."""

import re

import pyarrow as pa

from ..arrow_values import NUMBER
from .listing import Listing


def partition_values(listing: Listing) -> dict[str, pa.Array]:
    """Each partition column's value for each file."""
    found = [listing.partition(path) for path in listing.files]
    keys = dict.fromkeys(key for partition in found for key in partition)
    return {key: _typed([partition.get(key) for partition in found]) for key in keys}


def _typed(values: list[str | None]) -> pa.Array:
    """Numbers if they would be written as these texts again: 01 and 1.10 stay text."""
    column, texts = pa.array(values, pa.string()), {text for text in values if text is not None}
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
