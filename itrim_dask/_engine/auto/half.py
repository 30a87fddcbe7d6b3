"""The start of alpha="auto": a trimmed fit to half of the sample, which the other half cannot move."""

import numpy as np

from ..._kernels.block import Mask
from ..._kernels.rows import Rows
from ..._losses.base import AnyLoss
from ..held import HeldRows
from ..start.search import improve
from ..trimmer import Trim
from .clusters import Fence, divide_among

ROUNDS, MOST_CLUSTERS = 10, 3
SEARCH_ROWS, SEARCH_VALUES, ROWS_PER_UNKNOWN = 20_000, 500_000, 20
# A cluster is sought among the rows up to this many times the threshold's loss.
NEAR, LEAST_ROWS = 4.0, 20
# For the mean, groups must also lie this many typical distances apart, or an indicator would part them.
WIDE_DIVIDE = 0.8
# A value is heaped if this share of the kept rows have it, and so many times as many as have any other.
HEAP_SHARE, HEAP_RATIO = 0.04, 3


def half_count(loss: AnyLoss, n: int) -> int:
    """The number of kept rows that withstands the most outliers (Rousseeuw and Leroy)."""
    return min(n, (n + loss.least_rows + 1) // 2)


def without_clusters(loss: AnyLoss, sample: HeldRows, half: Trim) -> tuple[Trim, list[Fence]]:
    """`half`, or if it keeps clusters that stand apart, the fit to the other rows and the fences between."""
    if loss.dimensions == 1:
        return half, []
    most, fences = min(SEARCH_ROWS, SEARCH_VALUES // loss.width), list[Fence]()
    rows = sample.at_most(max(most, ROWS_PER_UNKNOWN * loss.least_rows))
    h = half_count(loss, len(rows))
    while len(fences) < MOST_CLUSTERS and half.threshold.loss:
        near = half.estimate.losses(rows.x, rows.y) <= NEAR * half.threshold.loss
        if not (fence := _fence(loss, rows, near)):
            break
        inside = ~fence.beyond(rows.dense)
        if inside.sum() < h or not (near & inside).any():
            break
        start, rows = loss.fit(rows.take(near & inside)), rows.take(inside)
        other = improve(loss, HeldRows([rows]), h, start, ROUNDS)
        if not (other and other.threshold.loss) or other.estimate.rank < half.estimate.rank:
            break  # the divide was that between the two values of an indicator
        half, fences = other, [*fences, fence]
    return half, fences


def _fence(loss: AnyLoss, rows: Rows, near: Mask) -> Fence | None:
    """Place a fence in a divide among the `near` rows. For a covariance, they are whitened first."""
    fit = loss.fit(rows.take(near)) if near.sum() > max(2 * loss.least_rows, LEAST_ROWS) else None
    if fit is None or (fit.whitening is not None and not fit.rank):
        return None
    with np.errstate(all="ignore"):
        x = rows.dense[:, -loss.dimensions :]
        centre = x[near].mean(axis=0)
        if (axes := fit.whitening) is not None:
            divide = divide_among((x - centre) @ axes, near, 0.0, whitened=True)
            normal = None if divide is None else axes @ divide[0]
        else:
            unit = np.sqrt(np.square(x[near] - centre).sum(axis=1).mean())
            divide = divide_among((x - centre) / unit, near, WIDE_DIVIDE, whitened=False)
            normal = None if divide is None else divide[0] / unit
    if divide is None or normal is None:
        return None
    size = np.linalg.norm(normal)
    return Fence(normal / size, centre + normal / size * (divide[1] / size))


def least_scale(loss: AnyLoss, sample: HeldRows, half: Trim) -> float:
    """The finest noise that the data can show. Without this bound, the likelihood of a mixture is highest
    on a spike at a value that many rows share, as they do when they are rounded or often zero."""
    rows, edge = sample.at_most(max(SEARCH_VALUES // loss.width, 100)), np.sqrt(half.threshold.loss)
    losses = half.estimate.losses(rows.x, rows.y)
    values = (losses if rows.y is None else rows.y)[losses <= half.threshold.loss]
    counts = np.sort(np.append(np.unique(values, return_counts=True)[1], [1, 1]))
    if counts[-1] > max(HEAP_SHARE * len(values), HEAP_RATIO * counts[-2]):
        return float(edge)
    if loss.dimensions > 1:
        return float(1e-9 * edge)
    column = rows.dense[:, -1] if rows.y is None else rows.y
    with np.errstate(all="ignore"):
        steps = np.diff(np.unique(column))
    if len(steps) > 0.9 * len(column) or not len(steps):
        return float(1e-9 * edge)
    unit = 1.0 if half.estimate.whitening is None else half.estimate.whitening.item()
    return float(min(edge, unit * np.median(steps)))
