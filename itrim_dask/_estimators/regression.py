"""Least trimmed squares regression, and the paper's Algorithm 2."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from .._dask.tasks import reduce_tasks
from .._engine.fit import Fit
from .._engine.preparing import Start
from .._engine.reweight import first_rule, iterated_rule
from .._engine.rules import Plausible
from .._engine.scoring import GaussianLaw, Scorer
from .._engine.trimmer import Trim
from .._kernels.block import Block, Floats
from .._kernels.calibration import consistency
from .._kernels.least_squares import LeastSquares
from .._kernels.moments import Moments, add
from .._kernels.rows import numbered, valid_mask
from .._losses.base import AnyLoss
from .._losses.covariance import CovarianceLoss
from .._losses.levels import LevelsLoss
from .._losses.regression import Plane, RegressionLoss
from .._losses.sigma import ScaledRegressionLoss
from .._noise.gaussian import Line
from .._progress import Listener
from .._sources.base import Schema
from .._sources.categories import Unseen, merge_unseen, warn_unseen
from .._sources.opening import as_source
from .._stores.locations import Location
from .._warning import warn
from ..errors import InputError
from . import text
from .base import TrimmedEstimator, named, warn_nearly_collinear, warn_ties
from .parameters import check_weights, paper_options, start_array
from .rowwise import map_rows
from .scaled import scaled_schema

# With few rows the refit partly inherits the raw fit's choice of rows. Fitted to simulations on clean
# data, this term lifts the coverage of 95% intervals from 90% to 93% at 30 rows, and fades as 1 / n.
FEW_ROWS = 4.0


class TrimmedRegression(RegressorMixin, TrimmedEstimator):
    """Least trimmed squares: the fit whose `ceil(alpha * n)` smallest squared residuals have the least sum.

    Parameters
    ----------
    fit_intercept : whether to fit one.
    reweight : refit on every row within 2.5 sigma of the fit, which is more precise than the raw fit.
        With `alpha=1` nothing is trimmed, and the result is least squares.
    init : as for `TrimmedMean`. An array holds the coefficients, optionally after the intercept.

    The other parameters, and the counts and history, are those of `TrimmedMean`.

    Attributes
    ----------
    coef_, intercept_ : the estimate.
    raw_coef_, raw_intercept_ : the estimate before reweighting.
    scale_ : standard deviation of the clean rows' noise.
    stderr_, intercept_stderr_ : standard errors that allow for the trimming. NaN for a coefficient
        that the data does not determine.
    """

    _method = "regression"
    _attributes = (
        "coef_",
        "intercept_",
        "raw_coef_",
        "raw_intercept_",
        "scale_",
        "stderr_",
        "intercept_stderr_",
    )

    fit_intercept: bool
    reweight: bool

    def __init__(
        self,
        alpha: float | str = 0.8,
        *,
        fit_intercept: bool = True,
        reweight: bool = True,
        init: Any = "robust",
        max_iter: int = 1000,
        threshold: str = "exact",
        rank_error: float = 1e-4,
        memory: str | int = "256MB",
        nan_policy: str = "omit",
        random_state: Any = 0,
        progress: bool | Listener | None = None,
        checkpoint: Location | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._set_parameters(locals())

    def _target(self, y: Any) -> Any:
        if y is None:
            raise InputError("Regression requires y to be passed, but the target y is None. Pass it after X.")
        if getattr(y, "shape", ())[1:] == (1,):
            warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning)
        return y

    def _loss(self, schema: Schema) -> RegressionLoss:
        width, intercept, owner = int(np.prod(schema.sample_shape)), bool(self.fit_intercept), schema.owner()
        if schema.sigma:
            return ScaledRegressionLoss(width + intercept, False, intercept)
        return RegressionLoss(width, intercept) if owner is None else LevelsLoss(width, intercept, owner)

    def _start(self, schema: Schema) -> Start:
        width = int(np.prod(schema.sample_shape))
        shapes: dict[tuple[int, ...], str] = {(width,): "the coefficients"}
        if self.fit_intercept:
            shapes[width + 1,] = "the intercept, then the coefficients"
        values = start_array(self.init, shapes)
        plane = Plane(values[-width:], float(values[0]) if len(values) > width else 0.0)
        if schema.sigma and self.fit_intercept:
            plane = Plane(np.append(plane.intercept, plane.coef))
        return lambda sample: plane

    def _adopt(self, result: Fit, schema: Schema) -> Scorer:
        loss = self._loss(schema)
        raw, last = result.raw.trim, result.weighted or result.final
        first = result.weighted.half if result.weighted else raw.estimate
        assert isinstance(first, Plane) and isinstance(last.estimate, Plane)
        leads = bool(schema.sigma and self.fit_intercept)
        self.raw_coef_, self.raw_intercept_ = _parted(first.vector, leads)
        self.coef_, self.intercept_ = _parted(last.estimate.vector, leads)

        absorbed = loss.absorbed(last.moments)
        is_regular = absorbed and absorbed.rank == loss.least_rows  # else columns must be named in warnings
        solver = absorbed if absorbed and is_regular else LeastSquares(last.moments, loss.fit_intercept)
        freedom = max(result.final.count - solver.rank, 1)
        variance, deviation = _variances(loss, result, solver.rank, freedom)
        self.scale_, errors = float(np.sqrt(variance)), deviation * solver.unit_errors()
        self.stderr_, self.intercept_stderr_ = _parted(errors, leads)
        schema = scaled_schema(schema, self._scaling(schema))
        if not raw.threshold.loss and _is_flat(raw):
            warn_ties(result, f"have the same {schema.target or 'target'}")
        if isinstance(solver, LeastSquares):
            _warn_undetermined(solver, result, schema)
            factor = solver.factor
            warn_nearly_collinear(schema, factor.independent, factor.whiten, last.moments.scatter())
        return Scorer(raw.estimate, raw.threshold, last.estimate, GaussianLaw(variance, 1, freedom))

    def _expectation(self) -> Line:
        return Line(self.coef_, self.intercept_)

    def predict(self, X: Any) -> Any:
        """The fitted value of each row; NaN for a missing row. Lazy if `X` is."""
        check_is_fitted(self)
        return map_rows(
            X,
            None,
            replace(self._schema, sigma=None),
            partial(_predict, Plane(self.coef_, self.intercept_)),
            float,
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared over the valid rows, outliers included, in one pass. Weights are one number a row."""
        check_is_fitted(self)
        source = as_source(X, self._target(y), like=self._schema)
        weights = None if sample_weight is None else check_weights(sample_weight, source.n_rows)
        work = partial(_score_chunk, Plane(self.coef_, self.intercept_))
        arguments = [
            (chunk.read, None if weights is None else weights[chunk.start : chunk.stop])
            for chunk in source.chunks
        ]
        parts, unseen = (
            reduce_tasks(work, arguments, _merge_scored, graph=source.graph) if arguments else ([], {})
        )
        warn_unseen(unseen)
        if not parts:
            raise InputError("There are no valid rows to score. Check the data for NaN.")
        (moments,) = parts
        scatter = np.diag(moments.scatter())
        unexplained = scatter[1] + moments.weight * moments.mean[1] ** 2
        return float(1 - unexplained / scatter[0]) if scatter[0] > 0 else float(not unexplained)

    def summary(self) -> str:
        """The coefficients with standard errors, p-values and 95% intervals, as readable text."""
        check_is_fitted(self)
        names, values, errors = text.labels(self._schema), self.coef_, self.stderr_
        if self.fit_intercept:
            names = ["(intercept)", *names]
            values, errors = np.append(self.intercept_, values), np.append(self.intercept_stderr_, errors)
        freedom = self._scorer.law.freedom
        with np.errstate(all="ignore"):
            t = values / errors
        margin = special.stdtrit(freedom, 0.975) * errors
        columns = {
            "coef": values,
            "std err": errors,
            "t": np.round(t, 2),
            "p": np.round(2 * special.stdtr(freedom, -np.abs(t)), 4),
            "95% from": values - margin,
            "to": values + margin,
        }
        title = f"Trimmed regression of {self._schema.target or 'y'}"
        return text.summary(title, self, names, columns, [f"scale      {self.scale_:,.6g}"])


