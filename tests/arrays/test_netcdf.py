"""NetCDF files and patterns, against what xarray decodes from them."""

import sys

import cloudpickle
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean
from itrim_dask.errors import InputError, ItrimWarning, NotFoundError

from .support import assert_rows, numbers, opened

DIMS = ("time", "station")
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768}


def weather(steps=60):
    wind = numbers(steps, 4)
    temp = 2 * wind + numbers(steps, 4, seed=1) / 10
    temp[7, 1], temp[9, 2] = 50, np.nan
    coords = {"time": pd.date_range("2020", periods=steps), "name": ("station", list("abcd"))}
    return xr.Dataset({"wind": (DIMS, wind), "temp": (DIMS, temp)}, coords)


def assert_reads(place, expected, **options):
    source = opened(place, **options).select(None, "temp", chunk_bytes=500)
    assert source.schema.columns == ("wind",)
    assert_rows(source, expected.wind.values.ravel(), expected.temp.values.ravel())


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_file_is_cleaned_and_copied_as_it_is_stored(tmp_path, form):
    weather().to_netcdf(tmp_path / "a.nc", format=form, encoding={"temp": PACKED})
    data = xr.load_dataset(tmp_path / "a.nc")
    (tmp_path / "plain").write_bytes(content := (tmp_path / "a.nc").read_bytes())
    fsspec.filesystem("memory").pipe(f"{tmp_path}/a.nc", content)
    for place in (tmp_path / "a.nc", tmp_path / "plain", f"memory://{tmp_path}/a.nc"):
        assert_reads(place, data)
    summary = clean(tmp_path / "a.nc", tmp_path / "out", target="temp", drop=True, memory="4kB")
    flags, copied = (xr.open_zarr(tmp_path / "out", group=group).compute() for group in (None, "data"))
    assert flags.outlier[7, 1] and summary.n_missing == 1
    xr.testing.assert_equal(flags.time, data.time)
    assert copied.temp.encoding["dtype"] == "i2"
    np.testing.assert_array_equal(copied.temp, data.temp.values[~(flags.outlier | flags.missing).values])


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_task_carries_no_open_file(tmp_path, form):
    weather().to_netcdf(tmp_path / "a.nc", format=form)
    fsspec.filesystem("memory").pipe(f"{tmp_path}/a.nc", (tmp_path / "a.nc").read_bytes())
    for place in (tmp_path / "a.nc", f"memory://{tmp_path}/a.nc"):
        with opened(place) as dataset:
            sent = cloudpickle.dumps(dataset.select(None, "temp"))
        assert b"scipy_" not in sent  # whose files a fresh process cannot unpickle
        assert_rows(cloudpickle.loads(sent), weather().wind.values.ravel(), weather().temp.values.ravel())


def test_more_files_than_may_be_open(tmp_path):
    for at in range(6):
        weather().isel(time=slice(10 * at, 10 * at + 10)).to_netcdf(tmp_path / f"{at}.nc")
    with xr.set_options(file_cache_maxsize=3):
        assert_reads(tmp_path, weather())


def test_groups_are_paths(tmp_path):
    xr.DataTree.from_dict({"/run/one": weather()}).to_netcdf(tmp_path / "a.nc")
    source = opened(tmp_path / "a.nc").select(None, "run/one/temp")
    assert_rows(source, weather().wind.values.ravel(), weather().temp.values.ravel())


def test_files_with_their_own_packing_and_epoch_are_joined_in_time(tmp_path):
    parts = []
    for name, start in (("c", 0), ("a", 20), ("b", 40)):
        encoding = {"temp": PACKED | {"add_offset": start}, "wind": {"dtype": "f4" if start else "f8"}}
        weather().isel(time=slice(start, start + 20)).to_netcdf(tmp_path / f"{name}.nc", encoding=encoding)
        parts.append(xr.load_dataset(tmp_path / f"{name}.nc"))
    data = xr.concat(parts, "time")
    for place in (tmp_path / "*.nc", tmp_path / "?.n*", tmp_path):
        assert_reads(place, data)
    clean(tmp_path / "*.nc", tmp_path / "out", target="temp", drop=True)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out").time, data.time)


