"""The minimum covariance determinant."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._engine.fit import Fit
from .._engine.preparing import Start
from .._engine.rules import Plausible
from .._engine.scoring import GaussianLaw, Scorer
from .._kernels.block import Floats
from .._kernels.calibration import trimmed_consistency
from .._kernels.rows import Rows
from .._losses.covariance import CovarianceLoss, Ellipsoid
from .._noise.gaussian import Centre
from .._progress import Listener
from .._sources.base import Schema
from .._stores.locations import Location
from .._warning import GaussianFlagsWarning, warn
from ..errors import InputError
from . import text
from .base import TrimmedEstimator, named, warn_nearly_collinear
from .parameters import is_auto, start_array
from .standard_errors import location_errors


class TrimmedCovariance(TrimmedEstimator):
    """Location and covariance of the `ceil(alpha * n)` rows whose covariance has the least determinant.

    Its distances allow for each column's unit and for correlations.

    Parameters
    ----------
    reweight : refit on every row that the fit finds plausible, which is more precise than the raw fit.
    init : as for `TrimmedMean`. An array is a location, or a location stacked on a covariance.

    The other parameters, and the counts and history, are those of `TrimmedMean`.

    Attributes
    ----------
    location_, covariance_ : the estimate, consistent for Gaussian data.
    raw_location_, raw_covariance_ : the estimate before reweighting, also with its consistency factor.
    objective_ : log determinant of the kept rows' covariance (divisor `n_kept_`, no factor).
    threshold_ : the largest squared Mahalanobis distance of a kept row, under that same covariance.
    """

    _method = "covariance"
    _attributes = ("location_", "covariance_", "raw_location_", "raw_covariance_")

    reweight: bool

    def __init__(
        self,
        alpha: float | str = 0.8,
        *,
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

    def _loss(self, schema: Schema) -> CovarianceLoss:
        if schema.sigma:
            raise InputError("sigma is for the mean and the regression. For a covariance, leave it out.")
        return CovarianceLoss(int(np.prod(schema.sample_shape)))

    def _start(self, schema: Schema) -> Start:
        d = self._loss(schema).width
        values = start_array(self.init, {(d,): "a location", (d + 1, d): "a location, then a covariance"})
        if values.ndim == 1:
            return partial(_around, values)
        start = Ellipsoid.of(values[0], values[1:])
        if start.rank < d or not np.allclose(values[1:], values[1:].T, rtol=1e-8, atol=0):
            raise InputError("The covariance in init must be symmetric and positive definite.")
        return lambda sample: start

    def _adopt(self, result: Fit, schema: Schema) -> Scorer:
        raw, final, weighted = result.raw.trim, result.final, result.weighted
        first, shape = weighted.half if weighted else raw.estimate, (weighted or final).estimate
        assert isinstance(first, Ellipsoid) and isinstance(shape, Ellipsoid)
        factor = raw_factor = trimmed_consistency(first.rank, 0.5 if weighted else raw.count / result.n)
        if weighted:
            factor = weighted.mean_loss / shape.rank
        elif isinstance(final.rule, Plausible):
            factor = final.rule.variance(final.count, final.count * shape.rank) or 1.0
        self.raw_location_, self.raw_covariance_ = first.location.copy(), first.covariance * raw_factor
        self.location_, self.covariance_ = shape.location.copy(), shape.covariance * factor
        if is_auto(self.alpha):
            self.stderr_ = location_errors(self._loss(schema), result)

        dependent = np.delete(np.arange(len(self.location_)), shape.independent)
        if len(dependent):
            warn(
                f"The covariance is singular: among the kept rows, {named(schema, dependent)}: constant, or "
                "collinear with earlier columns. Distances use the other columns, and a row that breaks the "
                "relation is an outlier. Leave such columns out, or raise alpha.",
                GaussianFlagsWarning,
            )
        warn_nearly_collinear(schema, shape.independent, shape.whiten, shape.covariance)
        law = GaussianLaw(factor, shape.rank, final.count - 1)
        return Scorer(raw.estimate, raw.threshold, shape, law)

    def _expectation(self) -> Centre:
        return Centre.of_covariance(self.location_, self.covariance_)

    def summary(self) -> str:
        """The fit as readable text."""
        check_is_fitted(self)
        columns = {"location": self.location_, "std dev": np.sqrt(np.abs(np.diag(self.covariance_)))}
        columns |= {"std err": self.stderr_} if hasattr(self, "stderr_") else {}
        return text.summary("Trimmed covariance", self, text.labels(self._schema), columns)


def _around(location: Floats, sample: Rows) -> Ellipsoid:
    """Uncorrelated columns, each as wide as the sample typically lies from `location`."""
    sizes = np.ma.masked_equal(np.abs(sample.dense - location), 0)
    return Ellipsoid.of(location, np.diag(np.ma.filled(np.ma.median(sizes, axis=0), 0.0) ** 2))
