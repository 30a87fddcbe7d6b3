"""What is written back means the same to xarray, to netCDF4 and to a strict parser of JSON."""

import json

import netCDF4
import numpy as np
import pytest
import xarray as xr

import itrim_dask.xarray  # noqa: F401
from itrim_dask import clean, fit_along

DIMS = ("time", "x")
JOBS = pytest.mark.parametrize("job", [{"sample_dim": "time,x"}, {"along": "time"}], ids=["plain", "along"])
GAUSSIAN = {"noise": "gaussian", "false_alarm_rate": 1e-9, "mask": True}


def cube(dtype="f4", centre=100, **attrs):
    values = np.random.default_rng(0).integers(centre - 9, centre + 1, (60, 3))
    values[7, 1] = centre - 90
    return xr.Dataset({"v": (DIMS, values.astype(dtype), attrs)})


def write(path, dataset):
    """Write the variable as it is, since xarray would refuse or mend its attributes."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 60), file.createDimension("x", 3)
        variable = file.createVariable("v", dataset.v.dtype, DIMS)
        variable.set_auto_maskandscale(False)
        variable.setncatts(dataset.v.attrs)
        variable[:] = dataset.v.values
    return path


def cleaned(source, out, **job):
    clean(source, out, **GAUSSIAN, **job)
    return xr.open_zarr(out, group="data").load()


def gaps_in_netcdf4(dataset, path):
    dataset.to_netcdf(path)
    with netCDF4.Dataset(path) as file:
        return np.flatnonzero(np.ma.getmaskarray(file["v"][:])).tolist()


@pytest.mark.parametrize(
    ("dtype", "centre", "attrs"),
    [
        ("i1", 255, {"_Unsigned": "true", "valid_range": np.int8([0, -1])}),
        ("i2", 65535, {"_Unsigned": "true", "scale_factor": 0.5}),
        ("i1", 200, {"_Unsigned": "true", "missing_value": np.int8(-1)}),
        ("u1", 0, {"_Unsigned": "false"}),
        ("i2", 100, {"missing_value": np.float32(-9.96921e36), "add_offset": 280.0}),
        ("i2", 100, {"missing_value": -999.9}),
        ("u1", 100, {"missing_value": -160}),
        ("i2", 100, {"missing_value": np.nan}),
        ("i2", 100, {"nodata": -9999}),
        ("i2", 100, {"valid_min": np.int16(50)}),
        ("f4", 100, {"valid_min": np.float32(50)}),
    ],
)
def test_only_the_outlier_becomes_a_gap(tmp_path, dtype, centre, attrs):
    job = {"along": "time"} if dtype == "i2" else {"sample_dim": "time,x"}
    data = cleaned(write(tmp_path / "a.nc", cube(dtype, centre, **attrs)), tmp_path / "out", **job)
    expected = cube("f8", centre).v.values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    expected[7, 1] = np.nan
    np.testing.assert_array_equal(data.v.values.ravel(), expected.ravel())
    assert gaps_in_netcdf4(data, tmp_path / "b.nc") == [22]


@JOBS
def test_unpacked_results_have_no_packed_limits(tmp_path, job):
    path = write(
        tmp_path / "a.nc", cube("u2", 15000, scale_factor=0.02, valid_range=np.uint16([7500, 15000]))
    )
    source = xr.load_dataset(path)
    for result in (cleaned(source, tmp_path / "out", **job), source.itrim.mask("time")):
        assert gaps_in_netcdf4(result, tmp_path / "b.nc") == [22]
    assert gaps_in_netcdf4(source.itrim.mean("time"), tmp_path / "b.nc") == []


@JOBS
def test_all_metadata_is_json(tmp_path, job):
    source = cube(missing_value=np.nan, valid_range=[0, np.inf], actual_range=np.float32([np.nan, 1]))
    source = source.assign_attrs(top=np.inf).assign_coords(x=("x", [1.0, 2, 3], {"valid_min": -np.inf}))
    data = cleaned(source, tmp_path / "out", **job)
    assert (data.top, data.v.valid_min, data.v.actual_range) == ("Infinity", 0, ["NaN", 1])
    for path in (tmp_path / "out").rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("job", "mapping", "decoded"),
    [
        ({"along": "time"}, "crs: x", False),
        ({"along": "time"}, "crs", True),
        ({"sample_dim": "time,x"}, "crs", False),
    ],
)
def test_results_name_the_grid_mapping(tmp_path, job, mapping, decoded):
    cube(grid_mapping=mapping).assign(crs=0, x=[1.0, 2, 3]).to_netcdf(path := tmp_path / "a.nc")
    source = xr.load_dataset(path, decode_coords="all")
    clean(source if decoded else path, tmp_path / "out", **GAUSSIAN, **job)
    groups = [
        xr.open_zarr(tmp_path / "out", group=name, decode_coords="all")
        for name in ("", "data", "fit")[: 2 + ("along" in job)]
    ]
    for result in (
        *groups,
        fit_along(source.v, "time"),
        source.itrim.mask("time"),
        source.itrim.mean("time"),
    ):
        assert "crs" in result.coords
        assert {one.encoding["grid_mapping"] for one in result.data_vars.values()} == {mapping}


@JOBS
def test_flag_variables_are_left_alone(tmp_path, job):
    key = "flag_values" if "along" in job else "flag_masks"
    source = cube(units="K", flag_values=[251]).assign(
        qc=(DIMS, np.eye(60, 3, dtype="i1") * 3 + 1, {key: [1, 4]})
    )
    for result in (cleaned(source, tmp_path / "out", **job), source.itrim.mask("time")):
        assert np.array_equal(result.qc.values.ravel(), source.qc.values.ravel())
        assert result.v.isnull().sum() == 1
    assert list(source.itrim.mean("time")) == ["v"]
