"""The experiments of Yuan and Liang (2020) as lazy Dask arrays, at any size.

In each, the first `ceil(alpha * n)` rows have little noise and the rest have much. The values
depend on `random_state` alone, not on the chunking.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real

import dask.array as da
import numpy as np

from ._kernels.block import Floats
from ._kernels.rows import kept_count
from .errors import InputError

__all__ = ["Sample", "make_mean", "make_regression"]

_NOISY = 10.0
_CHUNK_VALUES = 4_000_000
# Dask lists every chunk's length, which is all that grows with n. This is 320 TB in default chunks.
_MOST_CHUNKS = 10_000_000
# Rows come from one generator per stretch of about this many values, whatever the chunks are.
_STRETCH_VALUES = 65_536
_MULTIVARIATE_WIDTH = 10
_LEAST_EIGENVALUE = 0.2


@dataclass(frozen=True)
class Sample:
    """Generated data, and the answer that an estimator should find."""

    X: da.Array
    y: da.Array | None
    """The target; None for the mean's settings."""
    truth: Floats
    """The common mean, or the coefficients."""
    n_clean: int
    """The number of leading rows that have little noise. The oracle estimator uses just these."""


def make_mean(
    setting: int,
    n: int,
    d: int | None = None,
    *,
    alpha: float = 0.8,
    chunk_rows: int | None = None,
    random_state: int = 0,
) -> Sample:
    """One of the paper's four settings for the mean, which is zero in all of them.

    ======= ============= ======================== =====================
    setting default `d`   clean row i              noisy row i
    ======= ============= ======================== =====================
    1       1             N(0, 1)                  N(0, i^2)
    2       1             N(0, (log i)^2)          N(0, i^2)
    3       10            N(0, I)                  N(0, 100 I)
    4       10            N(0, S), a random S      N(0, 100 S)
    ======= ============= ======================== =====================
    """
    if not _is_whole(setting) or setting not in (1, 2, 3, 4):
        raise InputError(f"The paper's settings are 1, 2, 3 and 4, not {setting!r}.")
    if d is None:
        d = 1 if setting <= 2 else _MULTIVARIATE_WIDTH
    n, d, n_clean, chunk_rows = _checked(n, d, alpha, chunk_rows, random_state)
    root = _covariance_root(d, random_state) if setting == 4 else None
    rows = partial(_mean_rows, setting, d, n_clean, root, random_state)
    return Sample(_lazy(rows, n, (d,), chunk_rows), None, np.zeros(d), n_clean)


def make_regression(
    n: int, d: int = 100, *, alpha: float = 0.8, chunk_rows: int | None = None, random_state: int = 0
) -> Sample:
    """The paper's regression: standard normal features, coefficients of length 1, no intercept,
    and noise of standard deviation 1 in the clean rows and 10 in the others."""
    n, d, n_clean, chunk_rows = _checked(n, d, alpha, chunk_rows, random_state)
    truth = np.random.default_rng([random_state, 0]).standard_normal(d)
    truth /= np.linalg.norm(truth)
    X = _lazy(partial(_normal_rows, d, (random_state, 1)), n, (d,), chunk_rows)
    noise = _lazy(partial(_noise_rows, n_clean, random_state), n, (), chunk_rows)
    fitted = X.map_blocks(partial(_fitted, truth), drop_axis=1, meta=np.empty(0))
    return Sample(X, fitted + noise, truth, n_clean)


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _whole(name: str, value: int, least: int) -> int:
    if not _is_whole(value) or value < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)  # NumPy's narrow integers would overflow


def _checked(n: int, d: int, alpha: float, chunk_rows: int | None, seed: int) -> tuple[int, int, int, int]:
    """The rows, the columns, the clean rows and the rows of a chunk."""
    n, d = _whole("n", n, 1), _whole("d", d, 1)
    _whole("random_state", seed, 0)
    if not (isinstance(alpha, Real) and 0 < alpha <= 1):
        raise InputError(f"alpha is the share of clean rows and must be in (0, 1], not {alpha!r}.")
    chunk_rows = max(1, _CHUNK_VALUES // d) if chunk_rows is None else _whole("chunk_rows", chunk_rows, 1)
    if n > _MOST_CHUNKS * chunk_rows:
        raise InputError(
            f"{n:,} rows in chunks of {chunk_rows:,} make more than {_MOST_CHUNKS:,} chunks. "
            f"Give a chunk_rows of at least {-(-n // _MOST_CHUNKS):,}."
        )
    return n, d, kept_count(alpha, n), chunk_rows


def _covariance_root(d: int, seed: int) -> Floats:
    """R such that RᵀR is the random covariance of setting 4."""
    rng = np.random.default_rng([seed, 0])
    upper = np.triu(rng.uniform(-0.5, 0.5, (d, d)) * (rng.random((d, d)) < 0.5), 1)
    matrix = np.eye(d) + upper + upper.T
    matrix += (_LEAST_EIGENVALUE - np.linalg.eigvalsh(matrix)[0]) * np.eye(d)
    return np.asarray(np.linalg.cholesky(matrix).T, dtype=np.float64)


def _lazy(
    rows: Callable[[int, int], Floats], n: int, row_shape: tuple[int, ...], chunk_rows: int
) -> da.Array:
    chunks = da.core.normalize_chunks((chunk_rows, *row_shape), (n, *row_shape))
    # `block_id` costs nothing until a chunk is computed, while `block_info` is built for every chunk.
    block = partial(_block, rows, n, chunk_rows)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, *row_shape)), dtype=np.float64)


def _block(
    rows: Callable[[int, int], Floats], n: int, chunk_rows: int, block_id: tuple[int, ...] = ()
) -> Floats:
    start = block_id[0] * chunk_rows
    return rows(start, min(start + chunk_rows, n))


def _normal_rows(d: int, seed: tuple[int, int], start: int, stop: int) -> Floats:
    stretch = max(1, _STRETCH_VALUES // d)
    first = start - start % stretch
    values = np.empty((stop - first, d))
    for at in range(first, stop, stretch):
        np.random.default_rng([*seed, at]).standard_normal(out=values[at - first : at - first + stretch])
    return values[start - first :]


def _mean_rows(
    setting: int, d: int, n_clean: int, root: Floats | None, seed: int, start: int, stop: int
) -> Floats:
    values = _normal_rows(d, (seed, 1), start, stop)
    i = np.arange(start + 1, stop + 1, dtype=np.float64)
    sigma = np.where(i <= n_clean, np.log(i) if setting == 2 else 1.0, i if setting <= 2 else _NOISY)
    return (values if root is None else np.einsum("ij,jk->ik", values, root)) * sigma[:, None]


def _noise_rows(n_clean: int, seed: int, start: int, stop: int) -> Floats:
    return _normal_rows(1, (seed, 2), start, stop)[:, 0] * np.where(
        np.arange(start, stop) < n_clean, 1.0, _NOISY
    )


def _fitted(truth: Floats, x: Floats) -> Floats:
    return np.einsum("ij,j->i", x, truth)
