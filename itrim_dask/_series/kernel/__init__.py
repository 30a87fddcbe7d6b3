"""Least trimmed squares for one short series after another, compiled by Numba.

The streaming engine spends tens of milliseconds on a fit, however small; this spends microseconds.
`series.fit_series` is the way in. All modules here share these arrays, which the caller allocates:

    data    (terms + 1, rows): the design, and the target last. Centred, and divided by each row's sigma.
    work    (VECTORS, rows): a residual, a loss and a weight for each row, and scratch.
    factor  (terms + 1, terms): the Cholesky factor of the latest refit, and a row of scratch.
    coef    (terms,): an estimate.

Only their first `n` columns count, so that one allocation serves series of any length.
"""
