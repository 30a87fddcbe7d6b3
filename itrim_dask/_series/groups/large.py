"""A group that is too large for one task goes to the streaming engine."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ..._estimators.regression import TrimmedRegression
from ..._kernels.block import Floats
from ..._stores.quiet import quiet
from .. import record
from ..spilling import run_all
from .buckets import Bucket
from .rows import GroupFitter

# The engine needs room for its sample, however small `memory` is.
LEAST_MEMORY = 2**22
# Exact values are judged to this share of their size.
ROUNDING = 1e-13


def fit_large(bucket: Bucket, marks: NDArray[np.uint64], memory: int) -> Floats:
    """The records of the group with this one hash."""
    fitter, parts = bucket.fitter, [(bucket, marks, part) for part in bucket.parts()]
    lengths = run_all([(_length, *part) for part in parts])
    parts = [part for part, length in zip(parts, lengths, strict=True) if length]
    width = fitter.terms - 1 + fitter.n_columns
    chunks = [
        da.from_delayed(dask.delayed(partial(_with_regressors, *part), pure=False)(), (length, width), float)
        for part, length in zip(parts, filter(None, lengths), strict=True)
    ]
    rows = da.concatenate(chunks)
    records = np.array([_record(fitter, rows, at, max(memory, LEAST_MEMORY)) for at in fitter.targets])
    counting = [(_count_outliers, records, *part) for part in parts]
    records[:, record.N_OUTLIERS] = sum(run_all(counting))
    return records


def _rows(bucket: Bucket, marks: NDArray[np.uint64], part: slice) -> Floats:
    values = bucket.values(bucket.select(marks, part))
    return values[:, np.isfinite(values).any(axis=0)].T


def _with_regressors(bucket: Bucket, *part: Any) -> Floats:
    rows = _rows(bucket, *part)
    return np.hstack([bucket.fitter.regressors(rows.T).T, rows])


def _length(*part: Any) -> int:
    return len(_rows(*part))


def _count_outliers(records: Floats, bucket: Bucket, *part: Any) -> int:
    values = np.ascontiguousarray(_rows(bucket, *part).T)
    return int(bucket.fitter.outlying(values, np.array([0, values.shape[1]]), records[None]).sum())


def _record(fitter: GroupFitter, rows: da.Array, target: int, memory: int) -> Floats:
    """A mean is a regression on a constant, which gives it a scale and a standard error too."""
    terms, settings = fitter.terms, fitter.fitter
    x, y = rows[:, : terms - 1], rows[:, terms - 1 + target]
    has_intercept = settings.fit_intercept and terms > 1 and not fitter.has_sigma
    if settings.fit_intercept and not has_intercept:
        x = da.concatenate([da.ones_like(y)[:, None], x], axis=1) if terms > 1 else da.ones_like(y)[:, None]
    if fitter.has_sigma:
        x, y = x / rows[:, -1:], y / rows[:, -1]
    model = TrimmedRegression(
        settings.alpha, fit_intercept=has_intercept, memory=memory, random_state=settings.seed
    )
    with quiet():  # the status tells what the warnings would
        model.fit(x, y)
    coef, errors = model.coef_, model.stderr_
    if len(coef) < terms:
        coef, errors = np.append(model.intercept_, coef), np.append(model.intercept_stderr_, errors)

    fit = np.zeros(record.width(terms))  # so many rows leave none of them a leverage
    fit[record.STATUS] = (
        record.SINGULAR if np.isnan(errors).any() else record.OK if model.scale_ else record.EXACT
    )
    fit[record.N_SAMPLES], fit[record.FREEDOM] = (
        model.n_samples_,
        model.n_samples_ - terms + (not settings.fit_intercept),
    )
    fit[record.SCALE] = model.scale_
    fit[record.SPREAD] = model.scale_ or ROUNDING * float(abs(y[model.is_kept(x, y)]).mean())
    fit[record.COEF : record.COEF + 2 * terms] = np.append(coef, errors)
    fit[record.inflations(terms)], fit[record.CORRELATION] = 1.0, np.nan
    return fit
