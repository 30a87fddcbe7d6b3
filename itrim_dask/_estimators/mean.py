"""The trimmed mean, and the paper's Algorithm 1."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._engine.fit import Fit
from .._engine.preparing import Start
from .._engine.rules import Plausible
from .._engine.scoring import FittedLaw, Scorer
from .._kernels.calibration import fit_chi2, fit_shift, ran_away
from .._losses.mean import MeanLoss, Point
from .._losses.sigma import ScaledMeanLoss, ScaledPoint
from .._noise.gaussian import Centre
from .._sources.base import Schema
from .._warning import GaussianFlagsWarning, warn
from . import text
from .base import TrimmedEstimator, named, warn_ties
from .parameters import is_auto, paper_options, start_array
from .standard_errors import location_errors

# At this ratio of spreads, the narrower column adds a ten-thousandth to a distance.
MOST_SPREAD_RATIO = 100.0
# Spreads are compared on at most this many values, and on no fewer rows than this.
SPREAD_VALUES, SPREAD_ROWS = 200_000, 20


class TrimmedMean(TrimmedEstimator):
    """The mean of the `ceil(alpha * n)` rows that lie nearest to it.

    Distances are Euclidean, so the columns should share a unit; if they do not, use
    `TrimmedCovariance`. Axes after the first are one sample, which is kept or trimmed whole: for a
    stack of images with bad pixels, use `fit_along`.

    Parameters
    ----------
    alpha : share of the rows to keep, in (0, 1]. "auto" withstands up to half of them being bad, and weights
        the rest by the law of their noise.
    init : "robust" searches many starts on a sample. "classical" starts from the plain estimate and
        makes the paper's rounds exactly, as does an array with the shape of `location_`.
    max_iter : most rounds. Stopping short of a fixed point warns.
    threshold : "exact" keeps exactly `ceil(alpha * n)` rows. "approx" may miss that count by
        `rank_error * n` where that saves a pass.
    rank_error : see `threshold`.
    memory : budget for the rows held between passes.
    nan_policy : "omit" leaves out rows with NaN, infinity or null; "raise" names the first.
    random_state : seeds the sample and the starts.
    progress : True for a bar, or a callable that receives events.
    checkpoint : folder or URL from which an interrupted fit resumes.
    storage_options : fsspec options for `checkpoint`.

    Attributes
    ----------
    location_ : the estimate, in the shape of one sample.
    alpha_ : `alpha`, or the share that "auto" found sound.
    stderr_ : the standard errors of `location_`, with "auto".
    n_samples_, n_missing_, n_kept_ : valid, omitted and kept rows.
    threshold_, objective_ : the largest kept loss, and the sum of the kept losses.
    n_iter_, n_passes_, converged_, history_ : rounds, reads of the data, and a record of each round.
    """

    _method = "mean"
    _attributes = ("location_",)

    def _loss(self, schema: Schema) -> MeanLoss | ScaledMeanLoss:
        width = int(np.prod(schema.sample_shape))
        return ScaledMeanLoss(width + 1) if schema.sigma else MeanLoss(width)

    def _start(self, schema: Schema) -> Start:
        location = start_array(self.init, {schema.sample_shape: "a location"}).ravel()
        point = ScaledPoint(location) if schema.sigma else Point(location)
        return lambda sample: point

    def _adopt(self, result: Fit, schema: Schema) -> Scorer:
        raw, point = result.final, (result.weighted or result.final).estimate
        assert isinstance(point, Point)
        self.location_ = point.location.reshape(schema.sample_shape).copy()
        if is_auto(self.alpha):
            self.stderr_ = location_errors(self._loss(schema), result).reshape(schema.sample_shape)
        if len(schema.sample_shape) == 1:
            _check_spreads(result, schema)
        law = FittedLaw(0.0, 1.0, raw.threshold.loss, raw.count)
        if result.reweighted and raw.threshold.loss:  # too few rows to fit a law to
            assert isinstance(raw.rule, Plausible)
            variance = raw.rule.variance(raw.count, raw.objective)
            law = replace(law, mean=variance * raw.rule.dimensions, freedom=raw.rule.dimensions)
        elif (weighted := result.weighted) and (point.location.size == 1 or 2 * raw.count < result.n):
            law = replace(law, mean=weighted.mean_loss, freedom=weighted.freedom)  # the bulk may be unsound
        elif raw.threshold.loss:
            losses, counts = result.sketch.as_losses()
            losses = law.comparable(losses)
            plain = fit_chi2(losses, counts, raw.threshold.loss, raw.count / result.n)
            mean, freedom, shift = fit_shift(losses, counts, *plain)
            with np.errstate(all="ignore"):
                ratios = np.maximum(losses - shift, 0) / (mean - shift)
            if ran_away(ratios, counts, freedom, raw.count / result.n):
                (mean, freedom), shift = (
                    fit_chi2(losses, counts, raw.threshold.loss, raw.count / result.n, 2),
                    0.0,
                )
            law = replace(law, mean=mean, freedom=freedom, shift=shift)
        else:
            warn_ties(result, "are equal")
        return Scorer(raw.estimate, raw.threshold, point, law)

    def _expectation(self) -> Centre:
        location = self.location_.ravel()
        spread = np.sqrt(self.objective_ / self.n_kept_ / len(location))
        return Centre(location, np.full(len(location), max(spread, 1e-150)))

    def summary(self) -> str:
        """The fit as readable text."""
        check_is_fitted(self)
        columns = {"location": self.location_.ravel()}
        columns |= {"std err": self.stderr_.ravel()} if hasattr(self, "stderr_") else {}
        return text.summary("Trimmed mean", self, text.labels(self._schema), columns)


def _check_spreads(result: Fit, schema: Schema) -> None:
    x = result.subsample.at_most(max(SPREAD_ROWS, SPREAD_VALUES // len(result.ranges))).dense
    x = x[:, -schema.sample_shape[0] :]  # without the column for sigma
    if len(x) < SPREAD_ROWS:
        return
    with np.errstate(all="ignore"):
        spreads = np.median(np.abs(x - np.median(x, axis=0)), axis=0)
    varying = np.flatnonzero(spreads > 0)
    if len(varying) and spreads.max() > MOST_SPREAD_RATIO * spreads[varying].min():
        wide, narrow = int(spreads.argmax()), int(varying[spreads[varying].argmin()])
        warn(
            f"The scale of {named(schema, [wide])} is {spreads[wide] / spreads[narrow]:.3g} times that of "
            f"{named(schema, [narrow])}, so the mean's distances all but ignore the second. For columns in "
            "different units, use TrimmedCovariance (--method covariance).",
            GaussianFlagsWarning,
        )


def itm(X: Any, alpha: float = 0.8, rounds: int = 20, **options: Any) -> TrimmedMean:
    """Iterative Trimmed Mean: Algorithm 1 of Yuan and Liang (2020), as printed.

    Starts from the plain mean and makes `rounds` rounds. `options` are those of `TrimmedMean`.
    """
    return TrimmedMean(alpha, **paper_options(alpha, rounds, options))._fit_rounds(X, None)
