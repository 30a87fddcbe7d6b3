"""Acceleration for an estimate that must move further than a band can prove: a Newton step."""

import numpy as np

from ..._kernels.rows import SortKey, join
from ..._losses.base import Estimate
from ..rules import Rule
from ..trimmer import Trim, refit
from .proof import Band

MOST_ROUNDS = 40


def needs_newton_step(band: Band, trim: Trim | None) -> bool:
    """Whether the band has thinned rows, and they show that rows outside its core have changed sides."""
    if band.thinned is None or trim is None:
        return band.thinned is not None
    rows, before = band.thinned.rows, band.thinned.losses
    now = trim.threshold.covers(trim.estimate.losses(rows.x, rows.y), rows.number)
    return bool((now != band.window.guess.covers(before, rows.number)).any())


def newton_step(band: Band, estimate: Estimate, rule: Rule) -> tuple[Estimate, Rule, SortKey] | None:
    """Where rounds on all rows would end, if each thinned row stands for those that were left out.

    The moments at the anchor are exact, and only their change is estimated, with Horvitz and Thompson's
    weights. So this is a Newton step whose Hessian comes from the band, for any loss.
    """
    loss, thinned, frame = band.loss, band.thinned, band.outside.moments.frame
    assert thinned is not None
    rows = join([*band.core.pieces, thinned.rows])
    stands_for = np.append(np.ones(len(band.core)), thinned.gaps / band.margin)
    was_kept = band.window.guess.covers(thinned.losses, thinned.rows.number)
    # The rows that a kept one stands for are in the unheld sums already, and must not count twice.
    twice = thinned.gaps[was_kept] / band.margin - 1
    base = band.unheld.moments.plus(loss.moments(thinned.rows.take(was_kept), frame, -twice))
    already, previous, rank = band.unheld.moments.count - twice.sum(), np.empty(0, dtype=bool), estimate.rank
    for _ in range(MOST_ROUNDS):
        losses = estimate.losses(rows.x, rows.y)
        threshold = rule.weighted_threshold(losses, rows.number, stands_for, already)
        kept = threshold.covers(losses, rows.number)
        if np.array_equal(kept, previous):
            break
        moments, previous = base.plus(loss.moments(rows.take(kept), frame, stands_for[kept])), kept
        count = already + stands_for[kept].sum()
        if not moments.finite or count < loss.least_rows:
            return None
        estimate, rule = refit(loss, moments, rule, count)
        if estimate.rank < rank:  # the negative weights made it singular, and not the rows
            return None
    return estimate, rule, threshold
