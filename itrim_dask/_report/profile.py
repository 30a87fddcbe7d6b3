"""Reduce an output's rows, in one pass, to the few thousand numbers that the page shows."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._dask.tasks import reduce_tasks
from .._kernels.block import Floats
from .._stores.output import Output, Piece

Counts = NDArray[np.int64]

WORST_ROWS = 12
MOST_STRETCHES = 200
# A rate over fewer rows is mostly noise. Small outputs still get about ten stretches.
LEAST_STRETCH_ROWS, LEAST_STRETCHES = 50, 10
# The axis of scores is linear up to about this score and logarithmic beyond.
LINEAR_SCORES = 3.0
# Bins are this wide on that axis: fine enough for distances in thousands of columns, which barely vary.
BIN_WIDTH = 0.002
# Scores beyond these share one bin at each end, so that a wild value does not squeeze the others.
LOWEST_SCORE, HIGHEST_SCORE = -10.0, 100.0
# The chance that a page on evenly spread outliers calls any stretch a burst, and the least rise that counts.
FALSE_BURST_RATE, BURST_RATIO = 0.001, 2.0


def score_position(scores: Floats | float) -> Floats:
    return np.arcsinh(np.divide(scores, LINEAR_SCORES))


@dataclass(frozen=True)
class Bins:
    """How rows are grouped, by position and by score."""

    n_rows: int
    stretch_rows: int
    edges: Floats
    """Bin i holds the scores above `edges[i - 1]`, up to `edges[i]`. The first and last bins are open."""
    cutoff_edge: int
    """The edge that equals the cutoff, so that no bin mixes outliers with other rows."""

    @property
    def n_stretches(self) -> int:
        return -(-self.n_rows // self.stretch_rows)

    def span(self, first: int, stop: int) -> tuple[int, int]:
        """The first and the last row of a range of stretches."""
        return first * self.stretch_rows, min(stop * self.stretch_rows, self.n_rows) - 1


def choose_bins(n_rows: int, cutoff: float, unit: int = 1) -> Bins:
    """A stretch is a whole number of `unit`s of rows, such as the frames of a cube."""
    least = max(n_rows / MOST_STRETCHES, min(LEAST_STRETCH_ROWS, n_rows / LEAST_STRETCHES), unit) / unit
    power = 10 ** math.floor(math.log10(least))
    stretch_rows = unit * next(power * step for step in (1, 2, 5, 10) if power * step >= least)

    anchor = cutoff if math.isfinite(cutoff) else HIGHEST_SCORE
    middle = score_position(anchor)
    below = math.ceil((middle - score_position(min(LOWEST_SCORE, anchor))) / BIN_WIDTH)
    above = math.ceil((score_position(max(HIGHEST_SCORE, 3 * anchor)) - middle) / BIN_WIDTH)
    edges = LINEAR_SCORES * np.sinh(middle + BIN_WIDTH * np.arange(-below, above + 1))
    edges[below] = anchor
    return Bins(n_rows, stretch_rows, edges, below)


@dataclass(frozen=True)
class Profile:
    valid: Counts
    """The valid rows of each stretch."""
    outliers: Counts
    """The outliers of each stretch."""
    histogram: Counts
    n_infinite: int
    lowest: float
    worst_rows: Counts
    """The rows with the highest scores, highest first, and equal ones in row order."""
    worst_scores: Floats


def read_profile(output: Output, bins: Bins) -> Profile:
    return reduce_tasks(partial(_profile, bins), [(piece,) for piece in output.pieces], _merge)


def _profile(bins: Bins, piece: Piece) -> Profile:
    flags = piece()
    rows, scores = flags["row"], flags["score"]
    stretch = rows // bins.stretch_rows
    scored = ~np.isnan(scores)
    rows, scores = rows[scored], scores[scored]
    return Profile(
        np.bincount(stretch[~flags["missing"]], minlength=bins.n_stretches),
        np.bincount(stretch[flags["outlier"]], minlength=bins.n_stretches),
        # Sorting the scores and finding the edges in them is quicker than finding each score in the edges.
        np.diff(np.searchsorted(np.sort(scores), bins.edges, side="right"), prepend=0, append=len(scores)),
        int(np.count_nonzero(scores == np.inf)),
        float(scores.min(initial=np.inf)),
        *_worst(rows, scores),
    )


def _worst(rows: Counts, scores: Floats) -> tuple[Counts, Floats]:
    if len(scores) > WORST_ROWS:
        high = scores >= np.partition(scores, -WORST_ROWS)[-WORST_ROWS]
        rows, scores = rows[high], scores[high]
    order = np.lexsort((rows, -scores))[:WORST_ROWS]
    return rows[order], scores[order]


def _merge(parts: list[Profile]) -> Profile:
    return Profile(
        np.sum([part.valid for part in parts], axis=0),
        np.sum([part.outliers for part in parts], axis=0),
        np.sum([part.histogram for part in parts], axis=0),
        sum(part.n_infinite for part in parts),
        min(part.lowest for part in parts),
        *_worst(
            np.concatenate([part.worst_rows for part in parts]),
            np.concatenate([part.worst_scores for part in parts]),
        ),
    )


@dataclass(frozen=True)
class Burst:
    """Neighbouring stretches with far more outliers than the typical stretch."""

    first_row: int
    last_row: int
    n_outliers: int
    rate: float


def find_bursts(profile: Profile, bins: Bins, false_alarm_rate: float) -> list[Burst]:
    """The bursts, the one with the most outliers first."""
    valid, outliers = profile.valid, profile.outliers
    # The median stretch of a small output has no outlier at all. The mean of the calmer ones is steadier.
    rates = outliers / np.maximum(valid, 1)
    calm = (valid > 0) & (rates <= np.median(rates[valid > 0]) + 3 / np.maximum(valid, 1))
    typical = max(outliers[calm].sum() / valid[calm].sum(), false_alarm_rate)
    chance = special.betainc(np.maximum(outliers, 1), valid - outliers + 1, typical)  # the binomial's tail
    high = (rates > BURST_RATIO * typical) & (chance < FALSE_BURST_RATE / len(valid))
    bursts = []
    for first, stop in np.flatnonzero(np.diff(high, prepend=False, append=False)).reshape(-1, 2).tolist():
        count = int(outliers[first:stop].sum())
        bursts.append(Burst(*bins.span(first, stop), count, count / int(valid[first:stop].sum())))
    return sorted(bursts, key=lambda burst: -burst.n_outliers)
