"""Which feature of an outlier is at fault, if its target is not."""

import numpy as np

from ..._kernels.block import Floats, Ints
from .. import record

# A feature is strange beyond this many standard deviations of its group's kept rows.
STRANGE = 4.0


def blamed_features(x: Floats, residuals: Floats, records: Floats, numeric: Ints) -> tuple[Ints, Floats]:
    """For each row, the feature to blame or -1, and the value with which the row would lie on its fit.

    That is a `numeric` feature which is strange for the group, and would not be with that value.
    """
    terms, rows = x.shape[1] + 1, np.arange(len(x))
    centres = records[:, record.COEF + 2 * terms + 1 : record.COEF + 3 * terms]
    with np.errstate(all="ignore"):
        spreads = _spreads(records, terms)
        mended = x + residuals[:, None] / records[:, record.COEF + 1 : record.COEF + terms]
        now, then = np.abs(x - centres) / spreads, np.abs(mended - centres) / spreads
    is_suspect = (now > STRANGE) & (then < STRANGE) & np.isin(np.arange(terms - 1), numeric)
    column = np.where(is_suspect, now, 0).argmax(axis=1)
    return np.where(is_suspect[rows, column], column, -1), mended[rows, column]


def _spreads(records: Floats, terms: int) -> Floats:
    """Of each feature about its centre. The Gram matrix is L Lᵀ, and a record holds the inverse of L."""
    roots = np.zeros((len(records), terms, terms))
    roots[:, *np.tril_indices(terms)] = records[:, record.COEF + 3 * terms :]
    known = np.isfinite(roots).all(axis=(1, 2)) & (np.einsum("nii->ni", roots) != 0).all(axis=1)
    factors = np.full(roots.shape, np.nan)
    factors[known] = np.linalg.inv(roots[known])
    return np.linalg.norm(factors[:, 1:], axis=2) / np.abs(factors[:, :1, 0])
