"""The law of a residual whose centre and spread change with the prediction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels.block import Floats, Mask
from .._kernels.rows import scramble
from .law import Deviates, Law, learn_law
from .strays import (
    FEW_VALUES,
    SPLIT_GROWTH,
    core_scale,
    count_distinct,
    far_bounds,
    resolution,
    without_strays,
)
from .tail import COLUMN_TAIL, TailPrior

# A bin of predictions has at least this many rows. A target's noise varies more than that of normal scores.
BIN_ROWS, TARGET_BIN_ROWS, MOST_BINS = 400, 100, 12
# Each side's spread is taken at this quantile, and this share of its variance is that of all bins.
SPREAD_QUANTILE, POOLED_SHARE = 0.1, 0.25
# The places at which centre and spreads are tabulated.
PLACES = np.linspace(-2.5, 2.5, 21)
_STEP = float(PLACES[1] - PLACES[0])


@dataclass(frozen=True)
class ResidualLaw:
    """A residual's place is the normal deviate of its prediction. The arrays follow `PLACES`."""

    centre: Floats
    below: Floats
    above: Floats
    law: Law
    """Of the residuals once they are centred, and divided by the spread of their side."""

    def __call__(self, residuals: NDArray[Any], places: NDArray[Any]) -> Deviates:
        return self.law(_standardised(residuals, _index(places), self.centre, self.below, self.above))

    def centre_at(self, places: NDArray[Any]) -> Floats:
        return self.centre.take(_index(places), mode="clip")


def _index(places: NDArray[Any]) -> NDArray[np.intp]:
    with np.errstate(invalid="ignore"):
        return ((places - float(PLACES[0] - _STEP / 2)) / _STEP).astype(np.intp)


def _standardised(
    residuals: NDArray[Any], index: NDArray[np.intp], centre: Floats, below: Floats, above: Floats
) -> Floats:
    with np.errstate(all="ignore"):
        centred = residuals - centre.take(index, mode="clip")
        return centred / np.column_stack([below, above]).take(
            2 * np.clip(index, 0, len(centre) - 1) + (centred > 0)
        )


def learn_residual_law(
    residuals: Floats, places: Floats, least_spread: float, prior: TailPrior, bin_rows: int = BIN_ROWS
) -> ResidualLaw:
    """Learn from finite residuals. No spread is taken to be under `least_spread`."""
    tables = _by_place(residuals, places, least_spread, bin_rows)
    ordered = np.sort(_standardised(residuals, _index(places), *tables))
    ordered = ordered[np.isfinite(ordered)]
    # The residuals of an exact fit are all but equal, and the least spread is then their only scale.
    exact = max(tables[1].max(), tables[2].max()) <= least_spread or count_distinct(ordered) < 2
    return ResidualLaw(*tables, learn_law(ordered, prior, least_spread=float(exact)))


def learn_target_law(residuals: Floats, places: Floats, least_spread: float, target: Floats) -> ResidualLaw:
    """Learn from the residuals of a regression that lie before any valley. The `target` is sorted."""
    if count_distinct(target) < FEW_VALUES:  # the residuals of a rating have a valley at each step
        return learn_residual_law(residuals, places, least_spread, COLUMN_TAIL)
    step = resolution(target)
    order = np.lexsort((scramble(np.arange(len(places), dtype=np.uint64)), places))
    residuals, places = residuals[order], places[order]
    # A bad batch can have a range of predictions to itself, so it must go before each range gets a centre.
    ordered, below, above = without_strays(np.sort(residuals), any_origin=True)
    low, high = far_bounds(ordered, SPLIT_GROWTH, step)
    near = (residuals > max(low, below)) & (residuals < min(high, above))
    # Unlike the spread of a side, the scale of the core withstands a fifth of faults.
    bins = np.array_split(np.flatnonzero(near), np.clip(near.sum() // TARGET_BIN_ROWS, 1, 2 * MOST_BINS))
    at, centres = ([np.median(one[rows]) for rows in bins] for one in (places, residuals))
    centred = residuals - np.interp(places, at, centres)
    scales = np.interp(places, at, [max(core_scale(centred[rows]), step, least_spread) for rows in bins])
    z = centred / scales
    low, high = _fault_bounds(z, near, 1.0)
    sound = (z > low) & (z < high) & (residuals > below) & (residuals < above)
    law = learn_residual_law(residuals[sound], places[sound], least_spread, COLUMN_TAIL, TARGET_BIN_ROWS)
    z = _standardised(residuals, _index(places), law.centre, law.below, law.above)
    step /= min(np.median(law.below), np.median(law.above))
    return replace(law, law=law.law.with_strays(*_fault_bounds(z, near, step)))


def _fault_bounds(z: Floats, near: Mask, step: float) -> tuple[float, float]:
    """Return the valleys in residuals that are in the order of their predictions, if faults lie beyond.

    Faults lie among sound rows of like predictions. Far rows that lie side by side show where a line does not
    fit, unless most of them are not even `near` it.
    """

    def are_faults(far: Mask) -> bool:
        return bool(min((far[1:] & far[:-1]).sum(), (far & near).sum()) < far.sum() / 2)

    low, high = far_bounds(np.sort(z), step=step)
    return low if are_faults(z <= low) else -np.inf, high if are_faults(z >= high) else np.inf


def _by_place(
    residuals: Floats, places: Floats, least_spread: float, bin_rows: int
) -> tuple[Floats, Floats, Floats]:
    bins = np.array_split(np.argsort(places), np.clip(len(places) // bin_rows, 1, MOST_BINS))
    shares = [SPREAD_QUANTILE, 0.5, 1 - SPREAD_QUANTILE]
    quantiles = np.array([np.quantile(residuals[rows], shares) for rows in bins])
    own, pooled = np.diff(quantiles), np.diff(np.quantile(residuals, shares))
    spreads = np.hypot(np.sqrt(1 - POOLED_SHARE) * own, np.sqrt(POOLED_SHARE) * pooled)
    spreads = np.maximum(spreads / -special.ndtri(SPREAD_QUANTILE), least_spread)
    at = [places[rows[len(rows) // 2]] for rows in bins]
    centre, below, above = (np.interp(PLACES, at, column) for column in (quantiles[:, 1], *spreads.T))
    return centre, below, above
