"""Each cell of a Gaussian row given the other cells that the row has. Arrays are (columns, rows).

With the precision matrix P and a centred row z, the residual of cell j is (Pz)_j / P_jj, and its variance
is 1 / P_jj. Gaps M are first filled with their means, -P_MM⁻¹ (Pz)_M, and P becomes its Schur complement.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.block import Floats, Ints

# Cells and weights are rounded to these fractions. Their products then add up exactly, in any order, so
# that a row's score does not depend on where BLAS meets it.
CELL_STEPS, WEIGHT_STEPS = 2**7, 2**9
BATCH_VALUES = 2**20


def conditional(z: NDArray[Any], precision: NDArray[Any], wanted: Ints) -> tuple[NDArray[Any], NDArray[Any]]:
    """For the `wanted` columns: the residual in its standard deviations, and the expected value.

    `z` is centred, with NaN for a gap. A gap has an expected value, and NaN as its residual.
    """
    root = np.sqrt(np.diag(precision))[wanted, None].astype(np.float32)
    weights = _rounded(precision[wanted] / root, WEIGHT_STEPS)
    gaps = np.isnan(z)
    if not gaps.any():
        residuals = weights @ _rounded(z, CELL_STEPS)
        return residuals, z[wanted] - residuals / root
    rows = np.flatnonzero(gaps.any(axis=0))
    filled, roots = z.astype(np.float32), np.repeat(root, z.shape[1], axis=1)
    filled[:, rows], diagonal, _ = fill_gaps(z[:, rows], precision)
    roots[:, rows] = np.sqrt(np.maximum(diagonal[wanted], 1e-9))
    residuals = (weights @ _rounded(filled, CELL_STEPS)) * (root / roots)
    expected = filled[wanted] - np.where(gaps[wanted], 0, residuals / roots)
    residuals[gaps[wanted]] = np.nan
    return residuals, expected


def greatest_effect(errors: NDArray[Any], precision: NDArray[Any], wanted: Ints) -> NDArray[Any]:
    """Return how far `errors` of these sizes in the other cells can move each `wanted` expected value."""
    diagonal = np.diag(precision)
    slopes = np.abs(precision - np.diag(diagonal))[wanted] / diagonal[wanted, None]
    return np.asarray(_rounded(slopes, WEIGHT_STEPS) @ _rounded(errors, CELL_STEPS))


def _rounded(values: NDArray[Any], steps: int) -> NDArray[Any]:
    return np.rint(values.astype(np.float32, copy=False) * steps) / steps


def fill_gaps(z: NDArray[Any], precision: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
    """`z` with its gaps filled, each row's diagonal of the precision, and the fills' summed covariance."""
    gaps = np.isnan(z).T
    filled = np.where(gaps, 0.0, z.T.astype(np.float64))
    diagonal, covariance = np.tile(np.diag(precision), (len(filled), 1)), np.zeros_like(precision)
    for rows, patterns, which in _by_pattern(gaps):
        block = (patterns[:, :, None], patterns[:, None, :])
        inverse, across = np.linalg.inv(precision[block]), precision[patterns]
        slopes = inverse @ across
        diagonal[rows] -= (slopes * across).sum(axis=1)[which]
        filled[rows[:, None], patterns[which]] = -np.einsum("ijk,ik->ij", slopes[which], filled[rows])
        np.add.at(covariance, block, inverse * np.bincount(which)[:, None, None])
    return filled.T, diagonal.T, covariance


def _by_pattern(gaps: NDArray[np.bool_]) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Batches of rows with equally many gaps: the rows, their distinct sets of gaps, and each row's set."""
    counts = gaps.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        alike, step = np.flatnonzero(counts == count), max(1, BATCH_VALUES // (count * gaps.shape[1]))
        for at in range(0, len(alike), step):
            rows = alike[at : at + step]
            packed = np.ascontiguousarray(np.packbits(gaps[rows], axis=1))
            keys = packed.view(f"V{packed.shape[1]}").ravel()
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            yield rows, np.nonzero(gaps[rows[first]])[1].reshape(-1, count), which
