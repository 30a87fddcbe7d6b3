"""What a Gaussian fit expects of a row, and so which cell it blames for an outlier."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._kernels.block import Floats
from .._kernels.coded import Features
from .._kernels.linalg import row_product
from .screen import Faults

# Keeps a singular correlation matrix invertible, and leaves a broken relation by far the largest residual.
RIDGE = 1e-10


@dataclass(frozen=True)
class Line:
    """A regression. It blames the target, unless it is told what values of the features are ordinary."""

    coef: Floats
    intercept: float

    def fitted(self, x: Features) -> Floats:
        with np.errstate(all="ignore"):
            return row_product(x, self.coef) + self.intercept

    def faults(self, x: Floats, y: Floats | None, rate: float) -> Faults:
        assert y is not None
        return Faults(np.arange(len(x)), np.full(len(x), x.shape[1]), y, self.fitted(x))

    def feature_faults(self, low: Floats, high: Floats, x: Floats, y: Floats | None) -> Faults:
        """The feature out of its range that moves the fit most, if a value within would explain the row."""
        assert y is not None
        with np.errstate(all="ignore"):
            implied = x + (y - self.fitted(x))[:, None] / self.coef
            effects = np.abs((x - np.clip(x, low, high)) * self.coef)
            effects = np.where((implied > low) & (implied < high), effects, 0)
        return Faults.of(
            (effects * (effects == effects.max(axis=1, keepdims=True))).T, x.T, implied.T
        ).reasons()


@dataclass(frozen=True)
class Centre:
    """A mean or a covariance."""

    location: Floats
    spread: Floats
    covariance: Floats | None = None

    @classmethod
    def of_covariance(cls, location: Floats, covariance: Floats) -> "Centre":
        spread = np.sqrt(np.abs(np.diag(covariance)))
        return cls(location, np.maximum(spread, np.maximum(1e-14 * np.abs(location), 1e-150)), covariance)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix."""
        assert self.covariance is not None
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num(self.covariance / self.spread / self.spread[:, None])
        np.fill_diagonal(correlation, 1 + RIDGE)
        return np.linalg.inv(correlation).astype(np.float64)

    def faults(self, x: Floats, y: Floats | None, rate: float) -> Faults:
        """The cell that is furthest from what the others predict, and all that are strange on their own."""
        with np.errstate(all="ignore"):
            z = np.clip(np.nan_to_num((x - self.location) / self.spread), -1e100, 1e100)
        strange = np.abs(z) > -special.ndtri(rate / 2 / z.shape[1])
        blame, expected = np.where(strange, np.abs(z), 0), np.broadcast_to(self.location, x.shape)
        sizes = np.abs(z)
        if self.covariance is not None:
            diagonal = np.abs(np.diag(self.precision))
            sizes = np.abs(row_product(z, self.precision)) / np.sqrt(diagonal)
            others = np.where(strange, 0, z)
            expected = expected + self.spread * (others - row_product(others, self.precision) / diagonal)
        blame[np.arange(len(x)), sizes.argmax(axis=1)] = np.inf
        return Faults.of(blame.T, x.T, expected.T)
