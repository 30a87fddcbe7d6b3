"""The keys of groups: a table with a column for each, and no nulls."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..._kernels.block import Ints, Mask
from ..._sources.arrow_values import as_arrow, as_text, level_names

_ODD = np.uint64(0x9E3779B97F4A7C15)
# Between the keys of one group in its name. It is ASCII's unit separator, which text does not hold.
SEPARATOR = "\x1f"


def has_key(keys: pa.Table) -> Mask:
    valid = np.ones(len(keys), bool)
    for column in keys.columns:
        if column.null_count:
            valid &= column.is_valid().to_numpy()
    return valid


def hashes(keys: pa.Table) -> NDArray[np.uint64]:
    """For each row a number that depends on its keys alone, and is the same in every process."""
    total = np.zeros(len(keys), np.uint64)
    for column in map(as_arrow, keys.columns):
        if pa.types.is_primitive(column.type):
            own = pd.util.hash_array(column.to_numpy(zero_copy_only=False), categorize=False)
        else:
            coded = column.dictionary_encode()
            text = _spelled(coded.dictionary).to_numpy(zero_copy_only=False)
            own = pd.util.hash_array(text, categorize=False)[coded.indices.to_numpy()]
        total = total * _ODD + own
    return total


def factorize(keys: pa.Table) -> tuple[NDArray[np.int32], pa.Table]:
    """Each row's group, counted from 0, and the keys of those groups."""
    codes = None
    for column in map(as_arrow, keys.columns):
        coded = column.dictionary_encode()
        own = coded.indices.to_numpy()
        if codes is not None:
            own = (
                pa.array(codes * np.int64(len(coded.dictionary)) + own).dictionary_encode().indices.to_numpy()
            )
        codes = own
    assert codes is not None
    member = np.empty(codes.max(initial=-1) + 1, np.int64)
    member[codes] = np.arange(len(codes))
    return codes, keys.take(member)


def by_code(codes: NDArray[np.integer], count: int) -> tuple[Ints, Ints]:
    """The order that brings equal codes together, and where each of the `count` codes then starts."""
    # NumPy sorts 16 bits by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16), kind="stable") if count <= 2**16 else np.argsort(codes)
    return order, np.append(0, np.cumsum(np.bincount(codes, minlength=count)))


def names_of(keys: pa.Table) -> pa.Array:
    """Each group as text, which is the same whether its keys were stored as 7, 7.0 or "7"."""
    columns = [_spelled(as_arrow(column)) for column in keys.columns]
    return pc.binary_join_element_wise(*columns, pa.scalar(SEPARATOR, pa.large_string()))


def find(keys: pa.Table, names: pa.Array) -> tuple[Ints, pa.Array, Ints]:
    """Each row's place among these `names_of` groups, or -1. Also the unknown names, and their rows."""
    places, rows = np.full(len(keys), -1), np.flatnonzero(has_key(keys))
    codes, found = factorize(keys if len(rows) == len(keys) else keys.take(rows))
    own = names_of(found)
    known = pc.index_in(own, value_set=names).fill_null(-1).to_numpy()
    places[rows] = known[codes]
    return places, own.filter(known < 0), np.bincount(codes, minlength=len(own))[known < 0]


def _spelled(key: pa.Array) -> pa.Array:
    if key.type in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(key.type):
        return pa.array(
            [cell.decode(errors="backslashreplace") for cell in key.to_pylist()], pa.large_string()
        )
    if pa.types.is_duration(key.type):
        key = key.cast(pa.duration("ns"))
    if not pa.types.is_timestamp(key.type):
        return level_names(key)
    text = as_text(key.cast(pa.timestamp(key.type.unit)))  # in UTC
    text = pc.replace_substring_regex(text, r"(\.\d*[1-9])0*$|\.0*$", r"\1")
    return pc.replace_substring_regex(text, " 00:00:00$", "")
