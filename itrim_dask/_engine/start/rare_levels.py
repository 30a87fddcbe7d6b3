"""Keep the rare levels of categories in a fit.

A start that knows nothing of a level trims all its rows, and no round brings them back. Yet the
objective is always lower with them, as their coefficient is free. So each such coefficient is moved
to where most of its rows fit. The loss says which they are, through its `contrasts`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._kernels.block import Ints, Mask
from ..._kernels.contrasts import Contrasts
from ..._kernels.records import stored_as
from ..._kernels.rows import Rows, SortKey, join
from ..._losses.base import AnyLoss, Estimate
from ..held import HeldRows
from ..passes.running import RowPass, RunPass

# Rows that place a level's coefficient well. With fewer in the sample, a pass fetches more.
ENOUGH_ROWS = 16
ROWS_PER_PATTERN, MOST_ROWS = 64, 8000


def refit_lost_levels(
    loss: AnyLoss, estimate: Estimate, threshold: SortKey, rows: HeldRows, beyond: float
) -> Estimate:
    """Move `estimate` along each contrast most of whose rows are `beyond` times the threshold."""
    if contrasts := loss.contrasts(estimate, threshold, rows.at_most):
        members, fitted = _counts(contrasts, estimate, beyond * threshold.loss, rows)
        if lost := contrasts.take((members > 0) & (2 * fitted <= members)):
            drawn = ContrastPass(lost, MOST_ROWS).of_rows(rows.tiles())
            return loss.refit_contrasts(estimate, threshold, lost, drawn)
    return estimate


def refit_unsampled_levels(
    loss: AnyLoss,
    estimate: Estimate,
    threshold: SortKey,
    sample: HeldRows,
    varying: Mask,
    run: RunPass,
    capacity: int,
) -> Estimate:
    """Refit the levels of `estimate` that the sample hardly holds. It costs a pass if there are any.

    `varying` says which columns are not constant over all rows.
    """
    if contrasts := loss.contrasts(estimate, threshold, sample.at_most):
        rare = _counts(contrasts, estimate, threshold.loss, sample)[1] < ENOUGH_ROWS
        contrasts = contrasts.take(rare & contrasts.coef[varying].any(axis=0))
    if not contrasts:
        return estimate
    drawn = run(ContrastPass(contrasts, min(MOST_ROWS, max(capacity, 3 * len(contrasts)))))
    return loss.refit_contrasts(estimate, threshold, contrasts, drawn)


def _counts(contrasts: Contrasts, estimate: Estimate, limit: float, held: HeldRows) -> Ints:
    """Count, for each contrast, the rows for which it is not zero, and those with losses up to `limit`."""
    counts = np.zeros((2, len(contrasts)), dtype=np.int64)
    for rows in held.tiles():
        row, contrast, _ = contrasts.members(rows.x)
        within = (estimate.losses(rows.x, rows.y) <= limit)[row]
        counts += [np.bincount(which, minlength=len(contrasts)) for which in (contrast, contrast[within])]
    return counts


@stored_as("ContrastPass", "contrasts most")
@dataclass(frozen=True)
class ContrastPass(RowPass[Rows]):
    """Draws rows for which a contrast is not zero."""

    contrasts: Contrasts
    most: int

    def of_rows(self, tiles: Iterable[Rows]) -> Rows:
        return self.merge([self.merge([rows]) for rows in tiles])

    def merge(self, parts: list[Rows]) -> Rows:
        return self.contrasts.drawn(join(parts), ROWS_PER_PATTERN, self.most)
