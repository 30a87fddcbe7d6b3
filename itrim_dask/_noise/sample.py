"""The sample that laws are learned from: a reduction over chunks, which can ride on any pass."""

from dataclasses import dataclass

import numpy as np

from .._engine.passes.survey import sampled_rows
from .._kernels.block import Block, Floats, Ints
from .._kernels.coded import MISSING, Coded, Features, as_floats, column_of, stacked
from .._kernels.linalg import column_range

# More rows than this hardly sharpen a tail, and cost time.
MOST_ROWS = 60_000
# The sample takes this share of `memory`, but a tiny budget is for the fit and must not starve the laws.
MEMORY_SHARE, LEAST_BYTES = 1 / 8, 8 * 2**20


@dataclass(frozen=True)
class Sample:
    """Evenly spread rows in their order, gaps and all, with a few facts of all rows."""

    x: Features
    y: Floats | None
    lowest: Floats
    """Each column's least finite value, the target last."""
    highest: Floats
    gaps: Ints
    n_rows: int
    n_complete: int
    sigma: Floats | None = None

    @property
    def block(self) -> Block:
        return Block(self.x, self.y, sigma=self.sigma)

    def __sizeof__(self) -> int:
        return self.x.nbytes


def sample_stride(n_rows: int, width: int, memory: int) -> float:
    rows = min(MOST_ROWS, max(LEAST_BYTES, memory * MEMORY_SHARE) // (8 * width))
    return max(1.0, n_rows / max(rows, 1))


def sample_block(stride: float, seed: int, block: Block, start: int) -> Sample:
    lowest, highest, gaps, incomplete = zip(
        *(_survey(x, y) for _, x, y in block.stored_tiles(0)), strict=True
    )
    rows = (
        sampled_rows(start, start + len(block), stride, seed) - start if stride > 1 else np.arange(len(block))
    )
    return Sample(
        as_floats(block.x[rows]),
        None if block.y is None else np.array(block.y[rows], dtype=np.float64),
        np.min(lowest, axis=0),
        np.max(highest, axis=0),
        np.sum(gaps, axis=0),
        len(block),
        len(block) - sum(incomplete),
        None if block.sigma is None else block.sigma[rows],
    )


def _survey(x: Features, y: Floats | None) -> tuple[Floats, Floats, Ints, int]:
    """A tile's ranges, its gaps by column, and its incomplete rows."""
    arrays = [x] if y is None else [x, y[:, None]]
    lowest, highest = np.hstack([column_range(array) for array in arrays])
    gaps, incomplete = np.zeros(len(lowest), np.int64), np.zeros(len(x), dtype=bool)
    if isinstance(x, Coded):
        for category in np.unique(np.flatnonzero(x.codes == MISSING) % x.codes.shape[1]):
            absent, own = x.codes[:, category] == MISSING, np.flatnonzero(x.owner == category)
            lowest[own], highest[own], gaps[own] = 0, 1, absent.sum()
            incomplete |= absent
    for at in np.flatnonzero(~(np.isfinite(lowest) & np.isfinite(highest))).tolist():
        column = column_of(x, at) if y is None or at < x.shape[1] else y
        absent = ~np.isfinite(column)
        present = column[~absent]
        lowest[at], highest[at] = present.min(initial=np.inf), present.max(initial=-np.inf)
        gaps[at] = len(column) - len(present)
        incomplete |= absent
    return lowest, highest, gaps, int(incomplete.sum())


def merge_samples(parts: list[Sample]) -> Sample:
    targets = [part.y for part in parts if part.y is not None]
    sigmas = [part.sigma for part in parts if part.sigma is not None]
    return Sample(
        stacked([part.x for part in parts]),
        np.concatenate(targets) if targets else None,
        np.min([part.lowest for part in parts], axis=0),
        np.max([part.highest for part in parts], axis=0),
        np.sum([part.gaps for part in parts], axis=0),
        sum(part.n_rows for part in parts),
        sum(part.n_complete for part in parts),
        np.concatenate(sigmas) if sigmas else None,
    )
