"""Fits of format 2, a model, and growing outputs, as release 0.3 stored them. Never write them again.

`tests/fixtures/stored-0.3.tar.xz` also holds the sources. Its outputs are those of these commands:

    itrim clean cube.nc pixels.zarr --along time --degree 1 --save pixel-fits.zarr
    itrim clean long.parquet series.parquet --along time --by station --save series-fits.parquet
    itrim clean readings.parquet groups.parquet --by site --target heat --save group-fits.parquet
    itrim clean readings.parquet plain.parquet --target heat --save model.json
    itrim clean lake nights.parquet --incremental --target heat --drop --max-outlier-fraction 0.1
    itrim clean lake nights.zarr --incremental --target heat --drop --max-outlier-fraction 0.1
    itrim clean sst.zarr despiked.zarr --incremental --along time --degree 1 --mask

The last three ran twice. The lake has ten days, of which day 8 is held, and the cube has 81 steps.
"""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean
from itrim_dask._report.page import write_report

from ..cleaning.support import run
from .support import Lake, day, quiet_zarr, sea, verdicts

pytestmark = quiet_zarr


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/stored-0.3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize(
    ("model", "source", "output"),
    [
        ("pixel-fits.zarr", "cube.nc", "pixels.zarr"),
        ("series-fits.parquet", "long.parquet", "series.parquet"),
        ("group-fits.parquet", "readings.parquet", "groups.parquet"),
        ("model.json", "readings.parquet", "plain.parquet"),
    ],
)
def test_models_flag_the_rows_that_they_flagged(stored, model, source, output):
    read = xr.open_zarr if output.endswith(".zarr") else pd.read_parquet
    summary = clean(stored / source, stored / f"new-{output}", model=stored / model)
    before, now = read(stored / output), read(stored / f"new-{output}")
    assert summary.n_outliers == before["outlier"].sum() > 0
    np.testing.assert_array_equal(now["outlier"], before["outlier"])
    np.testing.assert_allclose(now["score"], before["score"], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["nights.parquet", "nights.zarr"])
def test_a_growing_table_goes_on_from_its_history_and_its_sample(stored, name):
    shutil.rmtree(stored / "lake")  # its stamps do not survive the archive
    lake = Lake(stored, out=name, drop=True)
    before = lake.read()
    assert len(before) == 9 * 119
    assert "HELD: spread of load" in run("history", lake.out).stdout
    write_report(lake.out, stored / "page.html")
    assert "day=8" in (stored / "page.html").read_text()
    lake.put(10)
    lake.put(11, day(3).assign(id=day(11).id))
    lake.put(12, day(12).assign(heat=lambda rows: rows.heat + 10))
    found = verdicts(lake.clean())
    assert found == {"day=10": None, "day=11": ("repeat", None), "day=12": ("outliers", "heat")}
    after = lake.read()
    assert len(after) == 10 * 119
    pd.testing.assert_frame_equal(after[: len(before)], before)


def test_a_growing_cube_goes_on_from_its_history_and_its_sample(stored):
    store, out = stored / "sst.zarr", stored / "despiked.zarr"
    before = xr.open_zarr(out, group="data").load()
    sea(100).isel(time=slice(81, 83)).to_zarr(store, append_dim="time")
    summary = clean(store, out, incremental=True, along="time", degree=1, mask=True)
    assert verdicts(summary) == {"time=81:83": None}
    after = xr.open_zarr(out, group="data").sst
    xr.testing.assert_equal(after[:81], before.sst)
    assert after[81:, 1, 2].isnull().values.tolist() == [True, False]
