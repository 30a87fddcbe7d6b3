"""Contrasts, and the small regression that places their coefficients while the rest of a fit stands still.

A contrast generalises an indicator column: it is a linear function of the features that is zero for most
rows, so it also covers a rare baseline level. The regression caps each squared residual at a threshold.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from .block import Floats, Ints, Mask
from .coded import NUMERIC, Coded, Features, absolute
from .linalg import EPSILON, RIDGE, times
from .records import stored_as
from .rows import Rows, scramble

CANDIDATES = 64
# Random minimal subsets are tried for up to this many columns, as for a category with slopes of its own.
FEW_COLUMNS = 6
ABSOLUTE_STEPS, POLISH_STEPS = 20, 3
# Costs within this share of each other are equal.
EQUAL = 1e-9
# Larger values cannot be squared and summed, and are outliers anyway.
HUGE = 1e140
# A contrast is zero when it is below this share of its terms.
ZERO = 1e-9
VALUES_AT_ONCE = 2**20


@stored_as("Contrasts", "weights offsets")
@dataclass(frozen=True)
class Contrasts:
    coef: Floats
    """(features, contrasts). For single columns it holds bytes, since there may be thousands of them."""
    offsets: Floats

    @classmethod
    def of_columns(cls, width: int, columns: Ints, offsets: Floats) -> "Contrasts":
        coef = np.zeros((len(columns), width), np.int8)
        coef[np.arange(len(columns)), columns] = 1
        return cls(cast(Floats, coef.T), offsets)

    @cached_property
    def _single(self) -> tuple[Ints, Mask]:
        """Each contrast's first column, and whether the contrast is just a multiple of that."""
        used = self.coef != 0
        return used.argmax(axis=0), (used.sum(axis=0, dtype=np.int16) == 1) & (self.offsets == 0)

    def __len__(self) -> int:
        return len(self.offsets)

    def take(self, which: Mask) -> "Contrasts":
        return Contrasts(self.coef[:, which].astype(np.float64), self.offsets[which])

    def values(self, x: Features) -> Floats:
        with np.errstate(all="ignore"):
            values = times(x, self.coef) - self.offsets
            terms = times(absolute(x), np.abs(self.coef)) + np.abs(self.offsets)
            return np.where(np.abs(values) > ZERO * terms, values, 0.0)

    def members(self, x: Features) -> tuple[Ints, Ints, Ints]:
        """Return the row, the contrast and the sign of each value that is not zero."""
        found, rest = [], np.ones(len(self), dtype=bool)
        if isinstance(x, Coded) and len(self):  # a single indicator's rows are found by their code
            columns, single = self._single
            indicators = np.flatnonzero(single & (x.owner[columns] != NUMERIC))
            contrast_of = np.full(len(x.owner) + 1, -1)
            contrast_of[columns[indicators]] = indicators
            rest[contrast_of[contrast_of >= 0]] = False
            cells = contrast_of[x.codes.reshape(-1)]
            at = np.flatnonzero(cells >= 0)
            signs = np.sign(self.coef[columns, np.arange(len(self))])
            found.append((at // x.codes.shape[1], cells[at], signs[cells[at]]))
        others = self.take(rest)
        step = VALUES_AT_ONCE // max(1, len(others))
        for start in range(0, max(1, len(x) * bool(others)), step):
            values = others.values(x[start : start + step * bool(others)])
            row, which = np.nonzero(values)
            found.append((start + row, np.flatnonzero(rest)[which], np.sign(values[row, which])))
        rows, contrasts, signs = map(np.concatenate, zip(*found, strict=True))
        return rows, contrasts, signs.astype(np.int64)

    def drawn(self, rows: Rows, each: int, most: int) -> Rows:
        """Draw at most `most` rows for which a contrast is not zero, and `each` for a pattern of signs.

        Patterns tell a tiny level from a larger one that shares its contrast. Hashes choose the rows, so
        drawing from the parts and then from their union gives the same rows as drawing from the whole.
        """
        row, contrast, signs = self.members(rows.x)
        members, member = np.unique(row, return_inverse=True)
        patterns = np.zeros(len(members), dtype=np.int64)
        np.add.at(patterns, member, signs * scramble(contrast).view(np.int64))
        keys = scramble(rows.number[members])
        order = np.lexsort((keys, patterns))
        place = np.arange(len(order)) - np.searchsorted(patterns[order], patterns[order])
        fair = np.lexsort((keys[order], place))[: min(most, np.count_nonzero(place < each))]
        return rows.take(np.sort(members[order[fair]]))

    def without_offsets(self, constant: Floats | None) -> "Contrasts":
        """Adapt them to a fit with no intercept, in which the columns `constant`, if any, make one."""
        if constant is None:
            return self.take(self.offsets == 0)
        made = np.outer(constant[:-1], self.offsets)
        coef = self.coef - made
        coef[np.abs(coef) <= np.sqrt(EPSILON) * np.abs(made)] = 0
        return Contrasts(coef, 0 * self.offsets).take(np.count_nonzero(coef, axis=0) > 0)


def best_steps(values: Floats, residuals: Floats, cap: float) -> Floats:
    """Find the multiples of the columns of `values` that fit `residuals`. Columns may share rows."""
    sound = (np.abs(residuals) < HUGE) & (np.abs(values).max(axis=1, initial=0) < HUGE)
    values, residuals = values[sound], residuals[sound]
    nonzero = (values != 0).astype(np.float32)
    count, labels = connected_components(nonzero.T @ nonzero, directed=False)
    steps = np.zeros(values.shape[1])
    for label in range(count):
        columns = np.flatnonzero(labels == label)
        rows = np.flatnonzero(nonzero[:, columns].any(axis=1))
        if len(rows):
            z = values[np.ix_(rows, columns)]
            scale = np.abs(z).max(axis=0)
            steps[columns] = _solve(z / scale, residuals[rows], cap) / scale
    return steps


def _solve(z: Floats, residuals: Floats, cap: float) -> Floats:
    width = z.shape[1]
    steps = np.zeros(width)
    if width > 1:
        starts = [steps, _least_absolute(z, residuals)]
        if width <= FEW_COLUMNS:
            picks = np.random.default_rng(0).integers(len(z), size=(CANDIDATES, width))
            starts += [_least_squares(z[pick], residuals[pick]) for pick in picks]
        found = np.array([_polished(z, residuals, start, cap) for start in starts])
        steps = found[np.argmin(_costs(residuals - found @ z.T, cap))]
    for column in range(width):
        rows = np.flatnonzero(z[:, column])
        steps[column] += _best_step(z[rows, column], residuals[rows] - z[rows] @ steps, cap)
    return steps


def _costs(residuals: Floats, cap: float) -> Floats:
    return (np.minimum(residuals**2, cap) if cap else residuals != 0).sum(axis=-1)


def _least_squares(z: Floats, residuals: Floats) -> Floats:
    gram = z.T @ z
    gram += np.diag(RIDGE * np.diag(gram) + 1e-300)
    return np.asarray(np.linalg.solve(gram, z.T @ residuals), dtype=np.float64)


def _least_absolute(z: Floats, residuals: Floats) -> Floats:
    """Return the fit of least absolute residuals. For indicators it gives each level about its median."""
    steps = _least_squares(z, residuals)
    for _ in range(ABSOLUTE_STEPS):
        sizes = np.abs(residuals - z @ steps)
        roots = 1 / np.sqrt(np.maximum(sizes, 1e-3 * np.median(sizes) or 1.0))
        steps = _least_squares(z * roots[:, None], residuals * roots)
    return steps


def _polished(z: Floats, residuals: Floats, steps: Floats, cap: float) -> Floats:
    for _ in range(POLISH_STEPS):
        left = residuals - z @ steps
        fitted = left**2 <= cap
        steps = steps + _least_squares(z[fitted], left[fitted])
    return steps


def _best_step(z: Floats, residuals: Floats, cap: float) -> float:
    """Return the step for one column: zero if most rows fit already, else to where the most do."""
    if 2 * np.count_nonzero(residuals**2 <= cap) > len(z):
        return 0.0
    ratios = np.sort(residuals / z)
    steps = np.append(0.0, ratios[np.linspace(0, len(z) - 1, min(CANDIDATES, len(z))).astype(int)])
    costs = _costs(residuals - steps[:, None] * z, cap)
    # Among equally good steps, as for rows too far apart to agree, take the median one.
    best = np.flatnonzero(costs <= np.nanmin(costs) * (1 + EQUAL))
    return 0.0 if best[0] == 0 else float(steps[best[(len(best) - 1) // 2]])
