"""How far neighbouring residuals agree, and what that adds to each coefficient's variance.

The kept residuals are taken as an autoregression of order 1. A coefficient is a weighted sum of the values,
Σ aᵢ yᵢ, so the correlation r multiplies its variance by Σ aᵢ aₖ r^|i-k| / Σ aᵢ². Importing this compiles it.
"""

from numba import boolean, float64, int64

from ..._kernels.block import Floats, Ints
from ..._kernels.compiling import array, compiled, entry_point
from ..record import COEF, CORRELATION, SCALE, SPREAD


@compiled
def _dot(first: Floats, second: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += first[i] * second[i]
    return total


@compiled
def _add(target: Floats, factor: float, source: Floats, n: int) -> None:
    for i in range(n):
        target[i] += factor * source[i]


@compiled
def _to_weights(design: Floats, n: int, centre: Floats, root: Floats, whitened: Floats) -> float:
    """Turn the centred design into each coefficient's weights, RᵀR x. `whitened` is scratch.

    Return how many terms are smooth, which is the sum of the hat matrix just beside its diagonal.
    """
    terms, smooth = len(centre), 0.0
    for j in range(terms):
        for i in range(n):
            whitened[j, i] = 0.0
        for k in range(j + 1):
            _add(whitened[j], root[j * (j + 1) // 2 + k], design[k], n)
        smooth += _dot(whitened[j], whitened[j][1:], n - 1)
    for k in range(terms):
        for i in range(n):
            design[k, i] = 0.0
        for j in range(k, terms):
            _add(design[k], root[j * (j + 1) // 2 + k], whitened[j], n)
        if k:  # the intercept is the fit at 0, and not at the centre
            _add(design[0], -centre[k], design[k], n)
    return max(smooth, 0.0)


@compiled
def _inflation(weights: Floats, n: int, correlation: float) -> float:
    earlier = total = 0.0
    for i in range(n):
        total += weights[i] * earlier
        earlier = correlation * earlier + correlation * weights[i]
    return 1 + 2 * total / _dot(weights, weights, n)


@compiled
def _of_mean(n: int, r: float) -> float:
    """Return `_inflation` for equal weights, in closed form."""
    return (1 + r) / (1 - r) - 2 * r * (1 - r**n) / (n * (1 - r) ** 2)


@entry_point(
    *[array(2, readonly=True), array(1, readonly=True), array(1, readonly=True)],
    *[array(1, int64, readonly=True), boolean, array(1, readonly=True), float64],
    *[array(2), array(1, int64), array(2)],
)
def correlate_series(
    x: Floats,
    y: Floats,
    sigma: Floats,
    borders: Ints,
    is_shared: bool,
    fitted: Floats,
    reach: float,
    lines: Floats,
    kept: Ints,
    records: Floats,
) -> None:
    """Write each record's correlation and inflations. Series are as in `fit_series`, in order of time.

    The values within `reach` spreads of their fit are kept. `lines` and `kept` are scratch.
    """
    terms, is_plain = len(x) + 1, not (len(x) or len(sigma))
    weights, residuals = lines[0], lines[terms]
    for series in range(len(records)):
        record, start, stop = records[series], borders[series], borders[series + 1]
        values, fit, own = y[start:stop], fitted[start:stop], sigma[start:stop]
        n, limit = 0, reach * record[SPREAD]
        for i in range(len(values)):
            weight = 1 / own[i] if len(own) else 1.0
            residual = (values[i] - fit[i]) * weight
            weights[n], residuals[n], kept[n] = weight, residual, i
            n += (abs(residual) < limit) & (weight > 0)
        squares = _dot(residuals, residuals, n)
        if not (n > 1 and squares > 0 and record[SCALE] > 0):
            continue
        centre = record[COEF + 2 * terms : COEF + 3 * terms]
        for j in range(1, terms):
            feature = x[j - 1][0 if is_shared else start :]
            for i in range(n):
                lines[j, i] = (feature[kept[i]] - centre[j]) * weights[i]
        smooth, root = 1 - 1 / n, record[COEF + 3 * terms :]
        if not is_plain:
            smooth = _to_weights(lines, n, centre, root, lines[terms + 1 :])
        found = record[CORRELATION] = _dot(residuals, residuals[1:], n - 1) / squares
        # Smooth terms absorb some of the noise, which lowers both the correlation and the scale that we see.
        correlation = min(max(found + (2 * found + smooth * (1 + found)) / n, 1 / n - 1), 1 - 1 / n)
        absorbed = 2 * smooth * correlation / (1 - correlation) / n
        for j in range(terms):
            inflation = _of_mean(n, correlation) if is_plain else _inflation(lines[j], n, correlation)
            record[CORRELATION - terms + j] = inflation * (1 + absorbed)
