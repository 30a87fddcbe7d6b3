"""Arrow tables as blocks of rows. This is the part that runs in tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import Block, Floats, Ints
from ..._kernels.coded import owners, side_by_side
from ...errors import DTypeError
from .. import categories
from ..arrow_values import (
    ISO_DATE,
    NUMBER,
    Kind,
    as_arrow,
    as_floats,
    as_text,
    first_true,
    iso_seconds,
    kind_of,
    matches,
    without_extension,
    without_missing,
)
from .text_profile import stray_word


@dataclass(frozen=True)
class Field:
    """A column that a fit uses."""

    name: str
    """Its name in the schema."""
    key: str
    """Its name in the tables that are read."""
    levels: tuple[str, ...] | None = None
    clean: Callable[[pa.Array], pa.Array] | None = None
    """Applied to the column before it is read: makes nulls of the cells that mean "missing"."""

    def cells(self, table: pa.Table) -> pa.Array:
        array = without_extension(as_arrow(table[self.key]))
        return self.clean(array) if self.clean else array

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1


@dataclass(frozen=True)
class Encoder:
    """The function from Arrow tables to a `Block` of their features and target."""

    features: tuple[Field, ...]
    target: Field | None

    @property
    def width(self) -> int:
        return sum(field.width for field in self.features)

    @property
    def _owner(self) -> Ints | None:
        return owners([None if field.levels is None else len(field.levels) for field in self.features])

    @property
    def stored_width(self) -> int:
        """The values that a row's features take in a block."""
        return self.width if self._owner is None else len(self.features)

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(field.key for field in (*self.features, self.target) if field))

    def __call__(self, tables: Sequence[pa.Table], start: int) -> Block:
        """The block of consecutive tables, whose types may differ. `start` is their first row's number."""
        if (owner := self._owner) is not None:
            return self._coded(tables, start, owner)
        n_rows = sum(map(len, tables))
        x = np.empty((n_rows, self.width), order="F")
        y = np.empty(n_rows) if self.target else None
        unseen, at = [], 0
        for table in tables:
            rows = slice(at, at + len(table))
            unseen.append(self._fill(x[rows], table, start + at))
            if self.target and y is not None:
                y[rows] = numbers(self.target.name, self.target.cells(table), start + at)
            at = rows.stop
        return Block(x, y, unseen=categories.merge_unseen(unseen))

    def _coded(self, tables: Sequence[pa.Table], start: int, owner: Ints) -> Block:
        numeric = tuple(field for field in self.features if field.levels is None)
        block, places, unseen = Encoder(numeric, self.target)(tables, start), [], []
        for field in self.features:
            if field.levels is not None:
                found = [categories.level_places(field.cells(table), field.levels) for table in tables]
                places.append((np.concatenate([place for place, _ in found]), len(field.levels)))
                unseen += [{field.name: counts} for _, counts in found]
        x = categories.coded(side_by_side([np.asarray(block.x)]), places, owner)
        return Block(x, block.y, unseen=categories.merge_unseen(unseen))

    def _fill(self, x: Floats, table: pa.Table, start: int) -> categories.Unseen:
        unseen, at = {}, 0
        unmarked = np.zeros(len(x), dtype=bool)
        for field in self.features:
            if field.levels is None:
                x[:, at] = numbers(field.name, field.cells(table), start)
            else:
                labels, out = field.cells(table), x[:, at : at + field.width]
                missing, unseen[field.name] = categories.write_indicators(labels, field.levels, out)
                if not field.width:
                    unmarked |= missing
            at += field.width
        x[unmarked] = np.nan
        return unseen


def numbers(name: str, array: pa.Array, start: int) -> Floats:
    """The floats of a column that must hold numbers, however they are stored."""
    array = without_extension(array)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = kind_of(array.type)
    if kind is Kind.OTHER:
        raise DTypeError(f"Column {name!r} holds {array.type}, which is not numeric.")
    return _spelled(name, array, start) if kind is Kind.TEXT else as_floats(array)


def _spelled(name: str, array: pa.Array, start: int) -> Floats:
    """The numbers or dates that text spells. Dask and `key=value` folders turn them into text."""
    text = without_missing(as_text(array))
    readable, seconds = matches(text, NUMBER), None
    if not pc.any(readable).as_py():
        seconds = iso_seconds(pc.if_else(matches(text, ISO_DATE), text, None))
        readable = pa.array(~np.isnan(seconds))
    at = first_true(pc.and_not(text.is_valid(), readable))
    if at is not None:
        raise stray_word(name, start + at, text[at].as_py())
    return as_floats(text) if seconds is None else seconds


def table_and_block(
    restore: Callable[[pa.Table], pa.Table], encoder: Encoder, tables: Sequence[pa.Table], start: int
) -> tuple[pa.Table, Block]:
    return pa.concat_tables(map(restore, tables)), encoder(tables, start)
