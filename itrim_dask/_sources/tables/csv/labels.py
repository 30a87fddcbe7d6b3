"""Whether the first row of a file without names may be a header of numbers: years, wavelengths, ids."""

import re
from collections.abc import Sequence

import numpy as np

from ...._kernels.block import Floats
from ...arrow_values import NUMBER
from .layout import Layout

# With fewer rows below it, or fewer numbers in order, a row stands out too often by chance.
LEAST_ROWS_BELOW = 3
LEAST_IN_ORDER = 5


def may_be_labels(layout: Layout) -> bool:
    """Whether the first row looks like names. It may be an outlier instead."""
    if len(layout.sample) <= LEAST_ROWS_BELOW or not layout.numeric:
        return False
    cells = np.array([[row[at] for at in layout.numeric] for row in layout.sample], dtype=object)
    values = np.vectorize(_value, otypes=[float])(cells)
    used = np.isfinite(values[0]) & np.isfinite(values[1:]).any(axis=0)
    cells, values = cells[:, used], values[:, used]
    if not used.any() or len(set(values[0])) < used.sum():  # names are distinct
        return False
    return _alone_in_order(values) or _lies_apart(values) or _alone_whole(cells.tolist())


def _value(cell: str) -> float:
    cell = cell.replace(",", ".")
    return float(cell) if re.fullmatch(NUMBER, cell) and np.isfinite(float(cell)) else np.nan


def _alone_in_order(values: Floats) -> bool:
    signs = np.sign(np.diff(values))
    if values.shape[1] < LEAST_IN_ORDER or len(set(signs[0])) > 1:
        return False
    return bool((signs[1:] != signs[0]).any(axis=1).all())


def _lies_apart(values: Floats) -> bool:
    """Whether most of the first row is further from the numbers below than they are from each other."""
    first, low, high = values[0], np.nanmin(values[1:], axis=0), np.nanmax(values[1:], axis=0)
    # The range of a few rows is a poor measure of their spread.
    margin = (high - low) * max(1, 20 / len(values))
    return bool(((first < low - margin) | (first > high + margin)).mean() > 0.5)


def _alone_whole(cells: Sequence[Sequence[str]]) -> bool:
    whole = [sum(map(str.isdecimal, row)) for row in cells]
    return whole[0] == len(cells[0]) > 1 and not any(whole[1:])
