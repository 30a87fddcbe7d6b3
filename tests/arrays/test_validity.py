"""Masks, CF's limits and `nodata` make the same cells missing by every route, with netCDF4 as the oracle."""

import subprocess
import sys
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr

import itrim_dask.xarray  # noqa: F401
from itrim_dask import TrimmedMean, fit_along
from itrim_dask.errors import InputError, ItrimWarning

from .support import assert_rows, blocks, opened

STORED = np.arange(-20, 100).reshape(40, 3)
SCALED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(273.15)}


def write(path, dtype, attrs, values=STORED, form="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("t", None), file.createDimension("x", 3)
        variable = file.createVariable("v", dtype, ("t", "x"), fill_value=-999)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = values.astype(dtype)
    return path


def as_netcdf4_reads(path):
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


def assert_missing(path, expected):
    source = xr.load_dataset(path)
    source.to_zarr(store := path.with_suffix(".zarr"), consolidated=False)
    for cube in (source.v, source.v.chunk(t=7), xr.load_dataset(path, mask_and_scale=False).v):
        np.testing.assert_allclose(cube.itrim.mask("t", false_alarm_rate=1e-300), expected, rtol=1e-6)
    for place in (path, store, source):
        found = np.concatenate([one.x for one in blocks(opened(place).select(None, None))])
        assert np.array_equal(np.isnan(found), np.isnan(expected))


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {"valid_range": np.float32([0, 90])}),
        ("i2", {"valid_min": np.int16(3)}),
        ("i2", {"valid_range": np.int16([-7, 93]), **SCALED}),
        ("i2", {"valid_max": np.int16(93), "scale_factor": -0.5}),
        ("i2", {"valid_range": np.int16([5, -10]), "_Unsigned": "true"}),
    ],
)
def test_values_outside_the_limits_are_missing(tmp_path, dtype, attrs):
    values = STORED - 100 if "_Unsigned" in attrs else STORED
    expected = as_netcdf4_reads(path := write(tmp_path / "a.nc", dtype, attrs, values))
    assert 0 < np.isnan(expected).sum() < 50
    assert_missing(path, expected)


@pytest.mark.parametrize("scaling", [{}, SCALED])
@pytest.mark.parametrize("attrs", [{"nodata": -9}, {"nodatavals": [-9.0]}, {"nodata": "-9"}])
def test_nodata_is_missing(tmp_path, attrs, scaling):
    path = write(tmp_path / "a.nc", "i2", attrs | scaling)
    assert_missing(path, np.where(STORED == -9, np.nan, as_netcdf4_reads(path)))


def test_limits_that_are_given_unpacked(tmp_path):
    path = write(tmp_path / "a.nc", "i2", {"valid_range": np.float32([272.15, 400]), **SCALED})
    assert_missing(path, np.where(STORED < -10, np.nan, STORED / 10 + 273.15))


def test_each_file_has_its_own_limits(tmp_path):
    for at, limit in enumerate((50, 90)):
        write(tmp_path / f"{at}.nc", "f4", {"valid_max": np.float32(limit)})
    expected = np.concatenate([as_netcdf4_reads(tmp_path / f"{at}.nc") for at in (0, 1)])
    assert_rows(opened(tmp_path).select(None, None), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_limits_that_arithmetic_has_outdated_are_ignored(lazy):
    cube = xr.DataArray(STORED + 300.0, dims=("t", "x"), attrs={"valid_range": np.uint16([7500, 65535])})
    with pytest.warns(ItrimWarning, match="valid range"):
        assert (fit_along(cube.chunk() if lazy else cube, "t").n_samples == 40).all()


def test_masks_of_netcdf4_variables_and_of_frames(tmp_path):
    with netCDF4.Dataset(write(tmp_path / "a.nc", "f8", {"missing_value": 7.0})) as file:
        assert TrimmedMean().fit(file["v"]).n_missing_ == 1
        assert fit_along(file["v"], 0).n_samples.values.tolist() == [39, 40, 40]
        assert fit_along([file["v"]] * 3, 1).n_samples.sum() == 3 * 119
    nddata = pytest.importorskip("astropy.nddata")
    frames = [nddata.CCDData(row, mask=row == 7, unit="adu") for row in STORED]
    for stack in (frames, nddata.NDData(STORED, mask=STORED == 7)):
        assert fit_along(stack, 0).n_samples.values.tolist() == [39, 40, 40]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("beside", [(), ("x",), ("t",)])
def test_a_classic_file_is_read_from_anywhere_unless_it_lost_a_byte(tmp_path, form, beside):
    path = write(tmp_path / "a.nc", "i2", {"history": "x" * 1001}, form=form)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("w", "f8", beside)[:] = 1
    content, url = path.read_bytes(), f"memory://{tmp_path}/a.nc"
    for place in (path, url):
        fsspec.filesystem("memory").pipe(url, content)
        assert_rows(opened(place).select(["v"], None), STORED)
        for end in (len(content.rstrip(b"\0\x80\x01")) - 1, 50):
            path.write_bytes(content[:end]), fsspec.filesystem("memory").pipe(url, content[:end])
            with pytest.raises(InputError, match="cut short"):
                opened(place)


def test_files_are_opened_and_read_from_several_threads(tmp_path):
    for at in range(6):
        write(tmp_path / f"{at}.nc", "f4", {f"note{number}": "a" for number in range(50)})
    script = f"""
from concurrent.futures import ThreadPoolExecutor
from tests.arrays.support import blocks, opened

def count(_):
    dataset = opened({str(tmp_path)!r})
    n_rows = sum(len(one.x) for one in blocks(dataset.select(None, None)))
    dataset.close()
    return n_rows

assert set(ThreadPoolExecutor(4).map(count, range(12))) == {{240}}
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
