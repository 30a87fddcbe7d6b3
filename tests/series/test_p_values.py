"""Each term's p-value, which allows for the correlation of neighbouring residuals."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from itrim_dask import clean, fit_along, fit_groups

from .support import fleet, spiky_cube


def red_noise(correlation, steps=200, series=1500):
    white = np.random.default_rng(0).normal(size=(steps + 50, series))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)[50:]


@pytest.mark.parametrize("correlation", [-0.4, 0, 0.6])
@pytest.mark.parametrize(("steps", "is_spoiled"), [(200, False), (200, True), (40, False)])
def test_a_twentieth_of_the_series_without_a_trend_are_significant(correlation, steps, is_spoiled):
    rng, values = np.random.default_rng(1), red_noise(correlation, steps)
    if is_spoiled:
        values += 15 * (rng.random(values.shape) < 0.1)
        values[rng.random(values.shape) < 0.2] = values[60:80] = np.nan
    assert 0.03 < (fit_along(values, 0).p_value < 0.05).mean() < 0.08
    assert 0.03 < (fit_along(values, 0, degree=1).p_value.sel(term="time") < 0.05).mean() < 0.08


def test_quick_terms_are_not_charged_for_slow_noise_and_real_ones_are_found():
    rng, values = np.random.default_rng(2), red_noise(0.6)
    wind, sigma = rng.normal(size=values.shape), rng.uniform(1, 3, values.shape)
    values = sigma * values + 0.04 * np.arange(200)[:, None]
    fit = fit_along(values, 0, degree=1, periods=[3], features={"wind": wind}, sigma=sigma)
    shares = (fit.p_value < 0.05).mean("dim_1")
    assert shares.sel(term="time") > 0.99 and np.allclose(shares.drop_sel(term="time"), 0.055, atol=0.025)


@pytest.mark.parametrize("degree", [0, 1])
def test_records_hold_the_correlation_of_the_kept_residuals(tmp_path, degree):
    values = np.random.default_rng(3).uniform(size=(102, 3))
    values = values[2:] + values[1:-1] + values[:-2]
    values[10], values[20] = 99, np.nan
    clean(values, tmp_path / "out", along=0, degree=degree)
    residuals = np.delete(values - fit_along(values, 0, degree=degree).fitted.values, [10, 20], axis=0)
    expected = (residuals[1:] * residuals[:-1]).sum(axis=0) / (residuals**2).sum(axis=0)
    assert np.allclose(xr.open_zarr(tmp_path / "out", group="fit").record[:, -1], expected)


def test_groups_without_an_order_have_those_of_the_textbook():
    rows = fleet(5, 100)[0].dropna()
    fits = fit_groups(rows, "device", target="heat", alpha=1)
    means = fit_groups(rows, "device", features=["load"], alpha=1)
    for device, own in rows.groupby("device"):
        assert fits.p_value_load[device] == pytest.approx(stats.linregress(own.load, own.heat).pvalue)
        assert means.p_value_load[device] == pytest.approx(stats.ttest_1samp(own.load, 0).pvalue)


def test_there_is_none_without_noise_or_from_fits_of_format_1(tmp_path):
    assert fit_along(np.arange(30.0), 0, degree=2).p_value.isnull().all()
    cube, model = spiky_cube(40, (2, 3))[0], Path(__file__).parents[1] / "fixtures/fits-1/pixels.zarr"
    first = clean(cube, tmp_path / "first", model=model)
    assert xr.open_zarr(tmp_path / "first", group="fit").p_value.isnull().all()
    assert clean(cube, tmp_path / "second", model=tmp_path / "first").n_outliers == first.n_outliers
