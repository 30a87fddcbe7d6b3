"""Keep gross cells out of a fit. Trimming alone does not: a regression can set a coefficient to 0, and
then fits the rows with -999 in that feature as well as any."""

from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import Task

from .._kernels.block import Block, Floats, Ints
from .._kernels.coded import Features, number_columns, numbers_of
from .._sources.base import Source
from .columns import Columns
from .law import STRAY_DEVIATE
from .learning import USUAL_RATE
from .screen import Screen

# A gross cell lies this many times as far from the median as one that is barely an outlier.
GROSS_RATIO = 3.0


@dataclass(frozen=True)
class Limits:
    """A range for each column of a block, the target last."""

    low: Floats
    high: Floats

    def outside(self, x: Features, y: Floats | None) -> Ints:
        """For each column, the target last, the cells that are finite and out of range."""
        columns, cells = number_columns(x), numbers_of(x)
        if y is not None:
            columns, cells = np.append(columns, x.shape[1]), np.column_stack([cells, y])
        beyond = (cells < self.low[columns]) | (cells > self.high[columns])
        counts = np.zeros(len(self.low), np.int64)
        counts[columns] = (beyond & np.isfinite(cells)).sum(axis=0)
        return counts

    def applied(self, block: Block) -> Block:
        """The block in which rows with a cell out of range have no target, and so are missing."""
        assert block.y is not None
        x, columns = numbers_of(block.x), number_columns(block.x)
        outside = (block.y < self.low[-1]) | (block.y > self.high[-1])
        beyond = (x < self.low[columns]) | (x > self.high[columns])
        outside[np.nonzero(beyond)[0]] = True
        return replace(block, y=np.where(outside, np.nan, block.y))

    def applied_to(self, source: Source) -> Source:
        chunks = [replace(chunk, read=Task(None, self.applied, chunk.read)) for chunk in source.chunks]
        return replace(source, chunks=chunks)


def gross_limits(screen: Screen, columns: Columns) -> Limits:
    """Beyond these, a cell is a fault past any doubt about its law."""
    cutoff = screen.cutoff(USUAL_RATE)
    ends = column_values(screen, columns, cutoff)
    with np.errstate(all="ignore"):
        medians = column_values(screen, columns, 0.0)[0]
        low, high = np.where(np.isfinite(ends), medians + GROSS_RATIO * (ends - medians), ends)
    strays = column_values(screen, columns, max(STRAY_DEVIATE - 1e-3, cutoff))
    return Limits(np.maximum(low, strays[0]), np.minimum(high, strays[1]))


def fit_limits(screen: Screen, columns: Columns) -> Limits:
    """The rows to fit: no feature is an outlier, and the target is not gross. To cut the target's own
    tails would bias the fit."""
    low, high = column_values(screen, columns, screen.cutoff(USUAL_RATE))
    gross = gross_limits(screen, columns)
    low[-1], high[-1] = gross.low[-1], gross.high[-1]
    return Limits(low, high)


def ordinary_values(screen: Screen, columns: Columns, deviate: float) -> Floats:
    """`column_values`, but no further out than if the tails went on as the middle of each law does.

    Frequent faults become part of a law's tail, and do not reach its middle.
    """
    with np.errstate(invalid="ignore"):
        medians = column_values(screen, columns, 0.0)
        low, high = medians + deviate * (column_values(screen, columns, 1.0) - medians)
    ends = column_values(screen, columns, deviate)
    return np.array([np.fmax(low, ends[0]), np.fmin(high, ends[1])])


def column_values(screen: Screen, columns: Columns, deviate: float) -> Floats:
    """Each column's values at minus and plus `deviate`. Those of an indicator are infinite."""
    values = np.tile([[-np.inf], [np.inf]], len(columns.owner))
    values[:, columns.numeric] = np.transpose([law.value([-deviate, deviate]) for law in screen.laws])
    return values