@pytest.mark.parametrize("split", ["variables", "moments", "tiles", "records"])
def test_other_ways_to_split_a_dataset(tmp_path, split):
    data = weather(12).assign_coords(station=range(4))
    parts = {
        "variables": [data[[name]].isel(time=slice(at, at + 6)) for name in data for at in (0, 6)],
        "moments": [data.isel(time=at) for at in range(12)],
        "tiles": [data.isel(time=slice(t, t + 6), station=slice(s, s + 2)) for s in (2, 0) for t in (0, 6)],
        "records": [data.drop_vars("time").isel(time=[at]) for at in range(12)],
    }
    for at, part in enumerate(parts[split]):
        part.to_netcdf(tmp_path / f"{at}.nc")
    assert_reads(tmp_path / "*.nc", data)


def test_what_differs_between_files_is_not_taken_from_the_first(tmp_path):
    for at in (1, 2):
        xr.Dataset({"y": ("obs", np.arange(at + 1.0)), "height": 10.0 * at}).to_netcdf(tmp_path / f"{at}.nc")
    assert_rows(opened(tmp_path).select(None, "y"), [10, 10, 20, 20, 20], [0, 1, 0, 1, 2])


def test_files_are_joined_along_the_data_and_not_along_a_larger_grid(tmp_path):
    grid = {"lat": ("x", [1.0, 2.0], {"bounds": "corners"}), "corners": (("x", "n"), np.ones((2, 4)))}
    for at in (0, 1):
        xr.Dataset({"y": (("t", "x"), [[at, at + 0.5]])}, grid).to_netcdf(tmp_path / f"{at}.nc")
    assert_rows(opened(tmp_path).select(None, None), [[0, 0.5], [1, 1.5]])


def test_files_that_overlap_or_differ_in_units_get_a_warning(tmp_path):
    for units in ("K", "degC"):
        data = weather()
        data.temp.attrs["units"] = units
        data.to_netcdf(tmp_path / f"{units}.nc")
    with (
        pytest.warns(ItrimWarning, match="in K and degC"),
        pytest.warns(ItrimWarning, match="overlap in 'time'"),
    ):
        opened(tmp_path / "*.nc")


def test_bad_files_are_named(tmp_path, monkeypatch):
    with pytest.raises(NotFoundError, match="No file matches"):
        opened(tmp_path / "*.nc")
    with pytest.raises(NotFoundError, match="does not exist"):
        opened(tmp_path / "a.nc")
    weather().to_netcdf(tmp_path / "a.nc", format="NETCDF3_64BIT")
    weather().rename(wind="gust").to_netcdf(tmp_path / "b.nc")
    weather(20).isel(station=[0, 1]).to_netcdf(tmp_path / "c.nc")
    with pytest.raises(InputError, match="do not fit together"):
        opened(tmp_path / "*.nc")
    for name, message in (("a.nc", "cut short"), ("b.nc", "Cannot read NetCDF")):
        (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:2500])
        with pytest.raises(InputError, match=message):
            opened(tmp_path / f"cut-{name}")
    (tmp_path / "d.nc").write_text("<html>Log in</html>")
    with pytest.raises(InputError, match=r"d\.nc of .* is not a NetCDF file"):
        opened(tmp_path / "[ad].nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match="netcdf extra"):
        opened(tmp_path / "a.nc")


@pytest.mark.parametrize("changed", [False, True])
def test_a_job_resumes_unless_a_file_has_changed(tmp_path, changed, recwarn):
    def interrupt(event):
        if event.stage == "write":
            raise KeyboardInterrupt

    data, options = weather(), {"target": "temp", "memory": "4kB"}
    data.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(KeyboardInterrupt):
        clean(tmp_path / "a.nc", tmp_path / "out", progress=interrupt, **options)
    if changed:
        data.temp[0] = 99
        data.to_netcdf(tmp_path / "a.nc")
    summary = clean(tmp_path / "a.nc", tmp_path / "out", **options)
    assert (summary.n_passes > 1) == changed == bool(xr.open_zarr(tmp_path / "out").outlier[0].all())
