"""Plan the next pass: which rows its band should hold. These functions are pure, and read no data."""

from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.block import Floats
from ..._losses.base import AnyLoss, Estimate
from ..held import HeldRows
from ..in_memory import frame_rows
from .bracket import Bracket
from .collecting import BandPass, JointPass
from .forecast import RANGE_SHARE, Forecast
from .window import TIES_FIRST, Window

# Thinned rows reach this many times as far as a typical row is expected to move.
REACH = 3.0
# With fewer rows than this, the noise of a Newton step outweighs its gain.
THINNED_ROWS_PER_COLUMN = 2
# A band may always have this many values: holding them costs less than the risk of one more pass.
CHEAP_VALUES = 400_000
# The share of the capacity that a prefetched band may take.
PREFETCH_SHARE = 1 / 3
# This many sampled rows give a density to within a fifth.
DENSITY_ROWS = 25


@dataclass(frozen=True)
class Context:
    """What the survey told of the data: `h` of its `n` valid rows are to be kept."""

    loss: AnyLoss
    subsample: HeldRows
    n: int
    h: int
    capacity: int
    """Most rows in a band."""
    ranges: Floats
    """The range of each feature."""
    n_rows: int
    """The number of rows, valid or not."""


def plan_pass(context: Context, forecast: Forecast, prefetch: Forecast | None = None) -> BandPass | JointPass:
    """Plan a pass for a band that suits `forecast`, and one for `prefetch` too if both fit in full."""
    if prefetch:
        room = int(PREFETCH_SHARE * context.capacity)
        first = _band(context, forecast, context.capacity - room, Bracket())
        second = _band(context, prefetch, room, None, like=first)
        if first.margin >= forecast.most and second.margin >= prefetch.most:
            return JointPass([first, second])
    return _band(context, forecast, context.capacity, Bracket())


def plan_zoom(context: Context, anchor: Estimate, bracket: Bracket, h: int, *, certain: bool) -> BandPass:
    """Plan the pass after a band missed the `h`-th row, which `bracket` is now known to hold.

    Its band lies at the interpolated threshold. It holds the whole bracket, and so cannot miss, if that
    is small, or if it fits and `certain` is asked for.
    """
    fits, guess = (
        bracket.count <= context.capacity - 2,
        bracket.interpolate((h - bracket.below) / bracket.count),
    )
    forecast, least = Forecast.at(anchor, guess), -np.inf
    if fits and bracket.tie is not None:
        forecast = Forecast.at(anchor, bracket.interpolate(0.5))
        least = TIES_FIRST + (bracket.high - bracket.low) // 2 + 2
    elif fits and (certain or bracket.count <= 2 * RANGE_SHARE * context.capacity):
        forecast, least = Forecast(anchor, guess, *bracket.losses), 0.0
    request = _band(context, forecast, context.capacity, bracket)
    return replace(request, margin=max(request.margin, least))


def _band(
    context: Context, forecast: Forecast, capacity: int, bracket: Bracket | None, like: BandPass | None = None
) -> BandPass:
    """Plan a band with the margin that `forecast` wants, or a lower one at which it should be full."""
    loss, anchor, (rows,) = context.loss, forecast.anchor, context.subsample.pieces
    losses = context.subsample.losses(anchor)
    if like:
        frame, leverage = like.frame, like.window.leverage
    else:
        kept = frame_rows(loss, context.subsample, losses, forecast.guess)
        frame = loss.frame(kept, anchor)
        leverage = loss.leverage(kept, frame, context.ranges)
    reach = REACH * forecast.typical if capacity >= THINNED_ROWS_PER_COLUMN * loss.width else 0.0
    window = Window(forecast.guess, forecast.low, forecast.high, leverage, reach)
    with np.errstate(all="ignore"):
        clearances = window.clearances(losses, window.leverages(rows))
        priorities = np.sort(window.priorities(clearances, losses, rows.number))
    cheap = _margin_holding(priorities, CHEAP_VALUES / (loss.stored_width + 4) / context.n)
    margin = min(
        max(forecast.margin(loss, leverage), cheap), _margin_holding(priorities, capacity / context.n)
    )
    return BandPass(loss, anchor, frame, window, margin, capacity, bracket)


def _margin_holding(priorities: Floats, share: float) -> float:
    """Estimate the priority below which `share` of all rows lie, from a sample's sorted priorities."""
    k = share * len(priorities)
    at_zero = int(np.searchsorted(priorities, 0, side="right"))
    if k < DENSITY_ROWS and at_zero <= 1 + k and 3 * (at_zero + DENSITY_ROWS) < len(priorities):
        # The band is finer than the sample. Near zero, rows lie evenly over the priorities.
        per_row = priorities[at_zero + DENSITY_ROWS] / (DENSITY_ROWS + 1)
        return float(per_row * k * (1 + 2 / DENSITY_ROWS**0.5))
    # Too wide a margin costs only some copying, so where the sample says little it errs that way.
    k += -2 * k**0.5 if k > 1000 else 3 * k**0.5 + 3
    return float(priorities[int(k)]) if k < len(priorities) else np.inf
