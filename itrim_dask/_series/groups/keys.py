"""The keys of groups: a table with a column for each, and no nulls."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..._kernels.block import Ints, Mask
from ..._sources.arrow_values import as_arrow, as_text, level_names
from ..._sources.identity import SEPARATOR, as_typed, identities, joined, look_up, warn_of_letter_case

_ODD = np.uint64(0x9E3779B97F4A7C15)


def has_key(keys: pa.Table) -> Mask:
    valid = np.ones(len(keys), bool)
    for column in keys.columns:
        if column.null_count:
            valid &= column.is_valid().to_numpy()
    return valid


def hashes(keys: pa.Table) -> NDArray[np.uint64]:
    """Return a number for each row that depends on its group alone, and is the same in every process."""
    total = np.zeros(len(keys), np.uint64)
    for column in map(as_arrow, keys.columns):
        if pa.types.is_integer(column.type) or pa.types.is_timestamp(column.type):
            own = pd.util.hash_array(column.to_numpy(), categorize=False)
        else:
            coded = column.dictionary_encode()
            values = _identities(coded.dictionary)
            if pa.types.is_time(values.type) or not pa.types.is_primitive(values.type):
                values = _spelled(values)
            marks = pd.util.hash_array(values.to_numpy(zero_copy_only=False), categorize=False)
            own = marks[coded.indices.to_numpy()]
        total = total * _ODD + own
    return total


def _identities(key: pa.Array) -> pa.Array:
    if pa.types.is_floating(key.type):
        return pa.array(as_typed(key.to_numpy()))
    return identities(key) if key.type == pa.large_string() else key


def factorize(keys: pa.Table) -> tuple[NDArray[np.int32], pa.Table]:
    """Return each row's group, counted from 0, and the keys of those groups.

    A group that is spelled in several ways gets the last in order, which has the composed accents.
    """
    codes, spellings = _distinct(keys)
    same = pa.table([_identities(as_arrow(key)) for key in spellings.columns], names=keys.column_names)
    if same.equals(spellings):
        return codes, spellings
    groups = _distinct(same)[0]
    order = pc.sort_indices(spellings, [(name, "descending") for name in keys.column_names]).to_numpy()
    return groups[codes], spellings.take(order[np.unique(groups[order], return_index=True)[1]])


def _distinct(keys: pa.Table) -> tuple[NDArray[np.int32], pa.Table]:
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
    """Return each group as text, which is the same whether its keys were stored as 7, 7.0 or "7"."""
    return joined([_spelled(as_arrow(column)) for column in keys.columns])


def find(keys: pa.Table, names: pa.Array) -> tuple[Ints, pa.Array, Ints]:
    """Return each row's place among these `names_of` groups or -1, the unknown names, and their rows."""
    places, rows = np.full(len(keys), -1), np.flatnonzero(has_key(keys))
    codes, found = _distinct(keys if len(rows) == len(keys) else keys.take(rows))
    own, parts = [_spelled(as_arrow(column)) for column in found.columns], [names]
    if len(own) > 1:
        split = pc.split_pattern(names, SEPARATOR, max_splits=len(own) - 1)
        parts = [pc.list_element(split, at) for at in range(len(own))]
    known = look_up(own, parts, keys.schema.types)
    places[rows] = known[codes]
    return places, joined(own).filter(known < 0), np.bincount(codes, minlength=len(found))[known < 0]


def warn_of_lookalikes(keys: pa.Table, declared: Collection[str]) -> None:
    for name, key in zip(keys.column_names, keys.columns, strict=True):
        if key.type == pa.large_string() and name not in declared:
            warn_of_letter_case(name, as_arrow(key))


def as_pandas(key: pa.ChunkedArray) -> pd.Series:
    """Python has no time of day with nanoseconds, so such keys become durations since midnight."""
    if key.type == pa.time64("ns") and (key.cast(pa.int64()).to_numpy() % 1000).any():
        key = key.cast(pa.int64()).cast(pa.duration("ns"))
    return key.to_pandas()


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
