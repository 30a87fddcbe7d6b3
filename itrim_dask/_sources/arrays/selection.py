"""Turn chosen arrays, or single columns of them, into a source."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import DTypeError, InputError
from ..base import Schema, Source
from ..categories import indicator_names
from .gaps import with_gaps
from .indicators import Indicators, as_labels, find_levels
from .plan import Pick, build_source
from .rows import Convert, RowArray
from .values import Decoder
from .variables import Variable
from .zarr_grid import report_absent_chunks

Levels = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Choice:
    """A whole array, or one column of it."""

    variable: Variable
    column: int | None = None

    @property
    def name(self) -> str:
        return self.variable.name if self.column is None else f"{self.variable.name}[{self.column}]"

    def shape(self, rows: Mapping[str, int]) -> tuple[int, ...]:
        """The shape of what it gives each row."""
        shape = self.variable.view(rows).sample_shape
        if self.column is None:
            return shape
        if len(shape) != 1 or self.column >= shape[0]:
            raise InputError(f"There is no column {self.name}: a row of {self.variable} has shape {shape}.")
        return ()

    def feature_names(self, rows: Mapping[str, int], levels: Levels) -> list[str]:
        if self.name in levels:
            return indicator_names(self.name, levels[self.name])
        shape = self.shape(rows)
        return (
            [f"{self.name}[{','.join(map(str, at))}]" for at in np.ndindex(shape)] if shape else [self.name]
        )


def select(
    features: Sequence[Choice],
    target: Choice | None,
    rows: Mapping[str, int],
    *,
    chunk_bytes: int,
    like: Schema | None = None,
    named: bool = True,
    categories: Collection[str] = (),
    na_values: Sequence[str] = (),
    setup_passes: int = 0,
) -> Source:
    """The source of these features and target. `rows` gives the row dimensions and their lengths.

    Without `named` the schema has no names. Text is an error unless it is among the `categories`.
    """
    chosen = [*features, *([] if target is None else [target])]
    _check_shapes(features, target, rows)
    coded = [choice for choice in features if choice.name in (categories if like is None else like.levels)]
    _check_categories(coded, rows)
    variables = list(dict.fromkeys(choice.variable for choice in chosen))
    arrays = [_as_rows(variable, rows, Choice(variable) in coded, na_values) for variable in variables]
    report_absent_chunks([variable.grid for variable in variables])
    setup_passes += any(variable.grid.census_is_a_pass for variable in variables)
    levels: Levels = {} if like is None else {choice.name: like.levels[choice.name] for choice in coded}
    if like is None and coded:
        columns = {one.name: (arrays[variables.index(one.variable)], one.column or 0) for one in coded}
        levels = find_levels(columns, chunk_bytes)
        setup_passes += 1
    schema = _schema(features, target, rows, levels, named)
    picks = [_pick(variables.index(choice.variable), choice, levels) for choice in chosen]
    return build_source(
        arrays,
        picks[: len(features)],
        None if target is None else picks[-1],
        schema if like is None else _conform(schema, like, features),
        chunk_bytes=chunk_bytes,
        setup_passes=setup_passes,
    )


def _check_shapes(features: Sequence[Choice], target: Choice | None, rows: Mapping[str, int]) -> None:
    if target is not None and math.prod(target.shape(rows)) != 1:
        raise InputError(
            f"The target must have one value for each row, but {target.variable} has "
            f"{math.prod(target.shape(rows))}, with rows along {', '.join(rows)}. "
            f"Name one of its columns, such as {target.name}[0]."
        )
    for choice in features:
        if not math.prod(choice.shape(rows)):
            raise InputError(
                f"{choice.name} has 0 feature(s) (shape={choice.variable.grid.shape}) "
                "while a minimum of 1 is required."
            )


def _check_categories(coded: Sequence[Choice], rows: Mapping[str, int]) -> None:
    for choice in coded:
        if (width := math.prod(choice.shape(rows))) != 1:
            raise DTypeError(
                f"{choice.name!r} has {width} values in a row, but a category needs one. "
                f"Leave it out, or if it holds numbers, name a column such as {choice.name}[0]."
            )


def _as_rows(
    variable: Variable, rows: Mapping[str, int], is_category: bool, na_values: Sequence[str]
) -> RowArray:
    convert: Convert = partial(as_labels, na_values)
    if not (is_category and variable.kind == "text"):
        convert = Decoder.of(variable.name, variable.grid.dtype, variable.attrs)
        convert = with_gaps(convert, variable, na_values)
    return RowArray(variable.name, variable.grid, variable.view(rows), convert)


def _pick(array: int, choice: Choice, levels: Levels) -> Pick:
    if choice.name in levels:
        return Indicators(array, name=choice.name, levels=levels[choice.name], column=choice.column or 0)
    return Pick(array, None if choice.column is None else (choice.column,))


def _schema(
    features: Sequence[Choice], target: Choice | None, rows: Mapping[str, int], levels: Levels, named: bool
) -> Schema:
    shapes = [
        (len(levels[choice.name]) - 1,) if choice.name in levels else choice.shape(rows) or (1,)
        for choice in features
    ]
    if not any(map(math.prod, shapes)):
        raise InputError(
            f"The features ({', '.join(levels)}) have one level each, so there is nothing to fit."
        )
    listed = features if named else ()
    return Schema(
        columns=tuple(choice.name for choice in listed),
        feature_names=tuple(name for choice in listed for name in choice.feature_names(rows, levels)),
        sample_shape=shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),),
        target=None if target is None else target.name,
        levels=levels,
    )


def _conform(found: Schema, like: Schema, features: Sequence[Choice]) -> Schema:
    """The schema of new data, once it is known to agree with a model's."""
    width, wanted = math.prod(found.sample_shape), math.prod(like.sample_shape)
    if width != wanted:
        hint = ""
        if len(features) == 1 and len(features[0].variable.dims) == 1:
            hint = " Reshape your data with X.reshape(1, -1) if it is a single row."
        elif any(choice.variable.has_dim_names for choice in features):
            hint = " If its rows lie along another dimension, name that with sample_dim (--sample-dim)."
        # scikit-learn's checks want exactly one word before "is expecting".
        raise InputError(f"X has {width} features, but itrim is expecting {wanted} features as input.{hint}")
    if found.sample_shape != like.sample_shape and min(len(found.sample_shape), len(like.sample_shape)) > 1:
        raise InputError(
            f"A row of X has shape {found.sample_shape}, but the model was fitted on {like.sample_shape}. "
            "Put the axes in the same order."
        )
    if found.columns == like.columns and found.feature_names != like.feature_names:
        pairs = zip(found.feature_names, like.feature_names, strict=True)
        here, there = next(pair for pair in pairs if pair[0] != pair[1])
        raise InputError(f"The data has the column {here} where the model has {there}. Check the shapes.")
    return found if found.columns else replace(like, target=found.target)
