"""Fits through the origin, for each group and each pixel, against the plain estimator."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import TrimmedRegression, clean

from .support import least_squares


def rows_of(n, groups=2):
    """Return rows with a small offset, which a fit through the origin must take into its slopes."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(1, 5, (n * groups, 2)), columns=["a", "b"])
    rows["key"], rows["error"] = np.repeat(np.arange(groups), n), rng.uniform(1, 2, len(rows))
    faults = rng.random(len(rows)) < 0.1
    noise = rows.error * rng.normal(size=len(rows)) + 40 * faults
    return rows.assign(y=3 + (2 + rows.key) * rows.a - rows.b + noise), faults


@pytest.mark.parametrize("features", [["a"], ["a", "b"]])
@pytest.mark.parametrize("memory", ["256MB", "30kB"], ids=["kernel", "engine"])
def test_groups_have_the_estimators_fit_and_keep_it_when_saved(tmp_path, features, memory):
    rows, faults = rows_of(2500)
    options = {"by": "key", "target": "y", "features": features, "alpha": 0.8, "memory": memory}
    clean(rows, tmp_path / "out.parquet", **options, fit_intercept=False, save=tmp_path / "fits.parquet")
    clean(rows, tmp_path / "again.parquet", model=tmp_path / "fits.parquet")
    fits, flags = pd.read_parquet(tmp_path / "fits.parquet"), pd.read_parquet(tmp_path / "out.parquet")
    assert flags.equals(pd.read_parquet(tmp_path / "again.parquet")) and flags.outlier[faults].all()
    assert (fits.intercept == 0).all() and set(fits.status) == {"ok"} and fits.p_value_intercept.isna().all()
    for key, own in rows.groupby("key"):
        model, fit = TrimmedRegression(fit_intercept=False).fit(own[features], own.y), fits.loc[key]
        coef, errors = (fit[[f"{kind}_{name}" for name in features]].tolist() for kind in ("coef", "stderr"))
        assert np.allclose(coef, model.coef_, atol=0.4 * model.stderr_.min())
        assert [*errors, fit.scale] == pytest.approx([*model.stderr_, model.scale_], rel=0.03)


def test_pixels_with_sigma_have_weighted_least_squares(tmp_path):
    rows, _ = rows_of(20, 3)
    cube = xr.Dataset({name: (("pixel", "time"), rows[name].to_numpy().reshape(3, 20)) for name in rows})
    cube = cube.assign_coords(time=np.arange(20) * 2.0)
    options = {"along": "time", "target": "y", "features": ["a"], "sigma": "error", "degree": 1, "alpha": 1}
    clean(cube, tmp_path / "out", **options, fit_intercept=False, save=tmp_path / "fits")
    clean(cube, tmp_path / "again", model=tmp_path / "fits")
    fits = xr.open_zarr(tmp_path / "fits")
    assert xr.open_zarr(tmp_path / "out").score.equals(xr.open_zarr(tmp_path / "again").score)
    for key, own in rows.groupby("key"):
        X, y = np.column_stack([cube.time, own.a]) / own.error.to_numpy()[:, None], own.y / own.error
        coef = least_squares(X, y.to_numpy())
        errors = np.sqrt(((y - X @ coef) ** 2).sum() / 18 * np.linalg.inv(X.T @ X).diagonal())
        assert np.allclose(fits.coef[key], [0, *coef]) and np.allclose(fits.stderr[key], [0, *errors])
    assert fits.p_value[:, 1:].notnull().all()


def test_short_groups_and_bad_leverage(tmp_path):
    rng = np.random.default_rng(1)
    key = np.append(np.repeat(np.arange(300), 4), [300] * 200)
    x = rng.uniform(5, 10, len(key))
    y = 3 * x + rng.normal(size=len(key))
    y[:80:4] += 50
    x[-50:] *= 10
    rows = pd.DataFrame({"key": key, "x": x, "y": y})
    clean(rows, tmp_path / "out.parquet", by="key", target="y", fit_intercept=False, noise="gaussian")
    outlier = pd.read_parquet(tmp_path / "out.parquet").outlier
    assert outlier[:80:4].mean() > 0.8 and outlier[-50:].all() and outlier.sum() < 76