def _parted(vector: Floats, leads: bool) -> tuple[Floats, float]:
    """The features' entries and the intercept's, which comes last, or in rows with sigma `leads`."""
    return vector[int(leads) : -1].copy(), float(vector[0 if leads else -1])


def _variances(loss: AnyLoss, result: Fit, rank: int, freedom: int) -> tuple[float, float]:
    """The clean rows' variance, and the deviation of noise that gives least squares this fit's errors."""
    if result.weighted:
        return result.weighted.mean_loss, np.sqrt(result.weighted.error_variance)
    final, trimmed = result.final, result.raw.trim.count < result.n
    inside = loss.total(final.moments, final.estimate) / freedom
    variance = _clean_variance(loss, result, final) if trimmed else inside
    # Rows near the cutoff cross it as the fit moves, which amplifies its error. For Gaussian noise
    # the factor equals the one by which trimming shrinks the variance.
    amplified = consistency(1, final.threshold.loss / variance) if trimmed and inside else 1.0
    if result.reweighted:
        amplified *= np.sqrt(1 + (FEW_ROWS + rank / 2) / freedom)
    return variance, np.sqrt(inside) * amplified


def _clean_variance(loss: AnyLoss, result: Fit, final: Trim) -> float:
    """The clean rows' variance. Without reweighting it is still iterated, on the raw fit's residuals."""
    if isinstance(final.rule, Plausible):
        return final.rule.variance(final.count, loss.total(final.moments, final.estimate))
    first, (losses, counts) = first_rule(loss, final, result.n), result.sketch.as_losses()

    def within(rule: Plausible) -> float:
        inside = losses <= rule.cutoff
        return rule.variance(counts[inside].sum(), float(losses[inside] @ counts[inside]))

    variance = within(iterated_rule(loss, final, result.n, result.sketch))
    return within(first) if first.ran_away(losses, counts, variance, final.count / result.n) else variance


