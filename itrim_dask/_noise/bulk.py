"""Decide whether a far group in a column is made of faults.

A valley alone does not show that, since short and long flights have one between them too. So the other
columns are heard as witnesses: the rows of an honest population differ from the rest there as well.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.block import Floats, Mask
from .law import Deviates, learn_law
from .relations import LEAST_EXPLAINED
from .strays import FEW_VALUES, MAJORITY, MINORITY, count_distinct, far_bounds

ALIKE = 0.1
"""Two samples are alike if their ranks differ by no more than this share, beyond what chance explains."""
MOST_ABSENT = 0.09
"""Far zeros that fill more of a column may mean "none", so they need witnesses to count as faults."""


def fault_bounds(column: Floats, z: Deviates, witnesses: Sequence[Deviates]) -> tuple[float, float]:
    """Return the values from which on, downwards and upwards, a column holds faults in bulk.

    `z` and the `witnesses` are the normal scores of this column and of others, with NaN for a stray.
    """
    present = ~np.isnan(z)
    ordered = np.sort(column[present & (column != 0)])
    low, high = far_bounds(ordered, rise=1)  # any rise will do, since more evidence must follow
    if low == -np.inf and len(ordered) and ordered[0] > 0:  # values in too large a unit crowd towards 0
        low = np.exp(far_bounds(np.log(ordered), rise=1)[0]) or low
    core = present & (column > low) & (column < high)

    def are_faults(far: Mask) -> bool:
        if not 0 < far.sum() < MINORITY * present.sum():
            return False
        follows = _follows(z, witnesses, far, core)
        is_copy = _is_copy(column[far], column[core & (column != 0)])
        return is_copy if follows is None else not follows and (is_copy or _are_usual(witnesses, far, core))

    return (
        low if are_faults(present & (column <= low)) else -np.inf,
        high if are_faults(present & (column >= high)) else np.inf,
    )


def zeros_are_absent(column: Floats, z: Deviates, witnesses: Sequence[Deviates], cutoff: float) -> bool:
    """Tell whether a column's zeros stand for "not measured": the law of its other values rules them out."""
    zero, rest = (column == 0) & ~np.isnan(z), (column != 0) & ~np.isnan(z)
    if not 0 < zero.sum() < MINORITY * (n := (zero | rest).sum()):
        return False
    ordered = np.sort(column[rest])
    if count_distinct(ordered) < FEW_VALUES or ordered[0] < 0 or learn_law(ordered).value(-cutoff) < 0:
        return False
    return bool(zero.sum() < MOST_ABSENT * n or (witnesses and _are_usual(witnesses, zero, rest)))


def _follows(z: Deviates, witnesses: Sequence[Deviates], far: Mask, core: Mask) -> bool | None:
    """Tell whether the column that follows this one best in the core goes at least halfway to the far group.

    The answer is None if no column follows this one closely enough to tell, by two standard errors.
    """
    best, follows = LEAST_EXPLAINED, None
    for witness in witnesses:
        inside, outside = core & ~np.isnan(witness), far & ~np.isnan(witness)
        if inside.sum() > 2 and outside.any():
            (own, shared), (_, other) = np.cov(z[inside], witness[inside])
            if (explained := shared**2 / (own * other)) > max(best, 4 / outside.sum()):
                moved, expected = (one[outside].mean() - one[inside].mean() for one in (witness, z))
                best, follows = explained, bool(moved / (expected * shared / own) > 0.5)
    return follows


def _are_usual(witnesses: Sequence[Deviates], far: Mask, core: Mask) -> bool:
    return all(_are_alike(witness[far], witness[core]) for witness in witnesses)


def _is_copy(far: Floats, core: Floats) -> bool:
    """Tell whether the far values are like those of the core, times a power of ten."""
    power = np.round(np.log10(np.median(far) / np.median(core)))
    if not (power and np.isfinite(power)):
        return False
    # The copies of some values lie before the valley, where the core hides them.
    far, core = np.abs(far) / 10**power, np.abs(core)
    shown = core >= far.min() if power > 0 else core <= far.max()
    return bool(shown.mean() > MAJORITY and _are_alike(far, core[shown]))


def _are_alike(few: NDArray[Any], many: NDArray[Any]) -> bool:
    """Compare two samples by Kolmogorov's distance."""
    few, many = np.sort(few[~np.isnan(few)]), np.sort(many[~np.isnan(many)])
    own, other = (
        np.append(one.searchsorted(few), one.searchsorted(few, "right")) / len(one) for one in (few, many)
    )
    return not len(few) or bool(np.abs(own - other).max() < ALIKE + 1 / np.sqrt(len(few)))
