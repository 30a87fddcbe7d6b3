"""Fit series one after another. Importing this compiles the kernel."""

import math

from numba import boolean, float64, int64, types

from ..._kernels.block import Floats, Ints
from ..._kernels.compiling import array, compiled, entry_point
from ..record import N_SAMPLES, SINGULAR, STATUS, TOO_FEW
from .algebra import EPSILON, LOSS, PINNED, WEIGHT, keep_run, kept_loss, refit, take_losses
from .borrowing import borrow
from .loading import HUGE, SINGLE_EPSILON, gather, is_single, medians, rounding_step, sort_rows, whiten
from .location import closest_values, grow, mean_deviation
from .mixture import is_peaked, kept_deviation, may_be_mixture, weigh_by_noise
from .results import write_coefficients, write_leverage, write_location, write_scale
from .reweighting import CONSISTENCY, NARROW, WIDE, first_width, is_lopsided, look_up, reweight
from .runs import has_order, straighten
from .trimming import best_start, concentrate

AUTO = 0.0
"""Stands for alpha="auto"."""
# The least scale of rounded values, in steps. It keeps a value one step from the others within the cutoffs.
ROUNDED = 0.4
# With a given alpha the variance is at least this share of the raw threshold, which keeps the raw fit's
# rows within the cutoff. Otherwise the scale could shrink onto ties that are fewer than those rows.
ABOVE_TIES = 1 / 6


@compiled
def _kept_rows(alpha: float, n: int, terms: int) -> int:
    """For "auto", the number that gives the highest breakdown point."""
    if alpha == AUTO:
        return (n + terms + 1) // 2
    return min(n, max(math.ceil(alpha * n * (1 - EPSILON)), terms + 1))


@compiled
def _rounding(data: Floats, n: int, coef: Floats, centre: Floats, work: Floats, epsilon: float) -> float:
    """The size of the rounding in a kept row's residual. The target has the relative precision `epsilon`."""
    terms = len(coef)
    total = count = 0.0
    for j in range(1, terms + 1):
        size = count = 0.0
        for i in range(n):
            size += abs(data[j, i] + centre[j] * data[0, i]) * work[WEIGHT, i]
            count += work[WEIGHT, i]
        total += size * (EPSILON * abs(coef[j]) if j < terms else epsilon)
    return total / count


@compiled
def _largest_kept(work: Floats, n: int) -> float:
    largest = 0.0
    for i in range(n):
        largest = max(largest, work[LOSS, i] if work[WEIGHT, i] != 0 else 0.0)
    return largest


@compiled
def _least_variance(data: Floats, n: int, step: float) -> float:
    """What rounding to `step` hides, in the least precise row."""
    weight = math.inf
    for i in range(n if step else 0):
        weight = min(weight, data[0, i])
    return (ROUNDED * step * weight) ** 2 if step else 0.0


@compiled
def _fit_location(
    values: Floats,
    n: int,
    h: int,
    is_auto: bool,
    median: float,
    step: float,
    epsilon: float,
    work: Floats,
    tables: Floats,
    record: Floats,
) -> bool:
    """The whole fit for sorted, centred values. False if their noise needs the general way."""
    first = closest_values(values, n, h, work)
    rounding = epsilon * (abs(median) + values[first + h - 1] - values[first])
    floor = max(rounding, ROUNDED * step) ** 2
    low, high, mean, variance, width = grow(values, n, first, first + h, is_auto, tables, floor)
    count = high - low
    if not variance * count < HUGE * HUGE / 4:
        return False
    if is_auto and may_be_mixture(count, 1):  # noqa: SIM102
        if is_peaked(mean_deviation(values[low:high], mean), variance, count):
            return False
    cut = look_up(tables, CONSISTENCY + width, count - 1)
    write_location(
        record, median + mean, count, write_scale(record, 1, 1, count, variance, cut, floor, rounding, 0)
    )
    return True


@compiled
def _raw_fit(
    data: Floats,
    n: int,
    h: int,
    estimates: Floats,
    sample: Floats,
    work: Floats,
    factor: Floats,
    uniform: Floats,
) -> None:
    """Set `estimates[0]` to least trimmed squares, and weight its rows."""
    coef = estimates[0]
    for j in range(len(coef)):
        coef[j] = 0.0
    if h < n:
        best_start(data, n, h, estimates, sample, work, factor, uniform)
    take_losses(data, n, coef, work)
    concentrate(data, n, h, coef, work, factor)


