"""What a sample of all series shows beyond their own fits: gross cells, relations, and too many bad rows."""

from dataclasses import replace

import numpy as np

from .._dask.tasks import one_blas_thread
from .._kernels.block import Floats, Ints
from .._kernels.rows import scramble
from .._noise.learning import USUAL_RATE, are_too_many, learn_screen
from .._noise.sample import MOST_ROWS
from .._noise.screen import Screen
from .._noise.strays import LEAST_ROWS
from .._warning import warn
from .fitter import Fitter

# A fit has broken down if it hides this share of all rows. Fewer may be the tail of sound ones.
LEAST_HIDDEN = 0.01


def cell_laws(cells: Floats) -> Screen | None:
    """Learn a law for each column of a regression, from (columns, rows) in any order."""
    ordered = np.sort(cells, axis=1)[:, :: -(-max(cells.shape[1], 1) // MOST_ROWS)]
    if ordered.shape[1] < LEAST_ROWS:
        return None
    return learn_screen(ordered, np.fmax.reduce(cells, axis=1), has_target=True, with_relations=False)


def relation_laws(deviates: Floats, cutoff: float, asked: str) -> Screen | None:
    """Learn how the deviates of several means go together, if that finds faults which the means miss."""
    deviates = np.where(np.isfinite(deviates), deviates, np.nan)
    if len(deviates) < 2 or deviates.shape[1] < LEAST_ROWS:
        return None
    marks = scramble(np.nansum(deviates, axis=0).view(np.uint64))  # an order that the source's cannot change
    deviates = deviates[:, np.argsort(marks)[:MOST_ROWS]]
    with one_blas_thread():
        screen = learn_screen(deviates, np.full(len(deviates), np.inf))
        if not screen.relations:
            return None
        passed = deviates[:, ~(np.abs(deviates) > cutoff).any(axis=0)]
        scores = screen.relation_scores(passed, screen.deviates(passed))[0]
    failed = (scores > screen.cutoff(USUAL_RATE)).any(axis=0)
    return screen if asked == "learned" or are_too_many(int(failed.sum()), deviates.shape[1]) else None


def second_opinion(fitter: Fitter) -> Fitter | None:
    """Return the fitter that shows whether this one has met more bad rows than it trims, if it can have."""
    if isinstance(fitter.alpha, str) or not 0.55 < fitter.alpha < 1:
        return None
    return replace(fitter, alpha="auto")


def count_far(own: Floats, other: Floats, series: Ints, fitter: Fitter) -> list[int]:
    """Count the valid rows, the far ones, and those of them that hide in a fit which has broken down.

    `own` and `other` are the rows' deviates under `fitter` and under its `second_opinion`.
    """
    valid, far = np.isfinite(other), np.isfinite(other) & (np.abs(other) > fitter.cutoff)
    is_broken = np.bincount(series, far) > (1 - float(fitter.alpha)) * np.bincount(series, valid)
    return [int(one.sum()) for one in (valid, far, far & is_broken[series] & ~(np.abs(own) > fitter.cutoff))]


def far_fraction(counts: list[int], fitter: Fitter) -> float | None:
    """From `count_far`, return the share of bad rows if they are too many to flag, and warn of them."""
    n_valid, n_far, n_hidden = counts
    if n_hidden <= LEAST_HIDDEN * n_valid:
        return None
    warn(
        f"About {n_far / n_valid:.0%} of the rows lie far from the rest of their series. That is too many "
        f'for alpha={fitter.alpha}, so they are not flagged. Use alpha="auto".'
    )
    return n_far / n_valid
