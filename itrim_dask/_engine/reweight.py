"""Refit on every row that the raw fit finds plausible.

A scale taken from the h kept rows alone assumes that the trimmed rows are the clean ones' tail. With
real outliers among them it is far too high. So the cutoff, the refit and the scale of the rows
inside the cutoff are iterated together to a fixed point. On skewed or curved data that can shrink
onto a small cluster, and then the classical single step stands instead.
"""

from dataclasses import replace

from .._kernels.calibration import PLAUSIBLE, chi2_quantile, distance_quantile, trimmed_consistency
from .._kernels.linalg import EPSILON
from .._kernels.sketch import Sketch
from .._losses.base import AnyLoss
from .rules import Plausible
from .trimmer import Outcome, Trim, Trimmer, refit

# If the scale collapses onto ties, the cutoff is held at this multiple of the raw threshold.
ABOVE_TIES = 2.0
# Simulations bear out the rule for overfitting down to alpha = 0.5, where its exponent is 7.
MOST_OVERFIT = 7.0
MOST_ROUNDS = 200


def reweight(trimmer: Trimmer, raw: Trim) -> Outcome:
    """Return the reweighted fit after `raw`."""
    loss, rule = trimmer.loss, trimmer.reweighting_rule(raw)
    outcome = trimmer.converge(raw.estimate, rule, MOST_ROUNDS)
    final, floored = outcome.trim, _above_ties(rule, raw)
    assert isinstance(final.rule, Plausible)
    lost_rank = final.estimate.rank < raw.estimate.rank
    if floored.floor > rule.floor and (lost_rank or _collapsed(final.rule, raw)):
        return trimmer.converge(raw.estimate, floored, MOST_ROUNDS)
    if final.count < raw.count:
        variance = final.rule.variance(final.count, loss.total(final.moments, final.estimate))
        if final.rule.ran_away(*trimmer.sketch(final.estimate).as_losses(), variance, raw.count / trimmer.n):
            trim = trimmer.converge(raw.estimate, first_rule(loss, raw, trimmer.n), rounds=0).trim
            estimate, after = refit(loss, trim.moments, trim.rule, trim.count)
            return Outcome(replace(trim, estimate=estimate, rule=after), converged=True)
    return outcome


def first_rule(loss: AnyLoss, raw: Trim, n: int) -> Plausible:
    """Return the cutoff that the raw fit of `n` rows implies."""
    dimensions, unknowns = loss.freedom(raw.moments, raw.estimate)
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


def iterated_rule(loss: AnyLoss, raw: Trim, n: int, sketch: Sketch) -> Plausible:
    """Iterate `first_rule` on a sketch of the raw fit's losses, without refitting."""
    rule, (losses, counts) = first_rule(loss, raw, n), sketch.as_losses()
    iterated = rule.iterated(losses, counts)
    return _above_ties(rule, raw).iterated(losses, counts) if _collapsed(iterated, raw) else iterated


def _collapsed(rule: Plausible, raw: Trim) -> bool:
    """Whether the scale is zero though the raw fit is not exact, as when rounded residuals are equal."""
    return rule.cutoff < EPSILON * raw.threshold.loss


def _above_ties(rule: Plausible, raw: Trim) -> Plausible:
    floor = ABOVE_TIES * raw.threshold.loss
    return replace(rule, cutoff=max(rule.cutoff, floor), floor=floor)
