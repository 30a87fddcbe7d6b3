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
from .._kernels.capped import best_steps
from .._kernels.linalg import EPSILON, square_norms
from .._kernels.pile import Pile
from .._kernels.regression import LeastSquares, Plane, RegressionLoss
from .._kernels.rows import Rank, Rows, join, scramble
from .reader import Reader, RowPass

# Rows that place a category's coefficient well. With fewer in the sample, a pass fetches more.
ENOUGH_ROWS = 16
ROWS_PER_PATTERN, MOST_ROWS = 64, 8000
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

    def drawn(self, rows: Rows, each: int, most: int) -> Rows:
        """At most `most` rows for which a contrast is not zero, with at most `each` of one pattern of signs.

        Patterns tell a tiny level from a larger one that shares its contrast. Hashes choose the rows, so
        drawing from the parts and then from their union gives the same rows as drawing from the whole.
        """
        signs = np.sign(self.values(rows.x)).astype(np.int64)
        members = np.flatnonzero(signs.any(axis=1))
        patterns = signs[members] @ scramble(np.arange(len(self))).view(np.int64)
        keys = scramble(rows.number[members])
        order = np.lexsort((keys, patterns))
        place = np.arange(len(order)) - np.searchsorted(patterns[order], patterns[order])
        fair = np.lexsort((keys[order], place))[: min(most, np.count_nonzero(place < each))]
        return rows.take(np.sort(members[order[fair]]))


def find_contrasts(loss: RegressionLoss, plane: Plane, threshold: Rank, pile: Pile) -> Contrasts:
    """Mostly constant columns, and combinations that few or no kept rows vary in."""
    rows = pile.spread(max(SCREEN_ROWS, 20 * loss.least_rows))
    few = rows.spread(255).x
    modes = np.partition(few, len(few) // 2, axis=0)[len(few) // 2]
    sparse = np.flatnonzero(2 * (few == modes).sum(axis=0) >= len(few))
    weights, offsets = np.eye(loss.width)[:, sparse], modes[sparse]

    kept = rows.take(threshold.covers(plane.losses(rows.x, rows.y), rows.number))
    solver = _solver(loss, plane, kept)
    if solver is None:
        return Contrasts(weights[:, :0], offsets[:0])
    constant = solver.constant
    if len(sparse) and len(kept) >= 20 * loss.least_rows:
        leverage = square_norms((kept.x - solver.mean)[:, solver.factor.independent] @ solver.factor.whiten)
        if (leverage > ALONE).any():
            solver = _solver(loss, plane, kept.take(leverage <= ALONE)) or solver
    null = solver.factor.null * np.ptp(kept.x, axis=0)[:, None]
    real = np.abs(null) > np.sqrt(EPSILON) * np.abs(null).max(axis=0, initial=0)
    null = np.where(real, solver.factor.null, 0.0)[:, real.sum(axis=0) > 1]
    levels = Contrasts(null, np.zeros(null.shape[1])).values(solver.mean[None])[0]
    contrasts = Contrasts(np.hstack([weights, null]), np.append(offsets, levels))
    return contrasts if loss.fit_intercept else _without_offsets(contrasts, constant)


def _without_offsets(contrasts: Contrasts, constant: Floats | None) -> Contrasts:
    """With no intercept, an offset must be made from the columns that give a constant, if any do."""
    if constant is None:
        return contrasts.take(contrasts.offsets == 0)
    made = np.outer(constant[:-1], contrasts.offsets)
    weights = contrasts.weights - made
    weights[np.abs(weights) <= np.sqrt(EPSILON) * np.abs(made)] = 0
    return Contrasts(weights, 0 * contrasts.offsets).take(np.count_nonzero(weights, axis=0) > 0)


def _solver(loss: RegressionLoss, plane: Plane, rows: Rows) -> LeastSquares | None:
    if not len(rows):
        return None
    with np.errstate(all="ignore"):
        moments = loss.moments(rows, loss.frame(rows, plane))
    return LeastSquares(moments, loss.fit_intercept) if moments.finite else None


def rescue(loss: RegressionLoss, plane: Plane, threshold: Rank, pile: Pile) -> Plane:
    """`plane`, moved along the contrasts of whose rows it trims most. The same object if there are none."""
    contrasts = find_contrasts(loss, plane, threshold, pile)
    if not len(contrasts):
        return plane
    members, fitted = _census(contrasts, plane, threshold, pile)
    lost = contrasts.take((members > 0) & (2 * fitted <= members))
    if not len(lost):
        return plane
    rows = ContrastPass(lost, MOST_ROWS).of_rows(pile.tiles_of(np.ones(len(pile), dtype=bool)))
    return _moved(plane, threshold, rows, lost)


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
    contrasts = find_contrasts(loss, plane, threshold, sample)
    contrasts = contrasts.take(np.count_nonzero(contrasts.weights[varying], axis=0) > 0)
    if len(contrasts):
        contrasts = contrasts.take(_census(contrasts, plane, threshold, sample)[1] < ENOUGH_ROWS)
    if not len(contrasts):
        return plane
    rows = reader.run(ContrastPass(contrasts, min(MOST_ROWS, max(capacity, 3 * len(contrasts)))))
    return _moved(plane, threshold, rows, contrasts)


def _census(contrasts: Contrasts, plane: Plane, threshold: Rank, pile: Pile) -> tuple[Ints, Ints]:
    """For each contrast, the rows for which it is not zero, and how many of them are within the threshold."""
    members, fitted = np.zeros((2, len(contrasts)), dtype=np.int64)
    for rows in pile.tiles_of(np.ones(len(pile), dtype=bool)):
        nonzero = contrasts.values(rows.x) != 0
        members += nonzero.sum(axis=0)
        fitted += nonzero[plane.losses(rows.x, rows.y) <= threshold.loss].sum(axis=0)
    return members, fitted


def _moved(plane: Plane, threshold: Rank, rows: Rows, contrasts: Contrasts) -> Plane:
    cap = max(threshold.loss, (plane.slack or 0) ** 2)
    with np.errstate(all="ignore"):
        steps = best_steps(contrasts.values(rows.x), plane.residuals(rows.x, rows.target), cap)
    if not steps.any():
        return plane
    return Plane(plane.coef + contrasts.weights @ steps, plane.intercept - float(contrasts.offsets @ steps))


@dataclass(frozen=True)
class ContrastPass(RowPass[Rows]):
    """Draws rows for which a contrast is not zero."""

    contrasts: Contrasts
    most: int

    def of_rows(self, tiles: Iterable[Rows]) -> Rows:
        return self.merge([self.merge([rows]) for rows in tiles])

    def merge(self, parts: list[Rows]) -> Rows:
        return self.contrasts.drawn(join(parts), ROWS_PER_PATTERN, self.most)
