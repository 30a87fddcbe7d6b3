"""The figures of a batch's columns, as a reduction over its blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.passes.survey import sampled_rows
from ..._kernels.block import Block, Floats, Ints
from ..._kernels.rows import scramble
from ..._noise.columns import Columns
from ..._stores.history import Figures

# The quantiles come from about this many rows, and the other figures from all.
SAMPLE_ROWS = 20_000
# Beyond this many columns, as in a stack of images, all cells count as one column.
MOST_COLUMNS = 200


class Counts(NamedTuple):
    """What some rows hold, with an entry or a line for each column."""

    n_cells: int
    gaps: Ints
    low: Floats
    high: Floats
    digests: NDArray[np.uint64]
    sample: Floats


def count_block(columns: Columns, n_rows: int, block: Block, start: int) -> Counts:
    """Count one block of a batch that has `n_rows`."""
    cells = columns.cells(block.x, block.y)
    if len(cells) > MOST_COLUMNS:
        n_rows, start, cells = n_rows * len(cells), start * len(cells), cells.T.reshape(1, -1)
    present = np.isfinite(cells)
    # Adding zero turns -0.0 into 0.0, so that the two have one hash.
    cells = np.where(present, cells + 0.0, np.nan)
    stride, stop = n_rows / SAMPLE_ROWS, start + cells.shape[1]
    return Counts(
        cells.shape[1],
        (~present).sum(axis=1),
        np.fmin.reduce(cells, axis=1),
        np.fmax.reduce(cells, axis=1),
        scramble(cells.view(np.uint64)).sum(axis=1),
        cells[:, sampled_rows(start, stop, stride, 0) - start] if stride > 1 else cells,
    )


def add_counts(parts: Sequence[Counts]) -> Counts:
    n_cells, gaps, low, high, digests, samples = zip(*parts, strict=True)
    ends = np.fmin.reduce(low), np.fmax.reduce(high)
    return Counts(sum(n_cells), np.sum(gaps, axis=0), *ends, np.sum(digests, axis=0), np.hstack(samples))


def figures_of(counts: Counts, names: Sequence[str]) -> dict[str, Figures]:
    return {name: _figures(counts, at) for at, name in enumerate(names)}


def _figures(counts: Counts, at: int) -> Figures:
    gaps, low, high = int(counts.gaps[at]), float(counts.low[at]), float(counts.high[at])
    if gaps == counts.n_cells:
        return Figures(1.0)
    sample = counts.sample[at][np.isfinite(counts.sample[at])]
    lower, centre, upper = np.quantile(
        sample if len(sample) else [low, high], [0.1, 0.5, 0.9], method="lower"
    )
    spread = min(float(upper) - float(lower), np.finfo(float).max / 2)
    share, digest = math.floor(1e4 * gaps / counts.n_cells) / 1e4, f"{counts.digests[at] >> 32:08x}"
    return Figures(share, _short(low), _short(centre), _short(high), _short(spread, 4), digest)


def _short(value: float, digits: int = 11) -> float:
    """Round away digits that would only fill the history. Eleven keep the seconds of a date."""
    return rounded if math.isfinite(rounded := float(f"{value:.{digits}g}")) else float(value)
