"""Refuse data that cannot be fitted, as early as it can be known."""

import numpy as np

from .._kernels.coded import column_of
from .._kernels.rows import Rows
from .._losses.base import AnyLoss
from .._sources.base import Schema, Source
from ..errors import InputError
from .passes.survey import Survey

# Typical values must leave room to square them and to sum many squares.
SMALLEST_UNIT, LARGEST_UNIT = 1e-140, 1e140


class NoValidRowsError(InputError):
    """Every row has a gap."""


def check_size(source: Source, loss: AnyLoss) -> None:
    if not source.n_rows:
        raise InputError(
            "There are no valid rows: the data has 0 samples. Check the source and any filter on it."
        )
    if loss.width > loss.most_columns:
        raise InputError(
            f"The data has {loss.width:,} columns, and regression and covariance take at most "
            f"{loss.most_columns:,}. Select fewer features, or transpose the data if its rows are not on "
            "axis 0."
        )


def _column(schema: Schema, index: int) -> str:
    if index < np.prod(schema.sample_shape):
        return f"column {schema.name(index)}"
    return f"the target {schema.target!r}" if schema.target else "the target y"


def check_missing(survey: Survey, source: Source, *, omit: bool) -> None:
    if survey.first_missing is None:
        return
    row, column = survey.first_missing
    where = f"row {row}, {_column(source.schema, column)}"
    if not omit:
        raise InputError(
            f'There is a NaN, infinity or null at {where}. Use nan_policy="omit" to leave such rows out.'
        )
    if not survey.n_valid:
        raise NoValidRowsError(
            f"There are no valid rows: all {source.n_rows:,} have a NaN, infinity or null, the first at "
            f"{where}. Leave out the columns that are empty."
        )


def check_kept(h: int, n: int, loss: AnyLoss) -> None:
    if h < loss.least_rows:
        raise InputError(
            f"alpha keeps {h:,} of the valid rows (n_samples={n}), which is fewer than the "
            f"{loss.least_rows:,} unknowns need. Raise alpha, add rows or use fewer columns."
        )


def check_units(sample: Rows, survey: Survey, schema: Schema) -> None:
    """Refuse a column whose typical squares overflow or vanish. Outliers may be of any size."""
    extent = np.maximum(np.abs(survey.low), np.abs(survey.high))
    for column in np.flatnonzero((extent > LARGEST_UNIT) | ((extent < SMALLEST_UNIT) & (extent > 0))):
        values = column_of(sample.x, int(column)) if column < sample.x.shape[1] else sample.target
        typical = np.quantile(np.abs(values), 0.25, method="lower") if extent[column] > 1 else extent[column]
        if typical > LARGEST_UNIT or extent[column] < 1:
            raise InputError(
                f"The values of {_column(schema, int(column))} are near {typical:.0e}, where their squares "
                f"{'overflow' if typical > 1 else 'underflow'}. Rescale it to between 1e-140 and 1e140."
            )