def _is_flat(exact: Trim) -> bool:
    """Whether an exact fit is the same for all kept rows, but for rounding."""
    assert isinstance(exact.estimate, Plane)
    variance = exact.moments.squares(np.append(exact.estimate.coef, 0.0)) / exact.count
    return variance <= (exact.estimate.slack or 0.0) ** 2


def _warn_undetermined(solver: LeastSquares, result: Fit, schema: Schema) -> None:
    columns = solver.undetermined
    constant = result.ranges[columns] == 0
    if constant.any():
        warn(
            f"No coefficient can be estimated for the constant {named(schema, columns[constant])}. "
            "Predictions are not affected. Leave constant columns out."
        )
    if not constant.all():
        null = solver.factor.null[:, np.isin(solver.factor.dependent, columns[~constant])]
        size = np.abs(null) * solver.rms[:, None]
        partners = np.setdiff1d(np.flatnonzero((size > 1e-6 * size.max(axis=0)).any(axis=1)), columns)
        cause = f"duplicate or collinear with {named(schema, partners)}" if len(partners) else "constant"
        warn(
            f"Among the kept rows, {named(schema, columns[~constant])}: {cause}. Such a coefficient is not "
            "determined and has no standard error, but predictions for rows like the kept ones are right. "
            'Leave the column out; if it marks a rare category that was trimmed whole, use init="robust".'
        )


def _predict(plane: Plane, block: Block, start: int) -> Floats:
    parts = []
    for _, x, _ in block.stored_tiles(start):
        with np.errstate(all="ignore"):
            fitted = -plane.residuals(x, np.zeros(len(x)))
        valid = valid_mask(x, None)
        parts.append(fitted + 0.0 if valid is None else np.where(valid, fitted, np.nan))
    return np.concatenate(parts)


_Scored = tuple[list[Moments], Unseen]
"""The moments of target and residual, if any row was valid, and the levels that the model does not know."""


def _score_chunk(plane: Plane, block: Block, weights: Floats | None) -> _Scored:
    loss, parts = CovarianceLoss(2), []
    for at, x, y in block.stored_tiles(0):
        rows = numbered(at, x, y, valid_mask(x, y))
        if weights is not None:
            rows = rows.take(weights[rows.number] > 0)
        if len(rows):
            pairs = numbered(0, np.column_stack([rows.target, plane.residuals(rows.x, rows.target)]), None)
            parts.append(
                loss.moments(pairs, loss.frame(pairs), None if weights is None else weights[rows.number])
            )
    return _merge_scored([(parts, block.unseen)])


def _merge_scored(parts: list[_Scored]) -> _Scored:
    moments = [each for part, _ in parts for each in part]
    return [add(moments)] if moments else [], merge_unseen(unseen for _, unseen in parts)


def itsm(X: Any, y: Any, alpha: float = 0.8, rounds: int = 20, **options: Any) -> TrimmedRegression:
    """Iterative Trimmed Squares Minimization: Algorithm 2 of Yuan and Liang (2020), as printed.

    Starts from least squares and makes `rounds` rounds, with no intercept and no reweighting.
    `options` are those of `TrimmedRegression`.
    """
    parameters = paper_options(alpha, rounds, options, fit_intercept=False, reweight=False)
    return TrimmedRegression(alpha, **parameters)._fit_rounds(X, y)
