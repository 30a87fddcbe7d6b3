"""Find the columns that vary far less than a saved model knows them to. No single row would show that."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._estimators.reference import ModelReference
from .._kernels.block import Block, Floats, Ints
from .._noise.columns import Columns
from .._noise.gaussian import Line
from .._noise.law import Law
from .._noise.screen import Screen
from .._noise.strays import ATOM_SHARE
from .._series import record

SAMPLE_ROWS, MOST_CELLS = 1000, 50_000
NARROW = 0.1
# A column is compared once it has this many values. With fewer than `LONG` rows in a series, such as the
# hours of a calm day, it may also be narrow by chance.
LEAST_VALUES, LONG = 20, 200
# The 90% quantile of a Gaussian. A spread is the distance from the 10% quantile to it, over twice this.
Z = 1.2816
# These columns tell the time, so one file may well hold a single value.
CALENDAR = re.compile(
    r"(.*_)?(date|timestamp|year)|doy|epoch|(_?(hour|day|week|month|quarter|year|date|time|of|num|number|id))+",
    re.I,
)
UNTOLD = 1e-150
"""Stands for a spread of unknown size. Only a constant column has a tenth of it."""


class Usual(NamedTuple):
    """What a model knows of one column. A spread of 0 spares it the comparison."""

    centre: float = 0.0
    spread: float = np.nan
    heaps: Any = ()
    """The values that the column often holds, as rain holds 0."""

    @classmethod
    def of(cls, law: Law, is_running: bool = False) -> "Usual":
        (low, centre, high), shares = law.value([-Z, 0, Z]), special.ndtr(law.deviates)
        heaps = law.values[1:-1][shares[2:] - shares[:-2] > ATOM_SHARE]
        return cls(centre, 0 if is_running or not np.isfinite(high - low) else (high - low) / 2 / Z, heaps)

    @classmethod
    def of_fit(cls, centre: float, spread: float) -> "Usual":
        """A centre that lies a little above 0 is what a heap at 0 gives."""
        return cls(centre, spread, [centre, 0] if spread / 20 < centre < spread else [centre])


def usual_of(screen: Screen) -> list[Usual]:
    return list(map(Usual.of, screen.laws, screen.running))


def usual_in(model: ModelReference) -> list[Usual]:
    """Without laws, a fit may tell only that a column varied, and not whether it rests at 0 as rain does."""
    noise, fit, numeric = model.noise, model.fit, model.columns.numeric
    if noise.screen or noise.laws:
        return usual_of(noise.screen) if noise.screen else list(map(Usual.of, noise.laws))
    if isinstance(fit, Line):
        return [Usual(0, UNTOLD * bool(coef), [0]) for coef in np.append(fit.coef, fit.coef.any())[numeric]]
    assert fit
    if not model.scaling and (fit.covariance is not None or len(fit.location) == 1):
        return list(map(Usual.of_fit, fit.location[numeric], fit.spread[numeric]))
    return [Usual(centre, UNTOLD, [centre, min(centre, 0)]) for centre in fit.location[numeric]]


def sample_size(width: int) -> int:
    """Return the number of rows to sample. An image has too many columns for any."""
    return min(SAMPLE_ROWS, MOST_CELLS // width) if width * LEAST_VALUES < MOST_CELLS else 0


def cells_at(columns: Columns, block: Block, rows: Ints) -> Floats:
    return columns.cells(block.x[rows], None if block.y is None else block.y[rows])


def series_lines(columns: Columns, cells: Floats, sigma: Any, series: Ints, records: Floats) -> Floats:
    """Stack the cells of some rows, the centre and the spread of each in its series, and the series' numbers.

    `records` are (rows, fitted columns, fields). The spread of a fitted column is that of its noise, since a
    file may cover any short stretch of a trend or a season.
    """
    terms = next(n for n in itertools.count(1) if record.width(n) == records.shape[2])
    usual = np.array(record.ranges(records.reshape(-1, records.shape[2]), terms))
    usual = usual[:, :, -len(columns.owner) :] if columns.has_target else usual[:, :, -1]
    usual = usual.reshape(2, len(records), len(columns.owner)).transpose(0, 2, 1)
    usual[1, -records.shape[1] :] = records[:, :, record.SCALE].T * sigma
    return np.vstack([cells, *usual[:, columns.numeric], series])


def narrow_columns(
    names: Sequence[str], sample: Sequence[Sequence[float]], known: Sequence[Usual], length: float
) -> dict[str, dict[str, float]]:
    """A row of the `sample` has cells, or `series_lines`. A series has about `length` rows."""
    lines = np.array(sample).T
    found, count = {}, len(names)
    for at, (name, usual) in enumerate(zip(names, known, strict=True)):
        own = lines[at::count] if len(lines) == count else lines[[at, at + count, at + 2 * count, -1]]
        own = own[:, np.isfinite(own).all(axis=0)]
        if own.shape[1] >= LEAST_VALUES and not CALENDAR.fullmatch(name) and usual.spread != 0:
            with np.errstate(all="ignore"):
                found[name] = (
                    _in_series(own, usual, length) if len(own) > 1 else _pooled(own[0], usual, length)
                )
    return {name: figures for name, figures in found.items() if figures}


def _pooled(values: Floats, usual: Usual, length: float) -> dict[str, float]:
    least, low, centre, high, most = np.quantile(values, [0.02, 0.1, 0.5, 0.9, 0.98], method="nearest")
    share = (high - low) / 2 / Z / usual.spread
    if np.isclose(centre, usual.heaps, 1e-9, 0).any() or not share < NARROW:
        return {}
    if least == most:
        return {"share": 0.0, "value": float(centre)}
    is_rescaled = abs(centre) < NARROW * (abs(usual.centre) + usual.spread)
    return {"share": float(share)} if length >= LONG or is_rescaled else {}


def _in_series(lines: Floats, usual: Usual, length: float) -> dict[str, float]:
    """Compare the rows with all their series together, and then with others of their own series."""
    values, centres, spreads, series = lines
    if np.mean(spreads == 0) > NARROW:  # these series mostly hold one value
        return {}
    if np.isnan(usual.spread) and centres.min() >= 0:
        usual = Usual.of_fit(np.median(centres), np.median(spreads))
    together = np.hypot(np.ptp(np.quantile(centres, [0.1, 0.9])) / 2 / Z, np.median(spreads))
    if found := _pooled(values, usual._replace(centre=np.median(centres), spread=together), length):
        return found
    order = np.lexsort((np.random.default_rng(0).random(len(series)), series))
    is_pair = (np.diff(series[order]) == 0) & ~np.isin(values[order[1:]], usual.heaps)
    steps = (np.abs(np.diff(values[order])) / spreads[order[1:]])[is_pair]
    if min(len(steps), length) < LEAST_VALUES:
        return {}
    share = np.quantile(steps, 0.8, method="nearest") / Z / np.sqrt(2)
    return {"share": float(share)} if (share < NARROW and length >= LONG) or not steps.any() else {}
