"""The weight that a `Mixture` gives each deviation, as a table, and which of its components are sound."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._kernels.block import Floats, Ints
from ..._kernels.records import stored_as
from .mixture import Mixture

# The grid is even in asinh(deviation / unit), and ends at e**25 / 2 units. All beyond share its last bin.
REACH = 25
UNITS_PER_SCALE, LEAST_DENSITY, MOST_DENSITY = 8, 32, 2048
# The widest components get no weight if that adds under this share to the variance. They tell little, and
# would let a row of great leverage, or an unnoticed one-sided tail, pull the fit.
NEEDLESS = 0.01
# A component this many times as wide as the next narrower one is not sound, nor is any wider one.
SCALE_JUMP = 4.0
NEGLIGIBLE_WEIGHT = 1e-9
# The kept rows end with this share of the sound ones, and so do not reach across a divide.
NEARLY_ALL = 0.9995


@stored_as("Grid", "unit density")
@dataclass(frozen=True)
class Grid:
    """Points that are evenly spaced near zero, and geometrically far from it."""

    unit: float
    density: int

    @classmethod
    def around(cls, scale: float, freedom: float) -> "Grid":
        """Powers of two, so that nearly equal laws have the same grid."""
        density = np.clip(2 ** np.ceil(np.log2(8 * np.sqrt(freedom))), LEAST_DENSITY, MOST_DENSITY)
        return cls(float(2 ** np.floor(np.log2(scale / UNITS_PER_SCALE))), int(density))

    @property
    def size(self) -> int:
        return 2 * REACH * self.density + 1

    @property
    def points(self) -> Floats:
        return np.sinh(np.linspace(-REACH, REACH, self.size))

    def locate(self, deviations: Floats) -> tuple[Floats, Ints, Floats]:
        """The deviations in units and within reach, the point before each, and the share of the way on."""
        limit = np.sinh(REACH - 0.5 / self.density)
        units = np.clip(deviations, -limit * self.unit, limit * self.unit) / self.unit
        places = (np.arcsinh(units) + REACH) * self.density
        before = places.astype(np.int64)
        return units, before, places - before


@stored_as("Weights", "grid table threshold")
@dataclass(frozen=True)
class Weights:
    """A row's weight is its expected precision, over that of a row on the fit."""

    grid: Grid
    table: Floats
    threshold: float
    """The largest loss of a row that counts as sound."""

    def at(self, units: Floats, before: Ints, onward: Floats) -> tuple[Floats, Floats]:
        """The weights of located deviations t, and their bends, -t * dw/dt."""
        slopes = np.diff(self.table).take(before)
        bends = slopes * units * (-self.grid.density / np.sqrt(1 + units * units))
        return self.table.take(before) + slopes * onward, bends

    def of(self, deviations: Floats) -> tuple[Floats, Floats]:
        return self.at(*self.grid.locate(deviations))


def weights_of(law: Mixture) -> tuple[Weights, float]:
    """The weights, and the mean loss of the sound rows."""
    noise = np.flatnonzero(law.is_noise)
    noise = noise[np.argsort(law.scales[noise])]
    scales, shares = law.scales[noise], law.shares[noise]
    grid = Grid.around(scales[0], law.freedom)
    points = grid.points * grid.unit
    least = points[grid.size // 2 + 1]
    deviations = points if law.signed else np.maximum(np.abs(points), least)
    chances = law.memberships(deviations)[0]
    # Each component is given its share, since the grid is too coarse to integrate a far cluster.
    masses = special.softmax(law.log_densities(deviations) + np.log(np.gradient(grid.points)), axis=1)
    mass = law.shares @ masses

    tables = np.cumsum(chances[noise] * np.square(scales[0] / scales)[:, None], axis=0)
    pulls = tables * grid.points
    slopes = tables + np.gradient(tables, grid.points, axis=1) * grid.points / law.freedom
    variances = (pulls**2 @ mass) / np.maximum(slopes @ mass, 1e-100) ** 2
    used = 1 + int(np.argmax(variances <= (1 + NEEDLESS) * variances.min()))
    table = tables[used - 1] / tables[used - 1].max()
    table[table < NEGLIGIBLE_WEIGHT] = 0

    sound = min(used, 1 + int(np.argmax(np.append(scales[1:] > SCALE_JUMP * scales[:-1], True))))
    share = shares[:sound].sum()
    edge = _edge(np.abs(points), mass, chances[noise[:sound]].sum(axis=0), share, scales[sound - 1])
    return Weights(grid, table, edge**2), float(shares[:sound] @ scales[:sound] ** 2 / share)


def _edge(distances: Floats, mass: Floats, soundness: Floats, share: float, scale: float) -> float:
    """The distance within which lie `share` of the rows, or before that, where most are no longer sound."""
    order = np.argsort(distances, kind="stable")
    doubtful = distances[(soundness < 0.5) & (distances > scale)].min(initial=distances.max())
    return float(min(doubtful, np.interp(NEARLY_ALL * share, np.cumsum(mass[order]), distances[order])))
