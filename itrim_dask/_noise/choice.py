"""`--noise auto`: find in the sample what speaks against judging rows by the fit's Gaussian law."""

from collections.abc import Sequence

import numpy as np

from .._kernels.block import Floats, Mask
from .._kernels.coded import number_columns, numbers_of
from .gaussian import Centre, Line
from .judge import Judge
from .learning import USUAL_RATE
from .limits import gross_limits
from .sample import Sample
from .screen import Screen
from .shape import LEAST_ROWS, departure, drift, has_heavy_tails, standardised

# The mean's distances weigh all columns alike, which hides the faults of one that is this much narrower.
MOST_SPREAD_RATIO = 3.0
# Learned laws may flag this share of rows that the Gaussian law passes, by chance.
HARMLESS_MISSES = 2 * USUAL_RATE
# A cell that moves its residual by this many deviations is sure to be flagged.
SURE_SCORE = 8.0


def misfit(sample: Sample, judge: Judge, names: Sequence[str]) -> str | None:
    """How the sound rows depart from the law of a Gaussian judge. None if they follow it, or are too few."""
    x, y = sample.x, sample.y
    complete = judge.columns.complete(x, y)
    if complete.sum() < LEAST_ROWS:
        return None
    if isinstance(judge.fit, Line):
        assert y is not None
        return _residual_misfit(y[complete], judge.fit.fitted(x[complete]), names[-1])
    assert isinstance(judge.fit, Centre)
    return _column_misfit(np.asarray(x[complete]), judge.fit, [names[at] for at in judge.columns.owner])


def _residual_misfit(y: Floats, fitted: Floats, target: str) -> str | None:
    with np.errstate(all="ignore"):
        z, scale = standardised(np.nan_to_num(y - fitted))
        varies = np.ptp(np.quantile(fitted, [0.25, 0.75]))
    if varies > 0 and not scale > 1e-7 * varies:
        return None  # an exact relation, which any other residual breaks
    how = departure(z, alone=True) or drift(z, fitted)
    return how and f"the residual of {target!r} {how}"


def _column_misfit(x: Floats, fit: Centre, names: Sequence[str]) -> str | None:
    varying = np.flatnonzero(x.min(axis=0) < x.max(axis=0))
    columns, scales = [], []
    for at in varying.tolist():
        z, scale = standardised(x[:, at])
        if how := departure(z):
            return f"{names[at]!r} {how}"
        columns.append(z)
        scales.append(scale)
    if columns and has_heavy_tails(np.concatenate(columns)):
        return "the columns have heavy tails"
    ratio = MOST_SPREAD_RATIO * np.exp(6 / np.sqrt(len(x)))
    if scales and fit.covariance is None and max(scales) > ratio * min(scales):
        wide, narrow = (names[varying[at]] for at in (np.argmax(scales), np.argmin(scales)))
        return f"{wide!r} and {narrow!r} differ in scale"
    return None


def missed_faults(sample: Sample, gaussian: Judge, screen: Screen, names: Sequence[str]) -> str | None:
    """Which faults a Gaussian judge passes though the learned laws find them, in words. None if none."""
    columns, flags = gaussian.columns, gaussian.flags(sample.block, 0)
    passed, limits = ~(flags.outlier | flags.missing), gross_limits(screen, columns)
    missed = limits.outside(sample.x[passed], None if sample.y is None else sample.y[passed]) > 0
    if isinstance(gaussian.fit, Line) and len(sample.x) < sample.n_rows:
        missed[:-1] |= _unsampled_misses(sample, gaussian, limits.low, limits.high, passed)
    if missed.any():
        return f"{names[columns.owner[np.argmax(missed)]]!r} has gross values that the Gaussian law misses"
    cells, cutoff = columns.cells(sample.x, sample.y)[:, passed], screen.cutoff(USUAL_RATE)
    found, allowed = screen.scores(cells) > cutoff, HARMLESS_MISSES * len(passed)
    if found.sum() <= allowed + 2 * np.sqrt(allowed) + 1:
        return None
    column = columns.numeric[np.bincount(screen.faults(cells[:, found], None, cutoff).column).argmax()]
    return f"{names[columns.owner[column]]!r} has strange values that the Gaussian law misses"


def _unsampled_misses(sample: Sample, gaussian: Judge, low: Floats, high: Floats, passed: Mask) -> Mask:
    """The features with a gross value anywhere, and too small a coefficient for the least such to show."""
    assert isinstance(gaussian.fit, Line) and sample.y is not None
    if not passed.any():
        return np.zeros(len(low) - 1, dtype=bool)
    x = sample.x[passed]
    scale, medians = np.std(sample.y[passed] - gaussian.fit.fitted(x)), np.zeros(x.shape[1])
    medians[number_columns(x)] = np.median(numbers_of(x), axis=0)
    with np.errstate(all="ignore"):
        down = np.where(sample.lowest < low, sample.lowest, -np.inf)[:-1]
        up = np.where(sample.highest > high, sample.highest, np.inf)[:-1]
        reach = np.minimum(medians - down, up - medians)
        return np.isfinite(reach) & (reach * np.abs(gaussian.fit.coef) < SURE_SCORE * scale)
