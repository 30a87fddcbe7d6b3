"""Rows together with columns that are no features: the keys of their groups, and their sigmas."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from .._kernels.block import Block, Floats
from .arrow_values import as_arrow, without_extension

LONE_KEY = "series"
"""The key of a table that is all one group. Its value is 0."""


@dataclass(frozen=True, kw_only=True)
class LabelledBlock(Block):
    keys: pa.Table
    """Of the same types in every block of a source. A null key means that the row has no group."""
    time: Floats | None = None
    """Dates are seconds since 1970."""


def labelled(
    block: Block, names: Sequence[str], keys: Sequence[pa.Array], sigma: Floats | None
) -> LabelledBlock:
    table = pa.table(list(map(plain_key, keys)), names=list(names))
    return LabelledBlock(block.x, block.y, block.unseen, keys=table, sigma=sigma)


def plain_key(key: pa.Array) -> pa.Array:
    """One spelling of each value. As in a category, NaN and empty text are null."""
    key = as_arrow(key)
    if pa.types.is_dictionary(key.type):
        key = key.dictionary_decode()
    key = without_extension(key)
    if pa.types.is_floating(key.type):
        key = pc.add(key.cast(pa.float64()), 0.0)  # -0.0 becomes 0.0
        return pc.if_else(pc.is_nan(key), None, key)
    if pa.types.is_string(key.type) or pa.types.is_large_string(key.type) or pa.types.is_null(key.type):
        key = key.cast(pa.large_string())
        is_empty = pc.equal(pc.binary_length(key), 0)
        return pc.if_else(is_empty, None, key) if pc.any(is_empty).as_py() else key
    return key.storage if isinstance(key, pa.ExtensionArray) else key
