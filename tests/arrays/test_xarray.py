"""Zarr that xarray wrote, and xarray's objects. xarray itself gives the expected values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from itrim_dask import clean
from itrim_dask._sources.arrays.rows import RowView
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import InputError

from .support import assert_rows, numbers, opened

pytestmark = pytest.mark.filterwarnings("ignore:The data type", "ignore:.*multiple fill values")
formats = pytest.mark.parametrize("zarr_format", [2, 3])


def weather():
    return xr.Dataset(
        {
            "temp": (("time", "station"), numbers(12, 5), {"units": "K"}),
            "rain": (("station", "time"), numbers(5, 12, seed=1)),
            "wind": (("time", "station"), numbers(12, 5, seed=2)),
            "height": ("station", np.arange(1.0, 6)),
            "version": ((), 3),
        },
        {
            "time": pd.date_range("2020-01-01", periods=12),
            "station": np.array(list("abcde"), object),
            "latitude": ("station", np.arange(50.0, 55)),
        },
        {"title": "weather"},
    )


def cells(data, *names):
    columns = [data[name].broadcast_like(data.temp).transpose("time", "station") for name in names]
    return np.column_stack([column.values.ravel() for column in columns])


@pytest.fixture(scope="module", params=["format 2", "format 3", "memory", "dask", "lazy"])
def stored_weather(request, tmp_path_factory):
    if request.param == "memory":
        return weather()
    path = tmp_path_factory.mktemp("weather")
    chunked = weather().chunk(time=5, station=3)
    chunked.to_zarr(path, zarr_format=2 if request.param == "format 2" else 3, consolidated=False)
    if request.param.startswith("format"):
        return path
    return xr.open_zarr(path, consolidated=False, chunks={} if request.param == "dask" else None)


@formats
def test_decoding_matches_xarray(tmp_path, zarr_format):
    values = np.where(np.arange(30) % 7, numbers(30) * 9 + 50, np.nan)
    encoding = {
        "packed": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -9999},
        "scaled": {"dtype": "i4", "scale_factor": np.float32(0.1), "_FillValue": -1},
        "flagged": {"dtype": "f4", "_FillValue": -9999.0},
        "missing": {"missing_value": -9999.0, "_FillValue": None},
        "unsigned": {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.3},
        "plain": {},
    }
    data = xr.Dataset(dict.fromkeys(encoding, ("row", values)))
    data["count"] = ("row", np.arange(30) % 3)
    data["flag"] = ("row", np.arange(30) % 2 == 0)
    data["delay"] = ("row", np.arange(30.0), {"units": "minutes"})
    data["both"] = ("row", np.arange(30) % 5, {"missing_value": [1, 2]})
    data.to_zarr(tmp_path, zarr_format=zarr_format, encoding=encoding, consolidated=False)
    expected = xr.open_zarr(tmp_path, consolidated=False, decode_timedelta=False, chunks=None).load()
    assert all(np.isnan(expected[name]).sum() == 5 for name in encoding)
    dataset = opened(tmp_path)
    assert dataset.select(None, None).schema.columns == tuple(sorted(data))
    for name in data:
        assert_rows(dataset.select([name], None), expected[name])
    assert_rows(as_source(zarr.open_array(tmp_path / "packed")), expected.packed)
    assert_rows(
        as_source(xr.open_zarr(tmp_path, consolidated=False, decode_cf=False).packed), expected.packed
    )


@formats
def test_dates_are_seconds_and_not_default_features(tmp_path, zarr_format):
    when = np.array(["2001-09-09T01:46:40.5", "NaT", "1970-01-02"], "M8[ns]")
    data = xr.Dataset({"when": ("row", when), "took": ("row", when - when[2]), "a": ("row", [1, 2, 3])})
    data.to_zarr(tmp_path, zarr_format=zarr_format, consolidated=False)
    for dataset in (opened(tmp_path), opened(data)):
        assert dataset.select(None, None).schema.columns == ("a",)
        seconds = np.array([1e9 + 0.5, np.nan, 86400])
        assert_rows(dataset.select(["when"], "took"), seconds, seconds - 86400)


def test_cells_are_rows(stored_weather):
    dataset, data = opened(stored_weather), weather()
    source = dataset.select(None, "temp", chunk_bytes=150)
    assert sorted(source.schema.columns) == ["rain", "wind"]
    assert_rows(source, cells(data, *source.schema.columns), cells(data, "temp"))
    assert sorted(dataset.select(None, None).schema.columns) == ["rain", "temp", "wind"]
    source = dataset.select(["height", "latitude", "rain"], "temp", chunk_bytes=150)
    assert_rows(source, cells(data, "height", "latitude", "rain"), cells(data, "temp"))
    assert dataset.select(["station"], "temp").schema.levels == {"station": tuple("abcde")}


def test_a_model_remembers_its_sample_dim(tmp_path):
    values = np.random.default_rng(0).normal(size=(40, 40))
    values[:, 7] += 9
    data = xr.Dataset({"temp": (("time", "station"), values)})
    clean(data, tmp_path / "first.zarr", sample_dim="station").model.save(tmp_path / "model.json")
    clean(data, tmp_path / "second.zarr", model=tmp_path / "model.json")
    outlier = xr.open_zarr(tmp_path / "second.zarr").outlier
    assert outlier.dims == ("station",) and outlier[7]


def test_sample_dim(stored_weather):
    data = weather()
    assert_rows(opened(stored_weather).select(["temp"], None), data.temp)
    source = opened(stored_weather, sample_dim="station").select(["temp", "rain"], "height", chunk_bytes=1)
    assert_rows(source, np.c_[data.temp.T, data.rain], data.height)
    assert_rows(opened(stored_weather, sample_dim="time,station").select(["rain"], None), cells(data, "rain"))
    with pytest.raises(InputError, match="dimensions are: time, station"):
        opened(stored_weather, sample_dim="day").select(["temp"], None)
    with pytest.raises(InputError, match="shares no row dimension"):
        opened(stored_weather, sample_dim="time").select(["temp", "height"], None)


def rebuilt(arrays, attrs):
    """What xarray reads from a store to which the arrays are copied."""
    group = zarr.open_group({}, mode="w", attributes=attrs)
    for array in arrays:
        copy = group.create_array(
            array.name,
            shape=array.shape,
            dtype=array.dtype,
            dimension_names=array.dims,
            attributes=array.attrs,
            fill_value=array.fill_value,
        )
        read, length = pickle.loads(pickle.dumps(array.read)), array.shape[0] if array.shape else 0
        copy[...] = np.concatenate([read(0, 3), read(3, length)]) if length else read(0, 1)
    return xr.open_zarr(group.store, consolidated=False, chunks=None)


def test_layout_of_cells(stored_weather):
    dataset, data = opened(stored_weather), weather()
    layout = dataset.layout(dataset.select(None, "temp").schema)
    assert (layout.dims, layout.shape, layout.attrs["title"]) == (("time", "station"), (12, 5), "weather")
    coords = rebuilt(layout.coords, {})
    for name in data.coords:
        assert list(coords[name].values) == list(data[name].values)
    flat = rebuilt([*layout.row_arrays, *layout.other_arrays], layout.attrs)
    assert (set(flat.coords), flat.version, flat.temp.units) == (set(data.coords), 3, "K")
    for name in ("temp", "rain", "height", "time", "station"):
        assert list(flat[name].values) == list(cells(data, name)[:, 0])


@formats
def test_layout_keeps_packing(tmp_path, zarr_format):
    data = xr.Dataset({"a": ("time", [1.5, np.nan, 3, 4]), "b": (("band", "time"), [[np.nan, 1, 2, 3]])})
    encoding = {"a": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}, "b": {"_FillValue": -1.0}}
    data.to_zarr(tmp_path, zarr_format=zarr_format, encoding=encoding, consolidated=False)
    dataset = opened(tmp_path)
    copy = rebuilt(dataset.layout(dataset.select(None, "a").schema).row_arrays, {})
    xr.testing.assert_identical(copy, data.transpose("time", ...))
    assert copy.a.encoding["dtype"] == "i2"


def test_layout_invents_dimension_names():
    group = zarr.open_group({}, mode="w")
    group["X"], group["truth"] = numbers(40, 3), numbers(3)
    dataset = opened(group)
    layout = dataset.layout(dataset.select(["X"], None).schema)
    assert [(array.name, array.dims) for array in layout.row_arrays] == [("X", ("row", "X_column"))]
    assert [(array.name, array.dims) for array in layout.other_arrays] == [("truth", ("truth_row",))]


def test_objects_from_python():
    data = weather()
    assert_rows(as_source(data.temp), data.temp)
    assert_rows(as_source(data.rain, data.height), data.rain, data.height)
    with pytest.raises(InputError, match="transpose"):
        as_source(data.temp, data.height)
    assert_rows(as_source(data.rain.chunk(2), data.temp), cells(data, "rain"), cells(data, "temp"))
    source = as_source(data, data.temp)
    assert source.schema.feature_names == ("rain", "wind")
    assert_rows(source, cells(data, "rain", "wind"), cells(data, "temp"))
    new = as_source(data[["wind", "rain"]], data.temp, like=source.schema)
    assert_rows(new, cells(data, "rain", "wind"), cells(data, "temp"))
    with pytest.raises(InputError, match="different 'station' coordinates"):
        as_source(data.temp, data.height[::-1])


def test_new_data_without_its_target_has_the_same_rows():
    data = weather()
    for names in (["wind", "rain"], ["wind"]):
        like = as_source(data[names], data.temp).schema
        assert_rows(as_source(data[names], like=like), cells(data, *names))
    with pytest.raises(InputError, match="X has 5 features"):
        as_source(data.wind, like=as_source(numbers(5)).schema)


@given(st.data())
def test_any_rows_of_any_axes(data):
    shape = tuple(data.draw(st.lists(st.integers(1, 4), min_size=1, max_size=4)))
    order = data.draw(st.permutations(range(len(shape))))
    axes = tuple(order[: data.draw(st.integers(1, len(shape)))])
    view = RowView(shape, tuple(shape[axis] for axis in axes), axes)
    values = numbers(*shape)
    expected = values.transpose(*axes, *sorted(order[len(axes) :])).reshape(-1, *view.sample_shape)
    start, stop = sorted(data.draw(st.sets(st.integers(0, len(expected)), min_size=2, max_size=2)))
    found = [view.arrange(values[box], rows) for box, rows in view.boxes(start, stop)]
    np.testing.assert_array_equal(np.concatenate(found), expected[start:stop])
