"""Judge each cell by what the other cells of its row predict, all as normal scores.

This follows DetectDeviatingCells (Rousseeuw and Van den Bossche, 2018). Arrays are (columns, rows).
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.block import Floats, Ints, Mask
from .conditional import conditional, fill_gaps, greatest_effect
from .law import Deviates
from .residuals import ResidualLaw, learn_residual_law
from .tail import RELATION_TAIL

LEAST_ROWS, ROWS_PER_COLUMN, MOST_COLUMNS = 50, 5, 100
COVARIANCE_ROWS, COVARIANCE_VALUES, TRIMMING_ROUNDS = 8000, 150_000, 5
# In each round, the worst cell of at most this share of the rows is trimmed, if it is this far off.
TRIMMED_SHARE, TRIMMED_RESIDUAL = 0.12, 3.5
# Added to each variance, as a share. It keeps exact relations invertible, and rounding unsuspicious.
RIDGE = 0.002
# A column is tested if the others explain this much of it, and takes part if it has such a correlation.
LEAST_EXPLAINED, LEAST_CORRELATION = 0.1, 0.05
# A cell beyond this is judged by its own law, and says no more of the others than one at this deviate.
MOST_DEVIATE = 4.0
# No learned spread of residuals is under this many deviations of the Gaussian model.
LEAST_SPREAD = 0.15
# Normal scores in the tails rest on fitted laws, which differ even between x and log x. So a residual may
# be this share of how far its cell and its prediction both lie beyond this deviate.
TAIL_SLACK, TAIL_START = 0.4, 0.8
# Nor is a relation known to hold out there. What a predictor lies beyond this deviate counts against no other
# cell, so the first warm day of a year does not contradict its humidity.
FAR_PREDICTOR = 2.0
MOST_STEP = 0.5


@dataclass(frozen=True)
class Relations:
    columns: Ints
    """The cells that take part."""
    mean: Floats
    precision: Floats
    tested: Ints
    """Positions in `columns`."""
    laws: tuple[ResidualLaw, ...]
    """One for each tested column."""
    steps: Floats
    """The distance between each one's neighbouring values. A count that is off by one is no fault."""
    leniency: Floats
    """Taken off each one's scores, where relations fail in too many rows to be believed."""
    doubts_tails: bool = True
    """Whether `FAR_PREDICTOR` applies. It does not in the models of release 0.2."""

    def _centred(self, z: Deviates) -> Deviates:
        return np.clip(z[self.columns], -MOST_DEVIATE, MOST_DEVIATE) - self.mean[:, None].astype(np.float32)

    def surprises(self, z: Deviates) -> tuple[Deviates, Deviates]:
        """For the tested columns: the size of each residual by its learned law, and by the Gaussian model."""
        centred = self._centred(z)
        residuals, expected = conditional(centred, self.precision, self.tested)
        sizes, surprises = np.abs(residuals), np.empty_like(residuals)
        least = self.steps[:, None].astype(np.float32)
        if self.doubts_tails:
            far = np.nan_to_num(np.maximum(np.abs(centred) - FAR_PREDICTOR, 0))
            least = np.maximum(least, greatest_effect(far, self.precision, self.tested))
        for at, law in enumerate(self.laws):
            cell, predicted = centred[self.tested[at]], expected[at]
            both_out = np.minimum(np.abs(cell), np.abs(predicted)) - TAIL_START
            slack = np.maximum(TAIL_SLACK * both_out, least[at])
            # The Gaussian model caps the surprise: only it knows when a row lacks its best predictor.
            most = sizes[at] * np.maximum(1 - slack / np.maximum(np.abs(cell - predicted), 1e-6), 0)
            surprises[at] = np.minimum(np.abs(law(residuals[at], predicted)), most)
        return surprises, sizes

    def expected(self, z: Deviates) -> Floats:
        """The deviate that the rest of its row predicts for each cell of `columns`."""
        everything = np.arange(len(self.columns))
        return conditional(self._centred(z), self.precision, everything)[1] + self.mean[:, None]


