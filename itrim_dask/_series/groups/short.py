"""Short groups borrow strength from all others. Their few rows travel with their fits, to be fitted again."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._kernels.block import Floats, Ints
from .. import record
from ..prior import SHORT, Prior, learn_priors
from .rows import GroupFitter

SHORT_ROWS = "short_rows"
NO_ROWS = pa.scalar([], pa.large_list(pa.float64()))
# The prior is learned from about this many groups.
LENDERS = 20_000


def short_rows(fitter: GroupFitter, values: Floats, borders: Ints) -> pa.Array:
    """Return a list for each group: its valid rows end to end if it is short, and otherwise nothing."""
    valid = np.isfinite(values).any(axis=0)
    counts = np.add.reduceat(valid, borders[:-1], dtype=np.int64)
    counts[counts > fitter.terms + SHORT] = 0
    rows = values[:, valid & np.repeat(counts > 0, np.diff(borders))].T
    return pa.LargeListArray.from_arrays(np.append(0, counts.cumsum()) * len(values), rows.ravel())


def borrowed(fitter: GroupFitter, records: Floats, lists: pa.ChunkedArray, large: int) -> Floats:
    """Return the records after the short groups, whose rows are in `lists`, have been fitted again.

    The fit of a group of over `large` rows may depend on `memory`, so it lends only if most are as large.
    """
    short, values, borders = _unpacked(fitter, lists)
    if not (records[short, :, record.FREEDOM] > 0).any():
        return records
    lenders = np.flatnonzero((records[..., record.FREEDOM] > 0).any(axis=1))
    if (is_small := records[lenders, :, record.N_SAMPLES].max(axis=1) <= large).mean() > 0.5:
        lenders = lenders[is_small]
    lenders = lenders[:: max(1, len(lenders) // LENDERS) | 1]
    tried, their_values, their_borders = _unpacked(fitter, lists.take(lenders))
    lending = list(fitter.series(their_values, their_borders))

    def refit(target: int, priors: Sequence[Prior]) -> Floats:
        trial = records[lenders, target]
        trial[tried] = fitter.fitter.fit(lending[target], loan=(priors, trial[tried]))
        return trial

    own = records[short]
    for target, series in enumerate(fitter.series(values, borders)):
        priors = learn_priors(records[lenders, target], fitter.terms, partial(refit, target))
        own[:, target] = fitter.fitter.fit(series, loan=(priors, own[:, target]))
    records[short] = fitter.completed(values, borders, own)
    return records


def _unpacked(fitter: GroupFitter, lists: pa.ChunkedArray) -> tuple[Ints, Floats, Ints]:
    """Return which groups are short, their values, and their borders in those."""
    counts = pc.list_value_length(lists).to_numpy() // fitter.n_columns
    values = pc.list_flatten(lists).to_numpy().reshape(-1, fitter.n_columns).T.copy()
    return np.flatnonzero(counts), values, np.append(0, counts[counts > 0].cumsum())
