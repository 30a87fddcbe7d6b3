"""Refit on every row that the raw fit finds plausible.

A scale taken from the h kept rows alone assumes that the trimmed rows are the clean ones' tail. With
real outliers among them it is far too high. So the cutoff, the refit and the scale of the rows
inside the cutoff are iterated together to a fixed point, on the same bands as the trimming.
"""

from dataclasses import replace

from .._kernels.calibration import PLAUSIBLE, chi2_quantile, trimmed_consistency
from .._kernels.linalg import EPSILON
from .._kernels.loss import AnyLoss
from .._kernels.regression import LeastSquares, RegressionLoss
from .._kernels.sketch import Sketch
from .band import Trim
from .rounds import Outcome, settle
from .rules import Plausible
from .trimmer import Trimmer

# If the scale collapses onto ties, the cutoff is held at this multiple of the raw threshold.
ABOVE_TIES = 2.0
MOST_ROUNDS = 200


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
    overfit = (h / max(h - max(unknowns, dimensions), 1)) ** factor
    quantile = max(chi2_quantile(dimensions, PLAUSIBLE) * overfit, rule.quantile(h))
    return replace(rule, cutoff=quantile * variance)


def settled_rule(rule: Plausible, raw: Trim, sketch: Sketch) -> Plausible:
    """`rule` iterated on the raw fit's losses, without refitting."""
    losses, counts = sketch.as_losses()
    settled = rule.settled(losses, counts)
    if _collapsed(settled, raw):
        return _above_ties(rule, raw).settled(losses, counts)
    return settled


def reweight(trimmer: Trimmer, raw: Trim, rule: Plausible, error: float) -> Outcome:
    """`error` is the raw estimate's sampling error, in the unit of `Loss.sampling_error`."""
    typical, most = trimmer.loss.sampling_error()
    aim = replace(trimmer.aim(raw.estimate, rule, None), typical=typical * error, most=most * error)
    outcome = settle(trimmer, raw.estimate, rule, aim, MOST_ROUNDS, lambda trim: None)
    final = outcome.trim
    assert isinstance(final.rule, Plausible)
    lost_rank = final.estimate.rank < raw.estimate.rank
    if not rule.floor and (lost_rank or _collapsed(final.rule, raw)):
        return reweight(trimmer, raw, _above_ties(rule, raw), error)
    return outcome


def _collapsed(rule: Plausible, raw: Trim) -> bool:
    """In rounded data most residuals can be equal, and their scale zero, though the raw fit is not exact."""
    return rule.cutoff < EPSILON * raw.threshold.loss


def _above_ties(rule: Plausible, raw: Trim) -> Plausible:
    floor = ABOVE_TIES * raw.threshold.loss
    return replace(rule, cutoff=max(rule.cutoff, floor), floor=floor)