def learn_relations(z: Deviates, testable: Mask) -> Relations | None:
    """From normal scores, with NaN for a cell that is to play no part. None if no column can be tested.

    `testable` marks the cells whose residuals will be judged.
    """
    z = np.where(np.abs(z) > MOST_DEVIATE, np.float32(np.nan), z)
    few = z[:, :: max(1, z.shape[1] // COVARIANCE_ROWS)]
    columns = _related_columns(few)
    if len(columns) < 2:
        return None
    few = few[columns, :: max(1, round(few.shape[1] * len(columns) / COVARIANCE_VALUES))]
    mean, covariance = _trimmed_covariance(few.astype(np.float64))
    precision = np.linalg.inv(covariance).astype(np.float64)
    explained = 1 - 1 / (np.diag(precision) * np.diag(covariance))
    testable = testable[columns] & ~np.isnan(z[columns])
    by_chance = len(columns) / few.shape[1]
    tested = np.flatnonzero((explained > LEAST_EXPLAINED + by_chance) & (testable.sum(axis=1) > LEAST_ROWS))
    if not len(tested):
        return None
    residuals, expected = conditional(z[columns] - mean[:, None].astype(np.float32), precision, tested)
    laws = [
        learn_residual_law(residual[rows].astype(np.float64), predicted[rows], LEAST_SPREAD, RELATION_TAIL)
        for residual, predicted, rows in zip(residuals, expected, testable[tested], strict=True)
    ]
    steps = np.array([_step(row) for row in few[tested]])
    return Relations(columns, mean, precision, tested, tuple(laws), steps, np.zeros(len(tested)))


def _step(z: Deviates) -> float:
    return min(MOST_STEP, 2 / max(len(np.unique(z[np.abs(z) <= 1])), 1))


def _moments(z: Floats | Deviates) -> tuple[Floats, Floats]:
    """Mean and covariance with gaps at the mean, but each variance of the cells that are there."""
    counts = np.maximum((~np.isnan(z)).sum(axis=1), 1)
    mean = np.nansum(z, axis=1, dtype=np.float64) / counts
    centred = np.nan_to_num(z - mean[:, None])
    products = centred @ centred.T
    covariance = products / z.shape[1]
    np.fill_diagonal(covariance, np.diag(products) / counts)
    return mean, covariance


def _related_columns(z: Deviates) -> Ints:
    """The columns that correlate with another, and of too many those that do so most."""
    usable = np.flatnonzero((~np.isnan(z)).sum(axis=1) > LEAST_ROWS)
    usable = usable[np.nanvar(z[usable], axis=1) > 1e-6]
    scores = z[usable] - np.nanmean(z[usable], axis=1, dtype=np.float64, keepdims=True)
    scores = np.nan_to_num(scores / np.nanstd(scores, axis=1, keepdims=True))
    strongest = np.zeros(len(usable))
    for at in range(0, len(usable), MOST_COLUMNS):  # all pairs at once would not fit in memory
        correlation = np.abs(scores[at : at + MOST_COLUMNS] @ scores.T) / z.shape[1]
        np.fill_diagonal(correlation[:, at:], 0)
        strongest[at : at + MOST_COLUMNS] = correlation.max(axis=1)
    order = np.argsort(-strongest, kind="stable")[: min(MOST_COLUMNS, z.shape[1] // ROWS_PER_COLUMN)]
    return np.sort(usable[order[strongest[order] > LEAST_CORRELATION]])


def _trimmed_covariance(z: Floats) -> tuple[Floats, Floats]:
    """Iterative trimming of cells: treat the worst ones as gaps, refit by a step of EM, and repeat.

    Trimming whole rows, as `TrimmedCovariance` does, would need complete rows, and would trim every rare
    value of a discrete column.
    """
    mean, covariance = _moments(z)
    ridge, everything = np.diag(RIDGE * np.maximum(np.diag(covariance), 0.05)), np.arange(len(z))
    for _ in range(TRIMMING_ROUNDS):
        precision, centred = np.linalg.inv(covariance + ridge), z - mean[:, None]
        sizes = np.nan_to_num(np.abs(conditional(centred, precision, everything)[0]))
        worst = sizes.max(axis=0)
        rows = np.flatnonzero(worst > max(TRIMMED_RESIDUAL, np.quantile(worst, 1 - TRIMMED_SHARE)))
        centred[sizes[:, rows].argmax(axis=0), rows] = np.nan
        filled, _, doubt = fill_gaps(centred, precision)
        shift = filled.mean(axis=1)
        mean, covariance = mean + shift, (filled @ filled.T + doubt) / z.shape[1] - np.outer(shift, shift)
    return mean, covariance + ridge
