"""Find a tight cluster of outliers among the rows that a half fit keeps.

With many columns, the objective prefers to keep such a cluster: it costs one direction, and gains in all
others. But it splits the rows in two along that direction. As in Peña and Prieto's projection pursuit, the
directions to try come from the rows' moments.
"""

from dataclasses import dataclass

import numpy as np

from ..._kernels.block import Floats, Mask
from ..._kernels.linalg import square_norms
from ..._kernels.records import stored_as
from ..._kernels.rows import stratified
from ..valleys import is_valley

# The groups' middles lie this many of the larger one's deviations apart, with a valley between them.
APART, LEAST_SHARE = 5.0, 0.02
ROUNDS, ICA_STARTS = 12, 16
# So many values place the split between two groups, even if one has only the least share.
SPLIT_VALUES = 4000
# Beyond this many columns, directions that need a decomposition are left out.
MOST_DECOMPOSED = 300


@stored_as("Fence", "normal point")
@dataclass(frozen=True)
class Fence:
    """A hyperplane through `point`, with a cluster on the side of its `normal`."""

    normal: Floats
    point: Floats

    def beyond(self, x: Floats) -> Mask:
        """The columns that it knows are the last of `x`."""
        with np.errstate(all="ignore"):
            return (x[:, -len(self.point) :] - self.point) @ self.normal > 0


def divide_among(z: Floats, kept: Mask, least_width: float, *, whitened: bool) -> tuple[Floats, float] | None:
    """A unit direction in which the `kept` rows of centred `z` form two groups, and the middle between them.

    It points to the side that has fewer of all rows. None if there are no two such groups.
    """
    inside, found = z[kept], []
    for direction in _directions(inside) + (_flattest(inside) if whitened else []):
        for _ in range(ROUNDS):  # two means
            upper = _upper_part(inside @ direction)
            if upper.all() or not upper.any():
                break
            direction = (upper / upper.sum() - ~upper / (~upper).sum()) @ inside
        else:
            direction = direction / np.linalg.norm(direction)
            apart, middle, side = _divide(z @ direction, kept, upper, least_width)
            found.append((apart, side * direction, side * middle))
    best = max(found, key=lambda divide: divide[0], default=None)
    return best[1:] if best and best[0] > APART else None


def _directions(z: Floats) -> list[Floats]:
    """Those of most spread and of most skew, and the extremes of the fourth moments."""
    lengths = square_norms(z)
    widest = z[lengths.argmax()]
    directions = [_climbed(z, widest, 1), _climbed(z, lengths @ z, 2), _climbed(z, z[lengths.argmin()], 2)]
    if z.shape[1] <= MOST_DECOMPOSED:
        directions += list(np.linalg.eigh((z.T * lengths) @ z)[1].T[[0, -1]])
    return directions


def _flattest(z: Floats) -> list[Floats]:
    """The two of least kurtosis that Hyvärinen's FastICA reaches. Groups of like size have no skew."""
    directions = z[stratified(len(z), ICA_STARTS)].T
    for _ in range(2 * ROUNDS):
        directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        values = z @ directions
        cubes = values * values * values
        directions = z.T @ cubes / len(z) - 3 * directions
    return list(directions.T[np.argsort(np.einsum("ij,ij->j", cubes, values))[:2]])


def _climbed(z: Floats, direction: Floats, power: int) -> Floats:
    """The power method, for the moment of order `power + 1`."""
    for _ in range(ROUNDS):
        direction = (z @ (direction / max(float(np.linalg.norm(direction)), 1e-300))) ** power @ z
    return direction


def _upper_part(values: Floats) -> Mask:
    """The upper of the two groups that leave the least sum of squares."""
    ordered = np.sort(values[stratified(len(values), SPLIT_VALUES)])
    n, below = len(ordered), np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (n - below))
    return values > ordered[between.argmax()]


def _divide(values: Floats, kept: Mask, upper: Mask, least_width: float) -> tuple[float, float, int]:
    """How far apart the two groups of kept values are, their middle, and the side with fewer of all rows."""
    groups = values[kept][~upper], values[kept][upper]
    low, high = (float(np.median(group)) for group in groups)
    middle = (low + high) / 2
    side = 1 if 2 * np.count_nonzero(values > middle) <= len(values) else -1
    large, small = groups[::side]
    is_near = np.abs(values[:, None] - [middle, high if side > 0 else low]) < (high - low) / 8
    is_cluster = len(small) >= LEAST_SHARE * len(upper) and is_valley(*is_near.sum(axis=0))
    is_wide = high - low >= least_width and large.std() > 0
    return (high - low) / large.std() if is_cluster and is_wide else 0.0, middle, side
