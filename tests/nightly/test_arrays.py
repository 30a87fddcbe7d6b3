"""Zarr stores that grow and folders of NetCDF files, against the same arrays in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from itrim_dask import clean
from itrim_dask.errors import InputError

from ..cleaning.support import readings, snapshot
from .support import quiet_zarr, sea, verdicts

pytestmark = quiet_zarr
ALONG = {"incremental": True, "along": "time", "degree": 1, "mask": True, "max_outlier_fraction": 0.2}


def check_cube(out, cube, held=()):
    """The output has the cube without its spikes, and nothing but the times of the held steps."""
    flags, data = xr.open_zarr(out).load(), xr.open_zarr(out, group="data").load()
    is_held = np.isin(np.arange(cube.sizes["time"]), held)
    assert (
        flags.time.values.tolist() == data.time.values.tolist() == cube.time.values.astype("M8[ns]").tolist()
    )
    assert flags.missing.all(["y", "x"]).values.tolist() == is_held.tolist()
    np.testing.assert_allclose(data.sst, cube.sst.where(~flags.outlier & ~flags.missing), atol=0.002)
    spikes = (cube.sst[:, 1, 2] > 25).values & ~is_held
    assert flags.outlier[spikes, 1, 2].all() and flags.outlier.sum() < spikes.sum() + 0.005 * cube.sst.size
    assert flags.attrs["itrim"]["n_outliers"] == flags.outlier.sum()


def test_a_cube_grows_by_what_was_appended(tmp_path):
    cube, store, out = sea(100), tmp_path / "sst.zarr", tmp_path / "out.zarr"
    cube["sst"][88] += 273
    cube.isel(time=slice(80)).to_zarr(store, encoding={"sst": {"chunks": (25, 4, 3)}})
    assert verdicts(clean(store, out, **ALONG)) == {"time=0:80": None}
    for start, stop in [*((at, at + 1) for at in range(80, 90)), (90, 100)]:
        cube.isel(time=slice(start, stop)).to_zarr(store, append_dim="time")
        summary = clean(store, out, **ALONG)
        assert verdicts(summary) == {f"time={start}:{stop}": ("centre", "sst") if start == 88 else None}
        assert summary.n_rows == 20 * (stop - start) and summary.n_missing == 0
    check_cube(out, cube, held=[88])
    assert zarr.open_array(out / "data/sst").chunks[0] <= 32
    before = snapshot(out)
    assert clean(store, out, **ALONG).batches == [] and snapshot(out) == before

    cube["sst"][88] -= 273
    cube["sst"][10, 0, 0] += 0.1
    zarr.open_array(store / "sst")[:] = (
        cube.sst.values
    )  # every chunk has a new stamp, and two batches new values
    assert verdicts(clean(store, out, **ALONG)) == {"time=0:80": None, "time=88:89": None}
    check_cube(out, cube)


def test_a_night_reads_no_full_chunk_of_earlier_steps(tmp_path, monkeypatch):
    from itrim_dask._sources.arrays.zarr_stores import LocalBytes

    cube, store, keys = sea(62), tmp_path / "sst.zarr", set()
    cube.isel(time=slice(55)).to_zarr(store, encoding={"sst": {"chunks": (10, 4, 5)}})
    clean(store, tmp_path / "out.zarr", **ALONG)
    cube.isel(time=slice(55, 62)).to_zarr(store, append_dim="time")
    fetch = LocalBytes.fetch

    def noting(self, requests, size):
        requests = list(requests)
        keys.update(key for key, _ in requests if self.root == str(store / "sst"))
        return fetch(self, requests, size)

    monkeypatch.setattr(LocalBytes, "fetch", noting)
    assert clean(store, tmp_path / "out.zarr", **ALONG).passed and keys == {"c/5/0/0", "c/6/0/0"}


def test_a_bare_array_counts_its_steps_on(tmp_path):
    values = sea(120).sst.values + 0.3 * np.arange(120)[:, None, None]
    array = zarr.create_array(tmp_path / "bare.zarr", data=values[:100], chunks=(7, 4, 5))
    options = {**ALONG, "along": 0}
    clean(tmp_path / "bare.zarr", tmp_path / "out.zarr", **options)
    array.append(values[100:])
    assert clean(tmp_path / "bare.zarr", tmp_path / "out.zarr", **options).outlier_fraction < 0.02
    assert zarr.open_array(tmp_path / "out.zarr/outlier")[107, 1, 2]


def test_netcdf_files_with_their_own_epochs_and_packing(tmp_path):
    cube, out = sea(71), tmp_path / "out.zarr"

    def put(number, steps, rows=cube):
        packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 15.0 + number, "_FillValue": -32768}
        rows.isel(time=steps).to_netcdf(tmp_path / f"sst{number}.nc", encoding={"sst": packing})

    put(1, slice(30)), put(2, slice(30, 50)), put(10, slice(60, 70))
    assert list(verdicts(clean(tmp_path / "*.nc", out, **ALONG))) == ["sst1.nc", "sst2.nc", "sst10.nc"]
    put(9, slice(50, 60)), put(11, 70), put(12, slice(1), cube.assign_coords(x=cube.x[::-1]))
    (tmp_path / "sst13.nc").write_bytes((tmp_path / "sst1.nc").read_bytes()[:3000])
    (tmp_path / "sst14.nc").write_bytes(b"nonsense")
    summary = clean(tmp_path / "*.nc", out, **ALONG)
    assert summary.waiting == ["sst13.nc"]
    assert verdicts(summary) == {
        "sst9.nc": None,
        "sst11.nc": None,
        "sst12.nc": ("schema", "x"),
        "sst14.nc": ("unreadable", None),
    }
    check_cube(out, cube.isel(time=[*range(71), 0]), held=[71])
    with pytest.raises(InputError, match="cannot be accepted"):
        clean(tmp_path / "*.nc", out, accept="sst12.nc", **ALONG)
    with pytest.raises(InputError, match="Only a table"):
        clean(tmp_path / "*.nc", tmp_path / "out.parquet", **ALONG)


@pytest.mark.parametrize("options", [{"drop": True}, {"mask": True, "by": "site"}])
def test_rows_in_zarr(tmp_path, options):
    X, y, bad = readings(3000)
    site = np.resize(["north", "south", "east"], 3000)
    rows = xr.Dataset({"X": (("row_number", "k"), X), "y": ("row_number", y), "site": ("row_number", site)})
    store, out = tmp_path / "rows.zarr", tmp_path / "out.zarr"
    options = {**options, "incremental": True, "target": "y", "features": "X", "max_outlier_fraction": 0.1}
    rows.isel(row_number=slice(2000)).to_zarr(
        store, encoding={"y": {"chunks": (300,)}, "X": {"chunks": (700, 3)}}
    )
    clean(store, out, **options)
    rows.isel(row_number=slice(2000, 2500)).eval("y + 9").rename("y").to_dataset().merge(
        rows[["X", "site"]].isel(row_number=slice(2000, 2500))
    ).to_zarr(store, append_dim="row_number")
    assert verdicts(clean(store, out, **options)) == {"row_number=2000:2500": ("outliers", "y")}
    rows.isel(row_number=slice(2500, None)).to_zarr(store, append_dim="row_number")
    clean(store, out, **options)
    assert xr.open_zarr(out).missing[2000:2500].all()
    zarr.open_array(store / "y")[2000:2500] = y[2000:2500]
    assert verdicts(clean(store, out, **options)) == {"row_number=2000:2500": None}

    flags, data = xr.open_zarr(out).load(), xr.open_zarr(out, group="data").load()
    assert flags.missing.values.tolist() == np.isnan(X).any(axis=1).tolist()
    assert flags.outlier[bad & ~flags.missing.values].all() and flags.outlier[~bad].sum() < 12
    sound = ~(flags.outlier | flags.missing).values
    assert pd.Series(data.y[sound] if "mask" in options else data.y).tolist() == y[sound].tolist()
    assert "mask" in options or data.row.values.tolist() == np.flatnonzero(sound).tolist()


def test_a_store_that_is_written_anew_and_shorter(tmp_path):
    store, out = tmp_path / "sst.zarr", tmp_path / "out.zarr"
    for steps, seed, names in (
        (60, 0, ["time=0:60"]),
        (45, 1, ["time=0:60"]),
        (70, 1, ["time=0:60", "time=60:70"]),
    ):
        sea(steps, seed).to_zarr(store, mode="w")
        assert list(verdicts(clean(store, out, **ALONG))) == names
        check_cube(out, sea(steps, seed))


@pytest.mark.parametrize("is_table", [True, False])
def test_a_stuck_run_that_spans_two_batches(tmp_path, is_table):
    """Each batch has four equal values, which are too few to be flagged on their own."""
    values = np.random.default_rng(0).normal(0, 1, (460, 3)).cumsum(axis=0)
    values[436:444, 1] = values[436, 1]
    cube = xr.DataArray(values, {"time": pd.date_range("2024", periods=460, freq="h"), "site": list("abc")})
    source, out = tmp_path / "in", tmp_path / ("out.parquet" if is_table else "out.zarr")
    source.mkdir()
    for start, stop in ((0, 420), (420, 440), (440, 460)):
        part = cube[start:stop].to_dataset(name="level")
        if is_table:
            part.to_dataframe().reset_index().to_parquet(source / f"{start:03}.parquet")
        else:
            part.to_netcdf(source / f"{start:03}.nc")
        summary = clean(source, out, incremental=True, along="time", by="site" if is_table else None)
    outlier = (pd.read_parquet(out) if is_table else xr.open_zarr(out)).outlier.values.reshape(460, 3)
    assert (
        summary.outliers_by_check == {"stuck": 4}
        and outlier[440:444, 1].all()
        and not outlier[420:440, 1].any()
    )
