"""A saved model warns of columns that have stopped varying, and of no others."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, clean

ROWS = np.arange(1200)
JOBS = {
    "learned": {"noise": "learned"},
    "gaussian": {"noise": "gaussian", "target": "delay"},
    "by": {"by": "site"},
    "along": {"by": "site", "along": "t", "degree": 1},
}


def readings(seed):
    rng = np.random.default_rng(seed)
    rain = np.where(rng.random(len(ROWS)) < 0.9, 0, rng.integers(1, 30, len(ROWS)) / 100)
    measured = {"delay": 20 * rng.standard_t(4, len(ROWS)), "pressure": rng.normal(1015, 8, len(ROWS))}
    return pd.DataFrame(
        {"site": ROWS % 4, "t": ROWS // 4, "day": 1 + ROWS // 4 % 31, "rain": rain, **measured}
    )


def told(source, folder, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        clean(source, folder / "out.zarr", overwrite=True, **options)
    messages = (str(one.message) for one in caught)
    return {text.split("'")[1]: text for text in messages if "may be stuck" in text}


@pytest.mark.parametrize("job", JOBS)
def test_only_stuck_and_rescaled_columns_are_named(tmp_path, job):
    model, new = tmp_path / ("fits.parquet" if "by" in JOBS[job] else "model.json"), readings(1)
    features = ["day", "rain", "pressure", *["delay"] * ("target" not in JOBS[job])]
    assert not told(readings(0), tmp_path, save=model, features=features, **JOBS[job])
    assert not told(new.assign(day=17, rain=0.0), tmp_path, model=model)
    assert not told(new.assign(pressure=1015.0)[:12], tmp_path, model=model)
    calm = new.assign(pressure=1015 + (new.pressure - 1015) / 20)
    assert not told(calm[:72], tmp_path, model=model)
    found = told(calm.assign(delay=0.0), tmp_path, model=model)
    assert found.keys() == {"delay", "pressure"}
    assert "is constant at 0," in found["delay"] and "has only 0.0" in found["pressure"]
    assert told(new.assign(delay=new.delay / 60)[:72], tmp_path, model=model).keys() == {"delay"}


def test_the_finding_does_not_depend_on_chunks(tmp_path):
    table = readings(0)[["delay", "pressure"]].sort_values("pressure")
    told(table, tmp_path, save=tmp_path / "model.json")
    table.assign(delay=table.delay / 60).to_parquet(tmp_path / "in.parquet", row_group_size=30)
    small, whole = (
        told(tmp_path / "in.parquet", tmp_path, model=tmp_path / "model.json", memory=memory)
        for memory in ("8kB", "1GB")
    )
    assert small == whole and whole.keys() == {"delay"}


@pytest.mark.parametrize("estimator", [TrimmedMean, TrimmedCovariance, TrimmedRegression])
def test_a_model_without_laws_shows_a_constant_column(tmp_path, estimator):
    table = readings(0)[["delay", "pressure"]]
    given = [table[["pressure"]], table.delay] if estimator is TrimmedRegression else [table]
    model = estimator().fit(*given)
    assert not told(table, tmp_path, model=model)
    assert told(table.assign(pressure=1015.0), tmp_path, model=model).keys() == {"pressure"}


def test_a_frozen_cube_is_constant_within_each_series(tmp_path):
    rng = np.random.default_rng(0)
    cube = xr.Dataset({"sst": (("time", "site"), rng.normal(size=(60, 50)) + np.arange(50))})
    told(cube, tmp_path, along="time", save=tmp_path / "fits.zarr")
    assert not told(cube, tmp_path, model=tmp_path / "fits.zarr")
    cube["sst"][:] = cube["sst"][0]
    assert "constant within each series" in told(cube, tmp_path, model=tmp_path / "fits.zarr")["sst"]
