"""Reweight a short series by its moderated variance, in which a prior counts as further rows."""

from ..._kernels.block import Floats
from ..._kernels.compiling import compiled
from ..record import FREEDOM, SCALE
from .algebra import PINNED, refit
from .results import write_coefficients, write_leverage, write_scale
from .reweighting import CONSISTENCY, count_kept, look_up, second_chance, take_back

# With fewer degrees of freedom, rows may well agree by chance, or because one is a copy of another.
LEAST_TELLING = 3


@compiled
def borrow(
    data: Floats,
    n: int,
    coef: Floats,
    centre: Floats,
    work: Floats,
    factor: Floats,
    width: int,
    tables: Floats,
    floor: float,
    rounding: float,
    prior: tuple[float, int, bool, float, float],
    bounds: Floats,
    record: Floats,
) -> None:
    """Grow the raw fit's rows one by one, and replace `record`, which holds the series' own fit.

    A series keeps its own fit if its variance lies outside `bounds`, since the prior is then not about it.
    """
    typical, borrowed, is_trial, _, _ = prior
    terms, own = len(coef), int(record[FREEDOM])
    is_tied = record[SCALE] == 0 and own < LEAST_TELLING
    is_quiet = own >= LEAST_TELLING and max(record[SCALE] ** 2, floor) < look_up(bounds, 0, own)
    if is_quiet or not (borrowed or is_tied):
        return
    for i in range(n):
        work[PINNED, i] = 0.0
    while True:
        rank = refit(data, n, coef, work, factor)
        count, total = count_kept(work, n)
        own = max(count - rank, 1)
        is_exact = total <= own * rounding * rounding
        variance = max(typical if is_exact else (total + borrowed * typical) / (own + borrowed), floor)
        limit = second_chance(tables, width, n + borrowed, count + borrowed, terms) * variance
        if not take_back(data, n, work, factor, 0.0, limit):
            break
    if not total <= own * look_up(bounds, 1, own):
        return
    if is_trial:
        variance, borrowed = 0.0 if is_exact else max(total / own, floor), 0
    cut = look_up(tables, CONSISTENCY + width, own + borrowed)
    error = write_scale(record, terms, rank, count, variance, cut, floor, rounding, borrowed)
    write_leverage(record, centre, factor)
    write_coefficients(record, coef, centre, error)
