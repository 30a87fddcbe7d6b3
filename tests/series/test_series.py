"""The fit of one series, against independent answers."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itrim_dask import TrimmedRegression, fit_along
from itrim_dask._series.record import EXACT, OK, SINGULAR, TOO_FEW

from .support import error_ratio, least_squares, robust_fit, yearly_design

SEASON = {"degree": 1, "periods": [365.25]}


def coefficients(result):
    return result.location.values[..., None] if "location" in result else result.coef.values


@pytest.mark.parametrize("degree", [0, 1])
def test_each_series_has_the_fit_of_a_numpy_oracle(degree):
    rng = np.random.default_rng(1)
    X = np.vander(np.arange(16.0), degree + 1, increasing=True)
    Y = rng.normal(size=(16, 40)) + rng.uniform(3, 30, (16, 40)) * (rng.random((16, 40)) < 0.2)
    expected = np.array([robust_fit(X, y) for y in Y.T])
    agrees = np.isclose(coefficients(fit_along(Y, 0, degree=degree)), expected).all(axis=1)
    assert agrees.mean() >= (0.95 if degree else 1)  # a search from a few starts may miss the optimum


def test_a_given_alpha_gives_the_estimators_fit():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(2, 1500))
    Y = (1 + 2 * x[0] - x[1])[:, None] + rng.normal(size=(1500, 3)) * np.where(
        rng.random((1500, 3)) < 0.15, 10, 1
    )
    result = fit_along(Y, 0, features={"a": x[0], "b": x[1]}, alpha=0.8)
    for pixel, y in enumerate(Y.T):
        model, own = TrimmedRegression().fit(x.T, y), result.isel(dim_1=pixel)
        assert np.allclose(own.coef, [model.intercept_, *model.coef_], atol=0.4 * model.intercept_stderr_)
        assert np.allclose(own.stderr, [model.intercept_stderr_, *model.stderr_], rtol=0.02)
        assert own.scale == pytest.approx(model.scale_, rel=0.02)
        assert (own.outlier != model.is_outlier(x.T, y)).sum() <= 3


@given(st.integers(0, 999), st.integers(6, 40), st.integers(0, 3), st.booleans())
def test_alpha_one_is_weighted_least_squares(seed, n, degree, has_sigma):
    rng = np.random.default_rng(seed)
    X, sigma = np.vander(np.arange(float(n)), degree + 1, increasing=True), rng.lognormal(size=n) ** has_sigma
    y = rng.standard_cauchy(n) + 1000
    result = fit_along(y, 0, degree=degree, alpha=1, sigma=sigma if has_sigma else None)
    coef, inverse = least_squares(X / sigma[:, None], y / sigma), np.linalg.pinv(X / sigma[:, None])
    scale = np.sqrt((((y - X @ coef) / sigma) ** 2).sum() / (n - degree - 1))
    errors = scale * np.sqrt((inverse**2).sum(axis=1))
    assert np.allclose((coefficients(result) - coef) / errors, 0, atol=1e-8)
    assert np.allclose(result.stderr, errors, rtol=1e-9) and np.isclose(result.scale, scale, rtol=1e-9)


FAULTS = {
    "clean": (lambda rng, t: np.zeros(t.shape, bool), 0, 1.03),
    "spikes": (lambda rng, t: rng.random(t.shape) < 0.15, 8, 1.05),
    "a third": (lambda rng, t: rng.random(t.shape) < 0.33, 8, 1.05),
    "last quarter": (lambda rng, t: t >= 274, 7, 1.05),
    "first quarter": (lambda rng, t: t < 91, -10, 1.05),
    "a summer": (lambda rng, t: abs(t - 200) < 45, 7, 1.05),
    "fill values": (lambda rng, t: rng.random(t.shape) < 0.4, 1e300, 1.05),
}


@pytest.mark.parametrize(("where", "shift", "most"), FAULTS.values(), ids=FAULTS)
def test_a_trend_with_a_season_is_near_the_oracles(where, shift, most):
    rng, X, truth = np.random.default_rng(3), yearly_design(np.arange(365.0)), np.array([15, 0.01, 4, -2])
    noise = rng.normal(size=(365, 200))
    bad = where(rng, np.broadcast_to(X[:, 1:2], noise.shape))
    result = fit_along((X @ truth)[:, None] + noise + shift * bad, 0, **SEASON)
    assert error_ratio(X, noise, ~bad, result.coef.values - truth) < most
    assert result.outlier.values[bad].sum() >= 0.99 * bad.sum()
    assert 0.92 < (abs(result.coef - truth) < 1.96 * result.stderr).mean() < 0.98


@pytest.mark.parametrize(("frames", "most"), [(15, 1.15), (64, 1.05)])
def test_a_stack_with_hits_is_near_the_oracles(frames, most):
    rng = np.random.default_rng(4)
    noise = rng.normal(size=(frames, 3000))
    hits = rng.random(noise.shape) < 0.1
    result = fit_along(noise + hits * rng.uniform(5, 50, noise.shape), 0)
    assert error_ratio(np.ones((frames, 1)), noise, ~hits, coefficients(result)) < most


@pytest.mark.parametrize("degree", [0, 1])
def test_rows_are_weighted_by_the_noise_that_is_found(degree):
    rng, X = np.random.default_rng(5), np.vander(np.arange(1000.0), degree + 1, increasing=True)
    noisy = rng.random((1000, 100)) < 0.6
    noise = rng.normal(size=noisy.shape) * np.where(noisy, 10, 1)
    assert error_ratio(X, noise, ~noisy, coefficients(fit_along(noise, 0, degree=degree))) < 1.4


@pytest.mark.parametrize("alpha", ["auto", 0.8])
@pytest.mark.parametrize(("n", "degree"), [(5, 0), (15, 0), (40, 0), (15, 1), (20, 3), (300, 1)])
def test_clean_series_are_flagged_at_about_the_rate(n, degree, alpha):
    noise = np.random.default_rng(n).normal(size=(n, 120_000 // n))
    for rate in (0.001, 0.02):
        share = (
            fit_along(noise, 0, degree=degree, alpha=alpha, false_alarm_rate=rate).n_outliers.sum()
            / noise.size
        )
        assert (rate / 2 if n > 100 else 0) < share < 2 * rate


def test_sigma_weights_and_judges_each_value():
    rng = np.random.default_rng(6)
    sigma = np.where(rng.random((50, 300)) < 0.5, 1.0, 30.0)
    values = sigma * rng.normal(size=sigma.shape)
    sigma[0], values[0], sigma[1] = 1, 20, np.nan
    result = fit_along(values, 0, sigma=5 * sigma)
    assert result.location.std() < 0.24 and (result.n_samples == 49).all()
    assert result.outlier[0].all() and result.outlier[1:].mean() < 0.002 and result.score[1].isnull().all()
    assert result.scale.mean() == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize(
    ("values", "status", "location", "outliers"),
    [
        ([np.nan, np.inf], TOO_FEW, np.nan, []),
        ([3.0, np.nan], TOO_FEW, np.nan, []),
        ([1, 2], OK, 1.5, []),
        ([10, 10.1, 9.9, 1e4], OK, 10, [3]),
        ([0.1] * 9, EXACT, 0.1, []),
        ([0] * 9, EXACT, 0, []),
        ([5] * 9 + [100], EXACT, 5, [9]),
        ([5] * 299 + [6], OK, 5 + 1 / 300, []),
        (np.pi * np.array([5] * 26 + [4, 4, 6, 6, 50]), OK, 5 * np.pi, [30]),
        ([1e-30, 2e-30, 3e-30, 2e-30, -1e300], OK, 2e-30, [4]),
    ],
)
@pytest.mark.parametrize("sigma", [None, 2.0])
def test_degenerate_and_rounded_series(values, status, location, outliers, sigma):
    result = fit_along(values, 0, sigma=sigma)
    assert result.status == status and np.flatnonzero(result.outlier).tolist() == outliers
    assert result.location.item() == pytest.approx(location, nan_ok=True, rel=1e-12, abs=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_line_flags_only_what_is_off_it(dtype):
    y = (np.pi * np.arange(50.0)).astype(dtype)
    y[::3] += 0.5
    result = fit_along(y, 0, degree=1)
    assert (result.status, result.scale) == (EXACT, 0) and np.allclose(result.coef, [0, np.pi], atol=1e-5)
    assert np.flatnonzero(result.outlier).tolist() == list(range(0, 50, 3))


def test_a_singular_design_hides_what_it_cannot_tell_and_still_judges():
    rng = np.random.default_rng(7)
    x = rng.normal(size=40)
    y = 2 * x + 0.1 * rng.normal(size=40) + 9 * (np.arange(40) == 5)
    result = fit_along(y, 0, features={"x": x, "constant": np.full(40, 3.0)})
    assert result.status == SINGULAR and np.flatnonzero(result.outlier).tolist() == [5]
    assert np.allclose(result.coef, [np.nan, 2, np.nan], atol=0.1, equal_nan=True)
    assert fit_along(y, 0, periods=[2]).coef.isnull().values.tolist() == [False, False, True]


def test_a_rare_value_of_a_feature_is_not_trimmed_away():
    rng = np.random.default_rng(8)
    x = np.where(np.arange(60) < 3, 2500.0, 1000.0)
    result = fit_along(0.1 * x[:, None] + rng.normal(size=(60, 50)), 0, features={"x": x})
    assert np.allclose(result.coef.sel(term="x"), 0.1, atol=0.003) and result.outlier[:3].sum() <= 1


def test_ties_in_a_feature_are_not_taken_for_runs():
    x = np.arange(200.0) % 3
    result = fit_along(np.random.default_rng(8).normal(size=(200, 200)), 0, features={"x": x})
    assert result.scale.min() > 0.8 and result.outlier.mean() < 0.002


def test_bad_leverage_and_a_huge_offset():
    rng = np.random.default_rng(9)
    x = rng.normal(size=(100, 50))
    y = 2 * x + rng.normal(size=x.shape)
    x[:30] += 10
    result = fit_along(y + 1e9, 0, features={"x": x + 1.7e9})
    assert np.allclose(result.coef.sel(term="x"), 2, atol=0.5) and result.outlier[:30].all()


def test_the_kernel_is_cached_and_other_work_does_not_import_numba():
    fit_along(np.arange(9.0), 0)
    code = (
        "import sys, itrim_dask.xarray, itrim_dask._cli; itrim_dask.clean; assert 'numba' not in sys.modules;"
        "from itrim_dask._series.kernel.series import fit_series as f;"
        "assert f.stats.cache_hits and f.targetoptions['nogil']"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ)


def test_it_compiles_where_no_cache_can_be_written(monkeypatch):
    import numba
    from numba.core import caching

    from itrim_dask._kernels.compiling import entry_point

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert entry_point(numba.float64)(lambda x: 2 * x)(2.0) == 4
