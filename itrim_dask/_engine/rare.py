"""Keep rare categories in a regression.

A start that knows nothing of a category trims all its rows, and no round brings them back. Yet the
objective is always lower with them, as their coefficient is free. So each such coefficient is moved
to where most of its rows fit. A *contrast* generalises an indicator column: it is a linear function
of the features that is zero for most rows, so it also covers a rare baseline level.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._kernels.block import Floats, Ints, Mask
from .._kernels.linalg import EPSILON, square_norms
from .._kernels.pile import Pile
from .._kernels.regression import LeastSquares, Plane, RegressionLoss
from .._kernels.rows import Rank, Rows, join, scramble
from .reader import Pass, Reader

# Rows that place a category's coefficient well. With fewer in the sample, a pass fetches more.
ENOUGH_ROWS = 16
CANDIDATES = 64
MOST_MEMBERS = 2000
# A row with this leverage among many determines a direction almost alone.
ALONE = 0.2
SCREEN_ROWS = 5000
# A contrast is zero when it is below this share of its terms.
ZERO = 1e-9


@dataclass(frozen=True)
class Contrasts:
    weights: Floats
    """(features, contrasts)"""
    offsets: Floats

    def __len__(self) -> int:
        return len(self.offsets)

    def take(self, which: Mask) -> "Contrasts":
        return Contrasts(self.weights[:, which], self.offsets[which])

    def values(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = x @ self.weights - self.offsets
            terms = np.abs(x) @ np.abs(self.weights) + np.abs(self.offsets)
            return np.where(np.abs(values) > ZERO * terms, values, 0.0)

    def members(self, pile: Pile, most: int) -> list[Ints]:
        """For each contrast, where it is not zero: at most `most` rows, drawn by a hash of their numbers."""
        if not len(self) or not len(pile):
            return [np.arange(0)] * len(self)
        nonzero = np.vstack([self.values(rows.x) != 0 for rows in pile.tiles_of(np.ones(len(pile), bool))])
        keys = scramble(pile.number)
        return [np.sort(which[np.argsort(keys[which])[:most]]) for which in map(np.flatnonzero, nonzero.T)]


def find_contrasts(
    loss: RegressionLoss, plane: Plane, threshold: Rank, pile: Pile
) -> tuple[Contrasts, Floats | None]:
    """Mostly constant columns, and combinations that few or no kept rows vary in.

    Also gives the coefficients that make a constant, without which an offset cannot be fitted.
    """
    rows = pile.spread(max(SCREEN_ROWS, 20 * loss.least_rows))
    few = rows.spread(255).x
    modes = np.partition(few, len(few) // 2, axis=0)[len(few) // 2]
    sparse = np.flatnonzero(2 * (few == modes).sum(axis=0) >= len(few))
    weights, offsets = np.eye(loss.width)[:, sparse], modes[sparse]

    kept = rows.take(threshold.covers(plane.losses(rows.x, rows.y), rows.number))
    solver = _solver(loss, plane, kept)
    if solver is None:
        return Contrasts(weights[:, :0], offsets[:0]), None
    constant = solver.constant
    if len(sparse) and len(kept) >= 20 * loss.least_rows:
        leverage = square_norms((kept.x - solver.mean)[:, solver.factor.independent] @ solver.factor.whiten)
        if (leverage > ALONE).any():
            solver = _solver(loss, plane, kept.take(leverage <= ALONE)) or solver
    null = solver.factor.null * np.ptp(kept.x, axis=0)[:, None]
    real = np.abs(null) > np.sqrt(EPSILON) * np.abs(null).max(axis=0, initial=0)
    null = np.where(real, solver.factor.null, 0.0)[:, real.sum(axis=0) > 1]
    contrasts = Contrasts(np.hstack([weights, null]), np.append(offsets, solver.mean @ null))
    if constant is None:
        contrasts = contrasts.take(contrasts.values(np.zeros((1, loss.width)))[0] == 0)
    return contrasts, constant


def _solver(loss: RegressionLoss, plane: Plane, rows: Rows) -> LeastSquares | None:
    if not len(rows):
        return None
    with np.errstate(all="ignore"):
        moments = loss.moments(rows, loss.frame(rows, plane))
    return LeastSquares(moments, loss.fit_intercept) if moments.finite else None


def rescue(loss: RegressionLoss, plane: Plane, threshold: Rank, pile: Pile) -> Plane:
    """`plane`, moved along each contrast of whose rows it trims most. The same object if there is none."""
    return _rescue(plane, threshold, pile, *find_contrasts(loss, plane, threshold, pile))


def _rescue(
    plane: Plane, threshold: Rank, pile: Pile, contrasts: Contrasts, constant: Floats | None
) -> Plane:
    cap = max(threshold.loss, (plane.slack or 0) ** 2)
    for index, which in enumerate(contrasts.members(pile, MOST_MEMBERS)):
        one, category = contrasts.take(np.arange(len(contrasts)) == index), pile.take(which)
        with np.errstate(all="ignore"):
            residuals = plane.residuals(category.x, category.target)
            step = _best_step(residuals, one.values(category.x)[:, 0], cap) if len(which) else 0.0
        if step:
            vector = plane.vector + step * np.append(one.weights[:, 0], 0.0)
            if constant is not None:
                vector -= step * one.offsets[0] * constant
            plane = Plane(vector[:-1], float(vector[-1]))
    return plane


def _best_step(residuals: Floats, values: Floats, threshold: float) -> float:
    """The multiple of `values` that best fits `residuals`, with each loss capped at the threshold."""
    fitted = residuals**2 <= threshold
    if 2 * np.count_nonzero(fitted) > len(fitted):
        return 0.0
    ratios = np.sort(residuals / values)
    steps = np.append(0.0, ratios[np.linspace(0, len(ratios) - 1, min(CANDIDATES, len(ratios))).astype(int)])
    losses = np.nan_to_num((residuals - steps[:, None] * values) ** 2, nan=np.inf)
    costs = np.minimum(losses, threshold).sum(axis=1) if threshold else (losses > 0).sum(axis=1)
    # Among equally good steps, as for rows too far apart to agree, take the median one.
    best = np.flatnonzero(costs <= costs.min() * (1 + ZERO))
    return 0.0 if best[0] == 0 else float(steps[best[(len(best) - 1) // 2]])


@dataclass(frozen=True)
class ContrastPass(Pass[Rows]):
    """Draws up to `each` rows from those for which each contrast is not zero."""

    contrasts: Contrasts
    each: int

    def _drawn(self, rows: Rows) -> Rows:
        return rows.take(np.unique(np.concatenate(self.contrasts.members(Pile([rows]), self.each))))

    def of_rows(self, tiles: Iterable[Rows]) -> Rows:
        return self.merge([self._drawn(rows) for rows in tiles])

    def merge(self, parts: list[Rows]) -> Rows:
        return self._drawn(join(parts))


def rescue_unsampled(
    loss: RegressionLoss,
    plane: Plane,
    threshold: Rank,
    sample: Pile,
    varying: Mask,
    reader: Reader,
    capacity: int,
) -> Plane:
    """`rescue` for the categories that the sample hardly holds. It costs a pass if there are any.

    `varying` says which columns are not constant over all rows.
    """
    contrasts, constant = find_contrasts(loss, plane, threshold, sample)
    contrasts = contrasts.take(np.count_nonzero(contrasts.weights[varying], axis=0) > 0)
    counts = np.array([len(which) for which in contrasts.members(sample, ENOUGH_ROWS)])
    contrasts = contrasts.take(counts < ENOUGH_ROWS)
    if not len(contrasts):
        return plane
    drawn = reader.run(ContrastPass(contrasts, int(np.clip(capacity // len(contrasts), 3, CANDIDATES))))
    return _rescue(plane, threshold, Pile([drawn]), contrasts, constant)
