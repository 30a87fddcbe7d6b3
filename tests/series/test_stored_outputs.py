"""Outputs and fits of pixels and groups, as release 53cb596 stored them. Never write them again.

`tests/fixtures/outputs-1` also holds the sources. They have heavy tails, an exact fit, and series of one to
eight values, one of them with two rows alike. The outputs are those of these commands:

    itrim clean readings.parquet by.parquet --by device --target heat --noise gaussian
    itrim clean readings.parquet by.zarr --by device --target heat --noise learned --save group-fits.zarr
    itrim clean later.parquet later-by.parquet --model group-fits.zarr
    itrim clean readings.parquet means.parquet --by device --drop
    itrim clean cube.nc along.zarr --along time --degree 1 --mask --noise learned
    itrim clean stack.nc stack.zarr --along frame --save stack-fits.zarr
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean
from itrim_dask._report.page import write_report

STORED = Path(__file__).parents[1] / "fixtures" / "outputs-1"
SOURCES = {
    "by.parquet": "readings.parquet",
    "by.zarr": "readings.parquet",
    "later-by.parquet": "later.parquet",
    "means.parquet": "readings.parquet",
    "along.zarr": "cube.nc",
    "stack.zarr": "stack.nc",
}


def flags_of(out):
    if out.suffix == ".zarr":
        return xr.open_zarr(out)
    return pd.read_parquet(out / "_flags/part-00000.flags" if (out / "_flags").exists() else out)


@pytest.mark.parametrize(
    ("model", "output"),
    [
        *((name, name) for name in SOURCES),
        ("group-fits.zarr", "later-by.parquet"),
        ("stack-fits.zarr", "stack.zarr"),
    ],
)
@pytest.mark.filterwarnings("ignore:24% of the rows are not judged")
def test_as_models_they_flag_the_rows_that_they_flagged(tmp_path, model, output):
    out = shutil.copytree(STORED / output, tmp_path / output)
    summary = clean(STORED / SOURCES[output], out, model=STORED / model, overwrite=True)
    before, now = flags_of(STORED / output), flags_of(out)
    assert summary.n_outliers == before["outlier"].sum() > 0
    for flag in ("outlier", "missing", "kept"):
        np.testing.assert_array_equal(now[flag], before[flag])
    for flag in ("score", "expected"):
        np.testing.assert_allclose(now[flag], before[flag], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("output", ["by.parquet", "by.zarr", "along.zarr"])
def test_they_get_a_report(tmp_path, output):
    write_report(STORED / output, tmp_path / "page.html")
    assert 'id="worst-series"' in (tmp_path / "page.html").read_text()


def test_other_readers_open_the_fits_and_the_masked_cube():
    out, cube = STORED / "along.zarr", xr.load_dataset(STORED / "cube.nc", engine="scipy").sst
    outlier = flags_of(out).outlier
    xr.testing.assert_equal(xr.open_zarr(out, group="data").sst, cube.where(~outlier))
    assert (xr.open_zarr(out, group="fit").n_outliers == outlier.sum("time")).all()
    fits = pd.read_parquet(STORED / "by.parquet/_fit")
    np.testing.assert_array_equal(xr.open_zarr(STORED / "group-fits.zarr").coef_load, fits.coef_load)
