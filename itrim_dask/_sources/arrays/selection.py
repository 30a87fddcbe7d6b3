"""Turn chosen arrays, or single columns of them, into a source."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import InputError
from ..base import Schema, Source
from .plan import Pick, build_source
from .rows import Rows
from .values import Decoder
from .variables import Variable
from .zarr_grid import report_absent_chunks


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

    def feature_names(self, rows: Mapping[str, int]) -> list[str]:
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
    setup_passes: int = 0,
) -> Source:
    """`rows` gives the row dimensions and their lengths. Without `named`, the schema has no names."""
    if target is not None and math.prod(target.shape(rows)) != 1:
        raise InputError(
            f"The target must have one value for each row, but {target.variable} has "
            f"{math.prod(target.shape(rows))} along {', '.join(rows)}. Fit one column at a time."
        )
    chosen = [*features, *([] if target is None else [target])]
    variables = list(dict.fromkeys(choice.variable for choice in chosen))
    arrays = [_as_rows(variable, rows) for variable in variables]
    for array in arrays:
        if not array.width:
            raise InputError(
                f"{array.name} has 0 feature(s) (shape={array.grid.shape}) while a minimum of 1 is required."
            )
    schema = _schema(features, target, rows, named)
    if like is not None:
        schema = _conform(schema, like, features)
    report_absent_chunks([variable.grid for variable in variables])
    picks = [Pick(variables.index(choice.variable), _taker(choice)) for choice in chosen]
    return build_source(
        arrays,
        picks[: len(features)],
        None if target is None else picks[-1],
        schema,
        chunk_bytes=chunk_bytes,
        setup_passes=setup_passes,
    )


def _as_rows(variable: Variable, rows: Mapping[str, int]) -> Rows:
    decoder = Decoder.of(variable.name, variable.grid.dtype, variable.attrs)
    return Rows(variable.name, variable.grid, variable.view(rows), decoder)


def _taker(choice: Choice) -> partial[np.ndarray] | None:
    return None if choice.column is None else partial(np.take, indices=[choice.column], axis=1)


def _schema(
    features: Sequence[Choice], target: Choice | None, rows: Mapping[str, int], named: bool
) -> Schema:
    shapes = [choice.shape(rows) or (1,) for choice in features]
    return Schema(
        columns=tuple(choice.name for choice in features) if named else (),
        feature_names=tuple(name for choice in features for name in choice.feature_names(rows))
        if named
        else (),
        sample_shape=shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),),
        target=None if target is None else target.name,
    )


def _conform(found: Schema, like: Schema, features: Sequence[Choice]) -> Schema:
    """Check new data against the schema of a model."""
    width, wanted = math.prod(found.sample_shape), math.prod(like.sample_shape)
    if width != wanted:
        hint = ""
        if len(features) == 1 and len(features[0].variable.dims) == 1:
            hint = " Reshape your data with X.reshape(1, -1) if it is a single row."
        elif any(choice.variable.has_dim_names for choice in features):
            hint = " If it was fitted with sample_dim (--sample-dim), give the same here."
        raise InputError(
            f"X has {width} features, but the model is expecting {wanted} features as input.{hint}"
        )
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
