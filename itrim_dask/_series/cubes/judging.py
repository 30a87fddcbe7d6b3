"""How the judge sees a tile: its values beside their fits, and its pixels as series in time."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._checks.judge import Judge
from ..._checks.neighbours.checks import series_checks
from ..._checks.neighbours.habits import WIDTH
from ..._checks.neighbours.timeline import Batch, Timeline
from ..._kernels.block import Floats, Ints
from ..._noise.columns import Columns
from .. import record
from ..fitter import Fitter
from ..pooled import LEARNING_RATE, Scoring
from ..reference import Residuals, SeriesReference
from .tiles import BATCH_VALUES, Tile, TileFitter


def tile_columns(n_features: int) -> Columns:
    """The cube is the first of the named columns, and as a target the last of a block's."""
    return Columns(np.roll(np.arange(n_features + 1), -1), np.arange(n_features + 1), True)


def pixels_of(rows: Ints, shape: tuple[int, ...], axis: int) -> Ints:
    """Return the pixel of each of these values of a cube. Both are counted in C order."""
    inner = math.prod(shape[axis + 1 :])
    return rows // (inner * shape[axis]) * inner + rows % inner


def rows_of(pixels: Ints, shape: tuple[int, ...], fitter: TileFitter) -> Ints:
    """Return the values of these pixels, each in order of time."""
    n, inner = shape[fitter.axis], math.prod(shape[fitter.axis + 1 :])
    steps = np.arange(n)[fitter.order]
    return ((pixels // inner * inner * n + pixels % inner)[:, None] + steps * inner).ravel()


def residuals_of(fitter: TileFitter, tile: Tile, records: Floats, habits: Floats | None) -> Residuals:
    """`records` and `habits` have a row for each pixel."""
    shape, axis = tile.values.shape, fitter.axis
    timeline = _timeline(fitter, tile, records)
    named = [one for one in (tile.values, *tile.features, tile.sigma) if one is not None]
    return Residuals(
        [np.broadcast_to(one, shape) for one in (*tile.features, tile.values)],
        [np.broadcast_to(~np.isfinite(one), shape) for one in named],
        np.isnan(fitter.times).reshape([-1 if at == axis else 1 for at in range(len(shape))]),
        timeline.fitted,
        timeline.deviates,
        lambda rows: records[pixels_of(rows, shape, axis)],
        len(fitter.terms.names) - len(tile.features),
        None if habits is None else timeline,
        None if habits is None else habits[:, None],
    )


def learn_habits(fitter: TileFitter, tile: Tile, records: Floats) -> Floats:
    """Learn from each batch while it is in the cache, and never lay its fits out as a tile."""
    habits, learner = np.empty((len(records), WIDTH)), Fitter(false_alarm_rate=LEARNING_RATE)
    for pixels, series in fitter.batches(tile, fitter.order):
        own = records[pixels]
        fitted, deviates = learner.judge(series, own)
        whole = Batch(slice(None), slice(None), np.tile(fitter.clock[fitter.order], len(own)), series.borders)
        timeline = Timeline([whole].copy, [series.y], fitted[None], deviates[None], bool(tile.features))
        habits[pixels] = timeline.learn(own[:, None, record.SCALE], own[:, None, record.N_SAMPLES])[:, 0]
    return habits


def masked_tile(fitter: TileFitter, names: tuple[str, ...] | None, records: Floats, *parts: Any) -> Any:
    """Return the tile with NaN for the values that these checks flag. None stands for "auto"."""
    tile, records = fitter.tile(*parts), records.reshape(-1, fitter.width)
    habits = None if names == ("fit",) else learn_habits(fitter, tile, records)
    noise = Scoring(fitter.fitter.false_alarm_rate, "gaussian", "as in fit_along")
    reference = SeriesReference(noise, None, tile_columns(len(tile.features)), False, names)
    flags = Judge(reference, series_checks(names)).flags(residuals_of(fitter, tile, records, habits), 0)
    return np.where(flags.outlier.reshape(tile.values.shape), np.nan, tile.values)


def _timeline(fitter: TileFitter, tile: Tile, records: Floats) -> Timeline:
    fitted, deviates = (own.reshape(1, -1) for own in fitter.judge(tile, records))
    batches = partial(_batches, fitter, tile.values.shape)
    return Timeline(batches, [np.ravel(tile.values)], fitted, deviates, bool(tile.features))


def _batches(fitter: TileFitter, shape: tuple[int, ...]) -> Iterator[Batch]:
    n = shape[fitter.axis]
    count, step = math.prod(shape) // n, max(1, BATCH_VALUES // n)
    times = np.tile(fitter.clock[fitter.order], min(step, count))
    for start in range(0, count, step):
        rows = rows_of(np.arange(start, min(start + step, count)), shape, fitter)
        yield Batch(slice(start, start + step), rows, times[: len(rows)], np.arange(0, len(rows) + 1, n))
