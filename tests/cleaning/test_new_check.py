"""A check is one file: with nothing else changed, it runs on a table, by group and on a cube."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import _checks, clean

CHECK = """
import numpy as np

from .base import Check, Findings


def find(rows):
    return Findings.of_cells(rows, scores=np.where(rows.cells == 0.25, np.inf, 0), expected=0.5)


CHECK = Check("quarter", find)
"""
ROWS = [5, 700, 1999]


@pytest.fixture
def values(tmp_path, monkeypatch):
    """Values in which only the new check can find anything wrong."""
    (tmp_path / "quarter.py").write_text(CHECK)
    monkeypatch.setattr(_checks, "__path__", [*_checks.__path__, str(tmp_path)])
    values = np.random.default_rng(0).normal(size=2000)
    values[ROWS] = 0.25
    yield values
    sys.modules.pop("itrim_dask._checks.quarter")
    del _checks.quarter


@pytest.mark.parametrize("options", [{}, {"by": "site"}])
def test_it_runs_on_a_table(tmp_path, values, options):
    table = pd.DataFrame({"level": values, "site": np.tile(["north", "south"], 1000)})
    summary = clean(table, tmp_path / "out.parquet", memory="64kB", **options)
    found = pd.read_parquet(tmp_path / "out.parquet").query("check == 'quarter'")
    assert found.index.tolist() == ROWS and summary.outliers_by_check["quarter"] == 3
    assert (found.reason == "level").all() and (found.expected == 0.5).all()


def test_it_runs_on_a_cube(tmp_path, values):
    cube = xr.DataArray(values.reshape(200, 10), dims=("time", "x"), name="level")
    summary = clean(cube, tmp_path / "out.zarr", along="time", mask=True)
    check = xr.open_zarr(tmp_path / "out.zarr").check
    code = check.flag_values[check.flag_meanings.split().index("quarter")]
    assert np.flatnonzero(check.values == code).tolist() == ROWS and summary.outliers_by_check["quarter"] == 3
    assert np.isnan(xr.open_zarr(tmp_path / "out.zarr", group="data").X.values.ravel()[ROWS]).all()
