"""The law of a residual whose centre and spread change with the prediction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels.block import Floats
from .law import Deviates, Law, learn_law
from .strays import count_distinct, without_strays
from .tail import COLUMN_TAIL, TailPrior

BIN_ROWS, MOST_BINS = 400, 12
# Each side's spread is taken at this quantile, and this share of its variance is that of all bins.
SPREAD_QUANTILE, POOLED_SHARE = 0.1, 0.25
# The levels at which centre and spreads are tabulated.
LEVELS = np.linspace(-2.5, 2.5, 21)
_STEP = float(LEVELS[1] - LEVELS[0])


@dataclass(frozen=True)
class ResidualLaw:
    """A residual's level is the normal deviate of its prediction. The arrays follow `LEVELS`."""

    centre: Floats
    below: Floats
    above: Floats
    law: Law
    """Of the residuals once they are centred, and divided by the spread of their side."""

    def __call__(self, residuals: NDArray[Any], levels: NDArray[Any]) -> Deviates:
        return self.law(_standardised(residuals, _index(levels), self.centre, self.below, self.above))

    def centre_at(self, levels: NDArray[Any]) -> Floats:
        return self.centre.take(_index(levels), mode="clip")


def _index(levels: NDArray[Any]) -> NDArray[np.intp]:
    with np.errstate(invalid="ignore"):
        return ((levels - float(LEVELS[0] - _STEP / 2)) / _STEP).astype(np.intp)


def _standardised(
    residuals: NDArray[Any], index: NDArray[np.intp], centre: Floats, below: Floats, above: Floats
) -> Floats:
    with np.errstate(all="ignore"):
        centred = residuals - centre.take(index, mode="clip")
        return centred / np.column_stack([below, above]).take(
            2 * np.clip(index, 0, len(centre) - 1) + (centred > 0)
        )


def learn_residual_law(
    residuals: Floats, levels: Floats, least_spread: float, prior: TailPrior
) -> ResidualLaw:
    """From finite residuals. No spread is taken to be under `least_spread`."""
    sound = np.ones(len(residuals), dtype=bool)
    if prior is COLUMN_TAIL:
        _, low, high = without_strays(np.sort(residuals), any_origin=True)
        sound = (residuals > low) & (residuals < high)
    tables = _by_level(residuals[sound], levels[sound], least_spread)
    ordered = np.sort(_standardised(residuals[sound], _index(levels[sound]), *tables))
    ordered = ordered[np.isfinite(ordered)]
    # The residuals of an exact fit are all but equal, and the least spread is then their only scale.
    exact = max(tables[1].max(), tables[2].max()) <= least_spread or count_distinct(ordered) < 2
    return ResidualLaw(*tables, learn_law(ordered, prior, least_spread=float(exact)))


def _by_level(residuals: Floats, levels: Floats, least_spread: float) -> tuple[Floats, Floats, Floats]:
    bins = np.array_split(np.argsort(levels), np.clip(len(levels) // BIN_ROWS, 1, MOST_BINS))
    shares = [SPREAD_QUANTILE, 0.5, 1 - SPREAD_QUANTILE]
    quantiles = np.array([np.quantile(residuals[rows], shares) for rows in bins])
    own, pooled = np.diff(quantiles), np.diff(np.quantile(residuals, shares))
    spreads = np.hypot(np.sqrt(1 - POOLED_SHARE) * own, np.sqrt(POOLED_SHARE) * pooled)
    spreads = np.maximum(spreads / -special.ndtri(SPREAD_QUANTILE), least_spread)
    at = [levels[rows[len(rows) // 2]] for rows in bins]
    centre, below, above = (np.interp(LEVELS, at, column) for column in (quantiles[:, 1], *spreads.T))
    return centre, below, above
