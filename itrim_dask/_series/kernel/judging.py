"""Judge the rows of many series by their fits. Importing this compiles it."""

import math

from numba import boolean, int64

from ..._kernels.block import Floats, Ints
from ..._kernels.compiling import array, compiled, entry_point
from ..record import COEF, FREEDOM, SCALE, SPREAD
from .algebra import EPSILON


@compiled
def _add_leverages(x: Floats, first: int, n: int, record: Floats, scratch: Floats, out: Floats) -> None:
    terms = len(x) + 1
    centre, root = record[COEF + 2 * terms :], record[COEF + 3 * terms :]
    for j in range(terms):
        row = root[j * (j + 1) // 2 :]
        for i in range(n):
            scratch[i] = row[0]
        for k in range(1, j + 1):
            entry, middle, feature = row[k], centre[k], x[k - 1][first:]
            for i in range(n):
                scratch[i] += entry * (feature[i] - middle)
        for i in range(n):
            out[i] += scratch[i] * scratch[i]


@entry_point(
    *[array(2, readonly=True), array(1, readonly=True), array(1, readonly=True)],
    *[array(1, int64, readonly=True), boolean, array(2, readonly=True), array(1, readonly=True)],
    *[array(1), array(1), array(1)],
)
def judge_series(
    x: Floats,
    y: Floats,
    sigma: Floats,
    borders: Ints,
    is_shared: bool,
    records: Floats,
    shrinkage: Floats,
    scratch: Floats,
    fitted: Floats,
    deviates: Floats,
) -> None:
    """Fill `fitted`, and `deviates` with each residual over its deviation. Series are as in `fit_series`.

    `shrinkage[freedom]` turns Student's t into a normal deviate at the cutoff.
    """
    terms = len(x) + 1
    for series in range(len(records)):
        record, start, stop = records[series], borders[series], borders[series + 1]
        n, first = stop - start, 0 if is_shared else start
        fit, out, values = fitted[start:stop], deviates[start:stop], y[start:stop]
        is_exact, spread = record[SCALE] == 0, record[SPREAD]
        if record[FREEDOM] > 0 and not is_exact:
            spread /= shrinkage[min(int(record[FREEDOM]), len(shrinkage) - 1)]
        if terms == 1 and not (len(sigma) or is_exact):  # a short way for a stack of images
            location, unit = record[COEF], 1 / (spread * math.sqrt(1 + record[COEF + 3] ** 2))
            for i in range(n):
                fit[i], out[i] = (
                    location,
                    (values[i] - location) * unit if abs(values[i]) < math.inf else math.nan,
                )
            continue
        for i in range(n):
            fit[i], out[i] = record[COEF], 0.0
        for j in range(1, terms):
            slope, feature = record[COEF + j], x[j - 1][first:]
            for i in range(n):
                fit[i] += slope * feature[i]
        _add_leverages(x, first, n, record, scratch, out)
        for i in range(n):
            own = sigma[start + i] if len(sigma) else 1.0
            residual = values[i] - fit[i]
            is_valid = (abs(values[i]) < math.inf) & (abs(fit[i]) < math.inf) & (own < math.inf)
            out[i] = residual / (spread * math.sqrt(own * own + out[i])) if is_valid else math.nan
            if is_exact & is_valid:
                is_on = abs(residual) <= EPSILON * abs(fit[i]) or abs(out[i]) <= 1
                out[i] = 0.0 if is_on else residual * math.inf
