"""Known uncertainties, against weighted least squares written out in NumPy."""

from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, load_model
from itrim_dask.errors import InputError

N = 3000
rng = np.random.default_rng(0)
SIGMA = rng.lognormal(sigma=1.5, size=N)
X = rng.normal(size=(N, 3)) + np.array([0, 100, 2000])
Y = X @ [1, 2, 3] + 5 + SIGMA * rng.normal(size=N)
Z = 7 + SIGMA[:, None] * rng.normal(size=(N, 2))
BAD = np.arange(N) % 10 == 0


def weighted_least_squares(design, y, sigma):
    inverse = np.linalg.pinv(design / sigma[:, None])
    coef = inverse @ (y / sigma)
    scale = np.linalg.norm((y - design @ coef) / sigma) / np.sqrt(len(y) - design.shape[1])
    return coef, scale * np.linalg.norm(inverse, axis=1), scale


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("memory", ["256MB", "10kB"])
def test_alpha_1_is_weighted_least_squares(intercept, memory):
    design = np.column_stack([X, np.ones(N)]) if intercept else X
    coef, errors, scale = weighted_least_squares(design, Y, SIGMA)
    model = TrimmedRegression(1, fit_intercept=intercept, memory=memory).fit(X, Y, sigma=SIGMA)
    size = design.shape[1]
    np.testing.assert_allclose(np.append(model.coef_, model.intercept_)[:size], coef, rtol=1e-9)
    np.testing.assert_allclose(np.append(model.stderr_, model.intercept_stderr_)[:size], errors, rtol=1e-9)
    assert model.scale_ == pytest.approx(scale, rel=1e-9)
    np.testing.assert_allclose(model.predict(X), design @ coef, rtol=1e-9)
    mean = TrimmedMean(1, memory=memory).fit(Z, sigma=SIGMA)
    np.testing.assert_allclose(mean.location_, np.average(Z, axis=0, weights=SIGMA**-2), rtol=1e-12)


@pytest.mark.parametrize("memory", ["256MB", "3kB"])
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_the_means_rounds_are_those_of_a_plain_loop(memory):
    location = np.average(Z, axis=0, weights=SIGMA**-2) + 0.5
    model = TrimmedMean(init=location, max_iter=4, memory=memory).fit(Z, sigma=SIGMA)
    for _ in range(4):
        kept = np.argsort(np.square(Z - location).sum(axis=1) / SIGMA**2)[: model.n_kept_]
        location = np.average(Z[kept], axis=0, weights=SIGMA[kept] ** -2)
    np.testing.assert_allclose(model.location_, location, rtol=1e-12)


@pytest.mark.parametrize("alpha", [0.8, "auto"])
def test_rows_are_judged_by_their_own_sigma(alpha, tmp_path):
    off = 12 * SIGMA * BAD
    for kind, data in ((TrimmedRegression, (X, Y + off)), (TrimmedMean, (Z + off[:, None],))):
        kind(alpha, memory="40kB").fit(*data, sigma=1e6 * SIGMA).save(tmp_path / "model.json")
        model = load_model(tmp_path / "model.json")
        flags = model.is_outlier(*data, sigma=da.from_array(1e6 * SIGMA, chunks=700)).compute()
        assert flags[BAD].all() and flags[~BAD].mean() < 0.004
        assert model.is_kept(*data, sigma=1e6 * SIGMA).sum() == model.n_kept_
        with pytest.raises(InputError, match="fitted with sigma"):
            model.outlier_score(*data)


def test_every_way_to_give_it():
    frame = pd.DataFrame({"a": Z[:, 0], "b": Z[:, 1], "error": SIGMA})
    lazy = dd.from_pandas(frame, npartitions=3)
    lazy = lazy[lazy.error > 0]
    ways = [
        (Z, SIGMA.tolist()),
        (Z, SIGMA[:, None]),
        (Z, zarr.array(SIGMA, chunks=(500,))),
        (da.from_array(Z, chunks=(400, 2)), da.from_array(SIGMA, chunks=900)),
        (xr.DataArray(Z), xr.DataArray(SIGMA)),
        (frame, "error"),
        (frame.to_xarray(), "error"),
        (lazy[["a", "b"]], lazy.error),
    ]
    for data, sigma in ways:
        location = TrimmedMean(1).fit(data, sigma=sigma).location_
        np.testing.assert_allclose(location, np.average(Z, axis=0, weights=SIGMA**-2))
    np.testing.assert_allclose(TrimmedMean(1).fit(Z, sigma=3).location_, Z.mean(axis=0))


def test_categories():
    level = np.arange(N) % 12
    frame, y = pd.DataFrame({"a": X[:, 0], "level": [f"{one:02}" for one in level]}), Z[:, 0] + level
    coef = weighted_least_squares(np.column_stack([X[:, 0], np.eye(12)[level, 1:], np.ones(N)]), y, SIGMA)[0]
    np.testing.assert_allclose(TrimmedRegression(1).fit(frame, y, sigma=SIGMA).coef_, coef[:-1], atol=1e-10)


@pytest.mark.parametrize("gap", [np.nan, np.inf, None])
def test_a_missing_sigma_makes_the_row_missing(gap):
    values, sigma = [1.0, 50.0, 4.0], [1, gap, 1]
    model = TrimmedMean(1).fit(values, sigma=sigma)
    assert (model.location_[0], model.n_missing_) == (2.5, 1)
    assert np.isnan(model.outlier_score(values, sigma=sigma)).tolist() == [False, True, False]
    with pytest.raises(InputError, match=r"row 1, .*sigma"):
        TrimmedMean(1, nan_policy="raise").fit(values, sigma=sigma)


@pytest.mark.parametrize(
    ("kind", "sigma", "message"),
    [
        (TrimmedRegression, np.where(np.arange(N) == 1234, 0, SIGMA), "sigma is 0 at row 1234"),
        (TrimmedMean, np.where(np.arange(N) == 2999, -2, SIGMA), "sigma is -2 at row 2999"),
        (TrimmedMean, SIGMA[1:], "sigma has 2,999"),
        (TrimmedMean, np.ones((N, 3)), "one number for each row"),
        (TrimmedMean, ["a"] * N, "sigma must hold a number"),
        (TrimmedMean, "error", "no column of X"),
        (TrimmedCovariance, SIGMA, "for the mean and the regression"),
    ],
)
def test_errors(kind, sigma, message):
    with pytest.raises(InputError, match=message):
        kind().fit(da.from_array(X, chunks=(500, 3)), Y, sigma=sigma)


@pytest.mark.parametrize("name", ["mean", "regression"])
def test_stored_models_with_auto_and_sigma_open(name):
    """Both were fitted to rows around 7 with their true sigmas; the regression's one feature is idle."""
    model = load_model(Path(__file__).parents[1] / "fixtures" / "auto" / f"{name}.json")
    frame, sigma = pd.DataFrame({"a": [7.0, 17.0, 17.0]}), [1, 1, 10]
    assert model.alpha == "auto" and 0.85 < model.alpha_ < 0.91 and model.stderr_.shape == (1,)
    assert model.is_outlier(frame, frame.a, sigma=sigma).tolist() == [False, True, False]
