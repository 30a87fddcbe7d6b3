"""Subsets of standardised rows from which a search starts."""

import numpy as np

from ..._kernels.block import Floats, Mask
from ..._kernels.compiled import loops
from ..._kernels.linalg import square_norms
from ..._losses.batch import Batch, standardise

# Principal directions take a cubic decomposition; beyond this width the coordinate starts must do.
MOST_DIRECTIONS = 300
# Deviations (as `standardise` measures them, 0.67 sigma) beyond which a value is plainly far out.
FAR = 6.0


def smallest(losses: Floats, count: int) -> tuple[Mask, Floats]:
    """For each line of `losses`, its `count` smallest (with any ties) and their mean."""
    if compiled := loops():
        return compiled.smallest(losses, count)
    ordered = np.partition(losses, count - 1, axis=1)
    return losses <= ordered[:, count - 1 : count], ordered[:, :count].mean(axis=1)


def random_subsets(batch: Batch, count: int, rng: np.random.Generator) -> Mask:
    """Minimal subsets. Each has a row from every mostly constant column, or most would be singular."""
    n = len(batch.z)
    unusual = batch.z[:, : batch.features] != 0
    sparse = np.flatnonzero((2 * unusual.sum(axis=0) <= n) & (batch.minimal > 1))
    subsets = subsets_within(np.ones(n, dtype=bool), max(1, batch.minimal - len(sparse)), count, rng)
    for column in sparse:
        subsets[np.arange(count), rng.choice(np.flatnonzero(unusual[:, column]), count)] = True
    return subsets


def subsets_within(pool: Mask, size: int, count: int, rng: np.random.Generator) -> Mask:
    rows = np.flatnonzero(pool)
    subsets = np.zeros((count, len(pool)), dtype=bool)
    subsets[:, rows] = smallest(rng.random((count, len(rows))), min(size, len(rows)))[0]
    return subsets


def exchanged(subset: Mask, count: int, rng: np.random.Generator) -> Mask:
    """Copies of `subset`, each with up to three of its rows left out and as many others put in."""
    subsets = np.tile(subset, (count, 1))
    if 3 < subset.sum() < len(subset):
        for first in (0, count // 3, 2 * count // 3):
            lines = np.arange(first, count)
            subsets[lines, rng.choice(np.flatnonzero(subset), len(lines))] = False
            subsets[lines, rng.choice(np.flatnonzero(~subset), len(lines))] = True
    return subsets


def central_subsets(batch: Batch) -> Mask:
    """Subsets that leave out rows which stand apart in some simple view of the data.

    With many columns nearly every random subset holds an outlier, but these need no luck.
    """
    z, n = batch.z, len(batch.z)
    x = z[:, : batch.features]
    views = [np.abs(z).max(axis=1, initial=0), square_norms(z), np.abs(z[:, -1:]).sum(axis=1)]
    if 0 < x.shape[1] < z.shape[1]:
        views += [np.abs(x).max(axis=1), square_norms(x)]
    if 1 < z.shape[1] <= MOST_DIRECTIONS:
        views += _directional_views(z)
    half = min(n, (n + batch.minimal + 1) // 2)
    return np.vstack([views[0] <= max(FAR, np.median(views[0])), smallest(np.array(views), half)[0]])


def _directional_views(z: Floats) -> list[Floats]:
    """Distances along the principal directions of bounded transforms, and along the skew of the rows."""
    lengths = np.sqrt(square_norms(z))[:, None]
    views = []
    for bounded in (np.tanh(z / 1.5), z / np.maximum(lengths, np.median(lengths) or 1.0)):
        scores = standardise(z @ np.linalg.eigh(bounded.T @ bounded)[1])
        if not scores.size:
            continue
        views += [square_norms(scores), np.abs(scores).max(axis=1), np.abs(scores[:, -1])]
    return views + _skew_views(z)


def _skew_views(z: Floats) -> list[Floats]:
    """Distances along the direction of most skew, in which a tight cluster cannot mask itself."""
    centred = z - z.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(z))
    real = values > 1e-10 * values[-1]
    white = centred @ (vectors[:, real] / np.sqrt(values[real]))
    direction = square_norms(white) @ white
    for _ in range(10):
        length = np.linalg.norm(direction)
        if not length:
            return []
        along = white @ (direction / length)
        direction = along**2 @ white
    return [np.abs(along - np.median(along))]
