"""`--noise auto`: find in the sample what speaks against judging rows by the fit's Gaussian law."""

from collections.abc import Sequence

import numpy as np

from .._checks.judge import Judge
from .._kernels.block import Block, Floats, Mask
from .._kernels.coded import number_columns, numbers_of
from .._noise.gaussian import Centre, Line
from .._noise.learning import USUAL_RATE, are_too_many
from .._noise.limits import gross_limits
from .._noise.sample import Sample
from .._noise.screen import Screen
from .._noise.shape import LEAST_ROWS, departure, drift, has_heavy_tails, standardised
from .._noise.stored import Noise
from .reference import ModelReference

# The mean's distances weigh all columns alike, which hides the faults of one that is this much narrower.
MOST_SPREAD_RATIO = 3.0
# A cell that moves its residual by this many deviations is sure to be flagged.
SURE_SCORE = 8.0


def misfit(sample: Sample, judge: Judge[ModelReference], names: Sequence[str]) -> str | None:
    """How the sound rows depart from the law of a Gaussian judge. None if they follow it, or are too few."""
    x, y = sample.x, sample.y
    complete = judge.reference.columns.complete(x, y)
    if complete.sum() < LEAST_ROWS:
        return None
    if isinstance(judge.reference.fit, Line):
        assert y is not None
        return _residual_misfit(y[complete], judge.reference.fit.fitted(x[complete]), names[-1])
    assert isinstance(judge.reference.fit, Centre)
    return _column_misfit(
        np.asarray(x[complete]), judge.reference.fit, [names[at] for at in judge.reference.columns.owner]
    )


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


def missed_faults(
    sample: Sample, gaussian: Judge[ModelReference], screen: Screen, names: Sequence[str]
) -> str | None:
    """Which faults a Gaussian judge passes though the learned laws find them, in words. None if none."""
    columns, flags = gaussian.reference.columns, gaussian.flags(sample.block, 0)
    passed, limits = ~(flags.outlier | flags.missing), gross_limits(screen, columns)
    missed = limits.outside(sample.x[passed], None if sample.y is None else sample.y[passed]) > 0
    if isinstance(gaussian.reference.fit, Line) and len(sample.x) < sample.n_rows:
        missed[:-1] |= _unsampled_misses(sample, gaussian, limits.low, limits.high, passed)
    if missed.any():
        return f"{names[columns.owner[np.argmax(missed)]]!r} has gross values that the Gaussian law misses"
    cells, cutoff = columns.cells(sample.x, sample.y)[:, passed], screen.cutoff(USUAL_RATE)
    found = screen.scores(cells) > cutoff
    if not are_too_many(int(found.sum()), len(passed)):
        return None
    learned = ModelReference(columns, Noise("learned", "", screen), USUAL_RATE, None, None, cutoff)
    rows = np.flatnonzero(passed)[found]
    block = Block(sample.x[rows], None if sample.y is None else sample.y[rows])
    worst = int(np.bincount(Judge(learned).verdict(block, 0).faults.column).argmax())
    return f"{names[worst]!r} has strange values that the Gaussian law misses"


def _unsampled_misses(
    sample: Sample, gaussian: Judge[ModelReference], low: Floats, high: Floats, passed: Mask
) -> Mask:
    """The features with a gross value anywhere, and too small a coefficient for the least such to show."""
    assert isinstance(gaussian.reference.fit, Line) and sample.y is not None
    if not passed.any():
        return np.zeros(len(low) - 1, dtype=bool)
    x = sample.x[passed]
    scale, medians = np.std(sample.y[passed] - gaussian.reference.fit.fitted(x)), np.zeros(x.shape[1])
    medians[number_columns(x)] = np.median(numbers_of(x), axis=0)
    with np.errstate(all="ignore"):
        down = np.where(sample.lowest < low, sample.lowest, -np.inf)[:-1]
        up = np.where(sample.highest > high, sample.highest, np.inf)[:-1]
        reach = np.minimum(medians - down, up - medians)
        return np.isfinite(reach) & (reach * np.abs(gaussian.reference.fit.coef) < SURE_SCORE * scale)
