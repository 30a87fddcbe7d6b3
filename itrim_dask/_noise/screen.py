"""Score rows by their strangest cell, and say what a cell should have held.

A cell is tested by its column's law and, where the other cells predict it, by its residual. A target is
also tested by its residual from the regression. Arrays of cells are (columns, rows), with the target last.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._kernels.block import Floats, Mask
from .law import Deviates, Law
from .relations import Relations
from .residuals import ResidualLaw

Cells = NDArray[Any]

# A failed relation counts for more if the cell is also far out in its own column, and for less if it is
# not: this much for each deviation from the neutral one, up to the last.
AGREEMENT, NEUTRAL, MOST_AGREEMENT = 0.35, 1.6, 3.5


@dataclass(frozen=True)
class TargetLaw:
    fitted: Law
    """Of the regression's predictions, by whose deviates the residuals' law varies."""
    residual: ResidualLaw


@dataclass(frozen=True)
class Screen:
    laws: tuple[Law, ...]
    atoms: Floats
    """For each column, a value that is right whatever the other cells say (often 0), or NaN."""
    ranges: Floats
    """Each column's least and greatest sound value in the sample. No expected value lies outside."""
    running: Mask
    """Columns that count up, as row numbers and dates do. Beyond their range, they predict nothing."""
    tests: Floats
    """How many tests each column amounts to, for Bonferroni's bound."""
    bonus: Floats
    """Added to each column's scores. The target has one, so that it gets half of the false alarms."""
    relations: Relations | None = None
    target: TargetLaw | None = None

    def cutoff(self, rate: float) -> float:
        """The score that a share `rate` of sound rows exceeds, at most."""
        low, high = 0.0, 50.0
        for _ in range(50):
            middle = (low + high) / 2
            alarms = 2 * self.tests @ special.ndtr(self.bonus - middle)
            low, high = (middle, high) if alarms > rate else (low, middle)
        return max(high, float(-special.ndtri(rate / 2)))

    def deviates(self, cells: Cells) -> Deviates:
        z = np.empty(cells.shape, np.float32)
        for at, law in enumerate(self.laws):
            z[at] = law(cells[at])
        return z

    def scores(self, cells: Cells, fitted: Floats | None = None) -> Floats:
        """Each row's score; NaN if it has no cell. `fitted` are the regression's predictions."""
        z = self.deviates(cells)
        scores = np.fmax.reduce(self.own_scores(z), axis=0)
        if self.relations:
            np.fmax(scores, np.fmax.reduce(self.relation_scores(cells, z)[0], axis=0), out=scores)
        if self.target and fitted is not None:
            np.fmax(scores, self.residual_scores(cells, fitted), out=scores)
        return scores.astype(np.float64)

    def own_scores(self, z: Deviates) -> Deviates:
        scores = np.abs(z)
        scores[-1] += np.float32(self.bonus[-1])
        return scores

    def relation_scores(self, cells: Cells, z: Deviates) -> tuple[Deviates, Deviates]:
        """For the tested columns: the scores, and the residuals' sizes in the Gaussian model."""
        assert self.relations
        tested = self.relations.columns[self.relations.tested]
        scores, sizes = self.relations.surprises(self._predictors(cells, z))
        scores += (self.bonus[tested] - self.relations.leniency)[:, None].astype(np.float32)
        scores += AGREEMENT * (np.minimum(np.abs(z[tested]), MOST_AGREEMENT) - NEUTRAL)
        for at in np.flatnonzero(~np.isnan(self.atoms[tested])):
            scores[at, cells[tested[at]] == self.atoms[tested[at]]] = np.nan
        return scores, sizes

    def _predictors(self, cells: Cells, z: Deviates) -> Deviates:
        if not self.running.any():
            return z
        return np.where(self.running[:, None] & (cells > self.ranges[:, 1:]), np.float32(np.nan), z)

    def residual_scores(self, cells: Cells, fitted: Floats) -> Deviates:
        assert self.target
        with np.errstate(all="ignore"):
            residuals = np.where(cells[-1] == self.atoms[-1], np.nan, cells[-1] - fitted)
        return np.abs(self.target.residual(residuals, self.target.fitted(fitted))) + np.float32(
            self.bonus[-1]
        )

    def expected(self, cells: Cells, fitted: Floats | None, faulty: Mask) -> Floats:
        """Return what the sound cells of its row predict for each `faulty` cell."""
        z = self._predictors(cells, np.where(faulty, np.float32(np.nan), self.deviates(cells)))
        expected = np.zeros(z.shape)
        if self.relations:
            expected[self.relations.columns] = self.relations.expected(z)
        for at in np.flatnonzero(faulty.any(axis=1)):
            typical = _typical(self.laws[at], self.atoms[at], expected[at, faulty[at]])
            expected[at, faulty[at]] = np.clip(typical, *self.ranges[at])
        if self.target and fitted is not None and self._fit_is_sharper():
            sound = ~faulty[:-1].any(axis=0) & np.isfinite(fitted)
            centre = self.target.residual.centre_at(self.target.fitted(fitted[sound]))
            expected[-1, sound] = fitted[sound] + centre
        return expected

    def _fit_is_sharper(self) -> bool:
        """Whether the regression predicts a typical target about as closely as the normal scores do."""
        assert self.target
        if not self.relations or len(self.laws) - 1 not in self.relations.columns:
            return True
        middle, law = len(self.target.residual.centre) // 2, self.target.residual
        spread = self.relations.precision[-1, -1] ** -0.5
        return bool(
            law.below[middle] + law.above[middle] < 1.2 * np.ptp(self.laws[-1].value([-spread, spread]))
        )


def _typical(law: Law, atom: float, deviates: Floats) -> Floats:
    """The values at these deviates. An atom stands for all deviates up to the next known value's."""
    values = np.interp(deviates, law.deviates, law.values)
    below, above = law.values[law.values < atom], law.values[law.values > atom]
    return (
        np.where((values > below[-1]) & (values < above[0]), atom, values)
        if len(below) and len(above)
        else values
    )
