"""Refit on every row that the raw fit finds plausible.

A scale taken from the h kept rows alone assumes that the trimmed rows are the clean ones' tail. With
real outliers among them it is far too high. So the cutoff, the refit and the scale of the rows
inside the cutoff are iterated together to a fixed point, on the same bands as the trimming.
On skewed or curved data that can shrink onto a small core, and then a single step stands instead.
"""

from dataclasses import replace

import numpy as np

from .._kernels.calibration import PLAUSIBLE, chi2_quantile, distance_quantile, trimmed_consistency
from .._kernels.linalg import EPSILON
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.pile import Pile
from .._kernels.regression import LeastSquares, RegressionLoss
from .._kernels.sketch import Sketch, sketch_of
from ..errors import InputError
from .aim import QUANTILE_ERRORS, Aim, sampling_error
from .band import Trim, refit
from .rounds import Outcome, settle
from .rules import Plausible
from .trimmer import Trimmer

# If the scale collapses onto ties, the cutoff is held at this multiple of the raw threshold.
ABOVE_TIES = 2.0
# Simulations bear out the rule for overfitting down to alpha = 0.5, where its exponent is 7.
MOST_OVERFIT = 7.0
MOST_ROUNDS = 200
SAMPLE_ROUNDS = 3
# The bins of a sketch give the cutoff's distance to within this share.
SKETCH_ERROR = 5e-4
# A cutoff from m rows has a relative variance of this over m: 2 for Gaussian rows, more for heavier tails.
CUTOFF_VARIANCE = 4.0


def first_rule(loss: AnyLoss, raw: Trim, n: int) -> Plausible:
    """The cutoff that the raw fit implies."""
    if isinstance(loss, RegressionLoss):
        dimensions, unknowns = 1, LeastSquares(raw.moments, loss.fit_intercept).rank
    else:
        dimensions, unknowns = raw.estimate.rank, 1
    rule = Plausible(0.0, dimensions, unknowns)
    if not dimensions:
        return rule
    h = raw.count
    factor = trimmed_consistency(dimensions, h / n)
    variance = loss.total(raw.moments, raw.estimate) / (h * dimensions) * factor
    # The raw fit chose its rows as well as its unknowns, so each unknown shrinks the losses `factor`
    # times as much as in least squares. With few rows, a cutoff without this sticks to the raw set.
    overfit = (h / max(h - max(unknowns, dimensions), 1)) ** min(factor, MOST_OVERFIT)
    quantile = max(
        chi2_quantile(dimensions, PLAUSIBLE) * overfit,
        distance_quantile(dimensions, h - unknowns, 1 - PLAUSIBLE),
    )
    return replace(rule, cutoff=quantile * variance)


def settled_rule(rule: Plausible, raw: Trim, sketch: Sketch) -> Plausible:
    """`rule` iterated on the raw fit's losses, without refitting."""
    losses, counts = sketch.as_losses()
    settled = rule.settled(losses, counts)
    if _collapsed(settled, raw):
        return _above_ties(rule, raw).settled(losses, counts)
    return settled


def foresee(loss: AnyLoss, sample: Pile, raw: Trim, error: float) -> tuple[Estimate, Aim] | None:
    """Where reweighting ends on the sample, so that its band can be collected with the raw fit's."""
    m = len(sample)
    rule = first_rule(loss, raw, m)
    if not rule.cutoff:
        return None
    rule = settled_rule(rule, raw, sketch_of(sample.losses(raw.estimate).view(np.int64)))
    trimmer = Trimmer(loss, sample, raw.count)
    try:
        end = settle(trimmer, raw.estimate, rule, trimmer.aim(raw.estimate, rule), SAMPLE_ROUNDS).trim
    except InputError:
        return None  # an overflow, which the fit itself reports if it meets it
    cutoff, doubt = end.threshold.loss, 1 + QUANTILE_ERRORS * (CUTOFF_VARIANCE / (m * rule.dimensions)) ** 0.5
    return end.estimate, Aim(end.threshold, cutoff / doubt, cutoff * doubt).with_error(loss, error)


def aim_from(trimmer: Trimmer, raw: Trim, rule: Plausible) -> Aim:
    """The refit moves the raw estimate by about its sampling error."""
    loss, n = trimmer.loss, trimmer.n
    error = sampling_error(loss, trimmer.guide.losses(raw.estimate), trimmer.h / n, n)
    aim = trimmer.aim(raw.estimate, rule).with_error(loss, error)
    return replace(aim, most=aim.most + SKETCH_ERROR * rule.cutoff**0.5)


def reweight(trimmer: Trimmer, raw: Trim, rule: Plausible) -> Outcome:
    outcome = _fixed_point(trimmer, raw, rule)
    final, floored = outcome.trim, _above_ties(rule, raw)
    assert isinstance(final.rule, Plausible)
    lost_rank = final.estimate.rank < raw.estimate.rank
    if floored.floor > rule.floor and (lost_rank or _collapsed(final.rule, raw)):
        return _fixed_point(trimmer, raw, floored)
    if final.count < raw.count:
        variance = final.rule.variance(final.count, trimmer.loss.total(final.moments, final.estimate))
        if final.rule.ran_away(
            *losses_at(trimmer, final.estimate).as_losses(), variance, raw.count / trimmer.n
        ):
            return _one_step(trimmer, raw)
    return outcome


def _fixed_point(trimmer: Trimmer, raw: Trim, rule: Plausible, rounds: int = MOST_ROUNDS) -> Outcome:
    return settle(trimmer, raw.estimate, rule, aim_from(trimmer, raw, rule), rounds)


def _one_step(trimmer: Trimmer, raw: Trim) -> Outcome:
    """The classical reweighting: one refit, on the rows that the raw fit finds plausible."""
    trim = _fixed_point(trimmer, raw, first_rule(trimmer.loss, raw, trimmer.n), rounds=0).trim
    estimate, rule = refit(trimmer.loss, trim.moments, trim.rule)
    return Outcome(replace(trim, estimate=estimate, rule=rule), converged=True)


def losses_at(trimmer: Trimmer, estimate: Estimate) -> Sketch:
    """A sketch of all losses. If the last anchor was far away, the sample stands in for the rows."""
    assert trimmer.band is not None
    if sketch := trimmer.band.sketch(estimate):
        return sketch
    guide = trimmer.guide
    sketch = sketch_of(guide.losses(estimate).view(np.int64))
    return replace(sketch, count=sketch.count * max(1, round(trimmer.n / len(guide))))


def _collapsed(rule: Plausible, raw: Trim) -> bool:
    """In rounded data most residuals can be equal, and their scale zero, though the raw fit is not exact."""
    return rule.cutoff < EPSILON * raw.threshold.loss


def _above_ties(rule: Plausible, raw: Trim) -> Plausible:
    floor = ABOVE_TIES * raw.threshold.loss
    return replace(rule, cutoff=max(rule.cutoff, floor), floor=floor)
