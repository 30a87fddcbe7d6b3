"""The law of the rows' deviations: a Gaussian scale mixture, beside clusters that lie off the fit.

A row's deviation is its signed residual where that is one number, and else its distance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._kernels.block import Floats, Mask


@dataclass(frozen=True)
class Mixture:
    """The last of `shares` is the background's: a law so long-tailed that it explains any lone outlier."""

    shares: Floats
    centres: Floats
    """0 for a component of noise, whose loss is a scaled chi-square. Else that of a Gaussian cluster."""
    scales: Floats
    """Each component's root mean square about its centre."""
    background: float
    """The background's median distance."""
    freedom: float
    """Of the chi-square."""
    signed: bool

    @property
    def is_noise(self) -> Mask:
        return self.centres == 0

    def log_densities(self, deviations: Floats) -> Floats:
        """Each component's share times its density, as (components and background, deviations)."""
        sizes, shape, noise = np.abs(deviations), self.freedom / 2, self.is_noise
        logs = np.empty((len(self.shares), len(deviations)))
        squares = np.square((deviations - self.centres[:, None]) / self.scales[:, None])
        logs[:-1] = -0.5 * squares - np.log(np.sqrt(2 * np.pi) * self.scales)[:, None]
        if not self.signed:
            ratios = np.maximum(squares[noise], 1e-300)
            constants = np.log(2 / self.scales[noise]) + shape * np.log(shape) - special.gammaln(shape)
            logs[:-1][noise] = (shape - 0.5) * np.log(ratios) - shape * ratios + constants[:, None]
        logs[-1] = np.log(self.background / (1 + self.signed)) - 2 * np.log(self.background + sizes)
        return logs + np.log(self.shares)[:, None]

    def memberships(self, deviations: Floats) -> tuple[Floats, Floats]:
        """The chance that each component made each deviation, and the log density of each deviation."""
        logs = self.log_densities(deviations)
        largest = logs.max(axis=0)
        chances = np.exp(logs - largest)
        totals = chances.sum(axis=0)
        return chances / totals, largest + np.log(totals)

    def scaled(self, factor: float) -> "Mixture":
        """The law of deviations that are `factor` times as large."""
        return replace(
            self,
            centres=factor * self.centres,
            scales=factor * self.scales,
            background=factor * self.background,
        )

    def with_component(self, share: float, centre: float, scale: float) -> "Mixture":
        return replace(
            self,
            shares=np.append(share, (1 - share) * self.shares),
            centres=np.append(centre, self.centres),
            scales=np.append(scale, self.scales),
        )

    def without_component(self, index: int) -> "Mixture":
        shares, centres, scales = (np.delete(one, index) for one in (self.shares, self.centres, self.scales))
        return replace(self, shares=shares / shares.sum(), centres=centres, scales=scales)
