"""What a Gaussian fit expects of a row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels.block import Floats
from .._kernels.coded import Features
from .._kernels.linalg import row_product

# Keeps a singular correlation matrix invertible, and leaves a broken relation by far the largest residual.
RIDGE = 1e-10


@dataclass(frozen=True)
class Line:
    """A regression."""

    coef: Floats
    intercept: float

    def fitted(self, x: Features) -> Floats:
        with np.errstate(all="ignore"):
            return row_product(x, self.coef) + self.intercept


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