@compiled
def _final_fit(
    data: Floats,
    n: int,
    h: int,
    is_auto: bool,
    may_straighten: bool,
    estimates: Floats,
    sample: Floats,
    work: Floats,
    factor: Floats,
    tables: Floats,
    floor: float,
) -> tuple[int, float]:
    """Reweight the raw fit. Returns the number of kept rows, and the consistency factor of their variance."""
    coef = estimates[0]
    for i in range(n):
        work[PINNED, i] = 0.0
    width = first_width(n, is_auto)
    may_widen = is_auto
    while True:
        count, variance = reweight(data, n, coef, work, factor, width, tables, floor)
        if may_widen and width == NARROW and not is_lopsided(work, n, variance):
            width = WIDE
        elif may_straighten and variance > floor:
            may_straighten = may_widen = False
            if not straighten(data, n, h, estimates, sample, work, factor, variance, floor):
                break
        else:
            break
    return count, look_up(tables, CONSISTENCY + width, count - len(coef))


@entry_point(
    *[array(2, readonly=True), array(1, readonly=True), array(1, readonly=True)],
    *[array(1, int64, readonly=True), boolean, boolean, float64, float64],
    *[array(1, readonly=True), array(2, readonly=True)],
    *[types.Tuple([float64, int64, boolean, float64, float64]), array(2, readonly=True)],
    *[array(2), array(2), array(2), array(2), array(2), array(1), array(2, int64), array(2)],
)
def fit_series(
    x: Floats,
    y: Floats,
    sigma: Floats,
    borders: Ints,
    is_shared: bool,
    is_ordered: bool,
    alpha: float,
    packing: float,
    uniform: Floats,
    tables: Floats,
    prior: tuple[float, int, bool, float, float],
    bounds: Floats,
    rows: Floats,
    sample: Floats,
    work: Floats,
    factor: Floats,
    estimates: Floats,
    centres: Floats,
    orders: Ints,
    records: Floats,
) -> None:
    """Fill a row of `records`, which holds NaN, for each series `y[borders[s] : borders[s + 1]]`.

    `x` has a row for each feature: as long as `y`, or if `is_shared`, as one series. `packing` is the step
    of packed values, or 0. The arrays from `rows` to `orders` are scratch. There is an intercept if
    `estimates` has room for one.

    If the `bounds` of a `prior` are given, `records` holds the series' own fits, and those whose
    median is in its range borrow from it.
    """
    terms, coef, borrows = estimates.shape[1], estimates[0], len(bounds) > 0
    has_intercept = terms > len(x)
    data, centre = rows[1 - has_intercept :], centres[1 - has_intercept :]
    for series in range(len(records)):
        record, start = records[series], borders[series]
        n = gather(x, y, sigma, start, borders[series + 1], start if is_shared else 0, rows)
        record[N_SAMPLES] = n
        if n <= terms:
            record[STATUS] = TOO_FEW
            continue
        if not is_ordered:
            sort_rows(rows, n, orders, work)
        medians(rows, n, centres, work)
        if not prior[3] <= centres[len(x) + 1] < prior[4]:
            continue
        step = max(packing, rounding_step(data[terms], n, centres[len(x) + 1]))
        epsilon = SINGLE_EPSILON / 2 if is_single(data[terms], n) else EPSILON
        has_runs = has_intercept and terms > 1 and (is_ordered or has_order(data[1], n))
        for j in range(0 if has_intercept else len(centres)):  # a fit through the origin cannot be centred
            centres[j] = 0.0
        whiten(rows, n, centres)

        h, is_auto = _kept_rows(alpha, n, terms), alpha == AUTO
        is_location = not len(x) and not len(sigma) and n < 2 * h < 2 * n
        if is_location and borrows:
            first, coef[0] = closest_values(data[1], n, h, work), 0.0
            keep_run(work, n, first, first + h)
            take_losses(data, n, coef, work)
        elif is_location and _fit_location(
            data[1], n, h, is_auto, centre[1], step, epsilon, work, tables, record
        ):
            continue
        else:
            _raw_fit(data, n, h, estimates, sample, work, factor, uniform)
        rounding = _rounding(data, n, coef, centre, work, epsilon)
        floor = max(rounding * rounding, _least_variance(rows, n, step)) if h < n or borrows else 0.0
        if borrows:
            width = first_width(n, is_auto)
            borrow(data, n, coef, centre, work, factor, width, tables, floor, rounding, prior, bounds, record)
            continue
        count, cut = n, 1.0
        if h < n:
            least = floor if is_auto else max(floor, ABOVE_TIES * _largest_kept(work, n))
            count, cut = _final_fit(
                data, n, h, is_auto, has_runs, estimates, sample, work, factor, tables, least
            )
        rank = refit(data, n, coef, work, factor)
        total = kept_loss(work, n)
        if not total < HUGE * HUGE / 4:
            record[STATUS] = SINGULAR
            continue
        variance = total / max(count - rank, 1)
        error = write_scale(record, terms, rank, count, variance, cut, floor, rounding, 0)
        write_leverage(record, centre, factor)
        if is_auto and error and may_be_mixture(count, terms):  # noqa: SIM102
            if is_peaked(kept_deviation(work, n) / count, total / count, count):
                error = weigh_by_noise(data, n, count, estimates, work, factor, variance, floor) or error
        write_coefficients(record, coef, centre, error)
