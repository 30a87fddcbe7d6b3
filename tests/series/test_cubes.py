import gc
import pickle
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import itrim_dask.xarray  # noqa: F401
from itrim_dask import fit_along
from itrim_dask.errors import InputError

from .support import spiky_cube

CUBE, SPIKES = spiky_cube()


@pytest.fixture(scope="module")
def expected():
    return fit_along(CUBE, "time", degree=1).load()


def test_the_result_has_maps_and_cubes_with_the_inputs_coordinates(expected):
    assert expected.coef.dims == ("y", "x", "term") and list(expected.term) == ["intercept", "time"]
    assert expected.attrs["origin"] == "2020-01-01T00:00:00" and expected.scale.units == "K"
    assert expected.outlier.coords.equals(CUBE.coords) and expected.outlier.values[SPIKES].all()
    assert (expected.n_samples == CUBE.count("time")).all()
    assert (expected.n_outliers == expected.outlier.sum("time")).all()
    assert (expected.outlier == (expected.score > expected.cutoff)).all()
    assert (expected.score.isnull() == CUBE.isnull()).all()
    assert expected.status.flag_meanings.split()[expected.status.values[0, 0]] == "too_few_values"
    line = expected.coef[1, 1].values @ [np.ones(60), np.arange(60)]
    assert np.allclose(expected.fitted[:, 1, 1], line) and np.allclose(line, 10 + 0.1 * np.arange(60), atol=1)


def test_a_pixel_does_not_depend_on_the_others(expected):
    xr.testing.assert_equal(fit_along(CUBE[:, 2, 3], "time", degree=1), expected.isel(y=2, x=3))


@settings(max_examples=8)
@given(
    st.permutations(CUBE.dims),
    st.tuples(st.sampled_from([1, 7, 60]), st.integers(2, 6), st.integers(3, 7)),
    st.sampled_from(["12kB", "19kB", "60kB", "1GB"]),
)
def test_chunks_memory_and_the_order_of_dimensions_change_nothing(expected, dims, chunks, memory):
    cube = CUBE.chunk(dict(zip(CUBE.dims, chunks, strict=True))).transpose(*dims)
    result = fit_along(cube, "time", degree=1, memory=memory)[["coef", "score"]].compute(scheduler="sync")
    xr.testing.assert_equal(result.transpose("time", "y", "x", "term"), expected[["coef", "score"]])


@pytest.mark.parametrize("terms", [{}, {"degree": 1}, {"features": {"wave": np.sin(CUBE.time.dt.day)}}])
def test_the_order_of_steps_changes_nothing(terms):
    shuffled = CUBE[np.random.default_rng(0).permutation(60)]
    xr.testing.assert_equal(
        fit_along(shuffled, "time", **terms).sortby("time"), fit_along(CUBE, "time", **terms)
    )


def test_a_cube_of_frames_is_lazy_is_read_once_and_leaves_no_files(tmp_path, expected):
    reads = Counter()

    def read(frame, block_id=None):
        reads[block_id] += 1
        return frame

    frames = CUBE.chunk(time=1).data.map_blocks(read, meta=np.empty((0, 0, 0)))
    with dask.config.set(temporary_directory=str(tmp_path)):
        result = fit_along(CUBE.copy(data=frames), "time", degree=1, memory="15kB")
    assert not reads and all(variable.chunks for variable in result.data_vars.values())
    xr.testing.assert_identical(result.compute(), expected)
    assert set(reads.values()) == {1} and len(list(tmp_path.glob("*/*.spill"))) > 5
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_dropped_first", [False, True])
def test_a_pickled_result_outlives_its_original_and_leaves_no_files(tmp_path, expected, is_dropped_first):
    with dask.config.set(temporary_directory=str(tmp_path)):
        original = fit_along(CUBE.chunk(time=5), "time", degree=1, memory="15kB").scale
        pickled = pickle.dumps(original)
        copy = None if is_dropped_first else pickle.loads(pickled)
        del original
        gc.collect()
        copy = pickle.loads(pickled) if is_dropped_first else copy
        assert copy.equals(expected.scale)
    del copy
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_lazy", [False, True])
def test_results_do_not_follow_later_edits_of_the_inputs(is_lazy):
    cube, sigma, wind = CUBE.copy(), np.ones(CUBE.shape), np.sin(np.arange(60.0))
    options = {"dim": "time", "degree": 1, "sigma": sigma, "features": {"wind": wind}}
    before, result = (
        fit_along(cube, **options).load(),
        fit_along(cube.chunk() if is_lazy else cube, **options),
    )
    for array in (cube.values, sigma[::2], wind):
        array += 5
    xr.testing.assert_identical(result, before)


def test_a_cluster_gives_the_same(expected):
    planned_before = fit_along(CUBE.chunk(time=5), "time", degree=1, memory="15kB").scale
    with Client(
        processes=False, n_workers=2, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        result = fit_along(CUBE.chunk(time=5), "time", degree=1, memory="19kB").compute()
        planned_before = planned_before.persist()
        gc.collect()
        assert planned_before.equals(expected.scale)
    xr.testing.assert_identical(result, expected)


def test_plain_arrays_take_an_axis(expected):
    filled = np.ma.array(np.nan_to_num(CUBE.values, nan=10), mask=CUBE.isnull())
    stored = zarr.create_array({}, data=CUBE.values, chunks=(1, 6, 7))
    for data in (CUBE.values, filled, list(filled), da.from_array(filled, 5), stored):
        result = fit_along(data, -3, degree=1)
        assert result.outlier.dims == ("dim_0", "dim_1", "dim_2")
        assert isinstance(result.outlier.data, da.Array) == isinstance(data, da.Array | zarr.Array)
        np.testing.assert_array_equal(result.coef, expected.coef)


def test_packed_integers_are_unpacked(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.003, "add_offset": 20.0, "_FillValue": -32768}
    CUBE.to_dataset().to_zarr(tmp_path, encoding={"sst": packing}, consolidated=False)
    wanted = fit_along(CUBE, "time", degree=1, alpha=1).coef
    for options in ({}, {"decode_cf": False}, {"chunks": None}):
        cube = xr.open_zarr(tmp_path, consolidated=False, **options).sst
        np.testing.assert_allclose(
            fit_along(cube, "time", degree=1, alpha=1, memory="9kB").coef, wanted, atol=0.003
        )
    np.testing.assert_allclose(
        fit_along(zarr.open(tmp_path / "sst"), "time", degree=1, alpha=1).coef, wanted, atol=0.003
    )


STEPS = np.cumsum(np.random.default_rng(0).integers(1, 30, 80))
DAYS = STEPS - STEPS[0]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001-03-01", periods=2000)[DAYS],
        pd.date_range("2001-03-01", periods=2000, tz="Asia/Tokyo")[DAYS],
        pd.period_range("2001-03-01", periods=2000)[DAYS],
        pd.to_timedelta(DAYS, "D"),
        DAYS,
        ("time", DAYS * 24 + 7, {"units": "hours since 1900-01-01"}),
        *(
            ("time", DAYS, {"units": "days since 0001-02-03", "calendar": name})
            for name in ("noleap", "360_day")
        ),
        xr.date_range("1500-01-01", periods=2000, calendar="julian", use_cftime=True)[DAYS],
    ],
)
def test_dates_count_in_days_of_their_calendar(times):
    y = 3 + 0.01 * DAYS + 1e-5 * DAYS**2 + 2 * np.sin(2 * np.pi * DAYS / 360)
    result = fit_along(xr.DataArray(y, {"time": times}, "time"), "time", degree=2, periods=360)
    assert list(result.term) == ["intercept", "time", "time^2", "cos(360)", "sin(360)"]
    assert np.allclose(result.coef, [3, 0.01, 1e-5, 0, 2], atol=1e-9)


def test_powers_of_years_count_from_the_first():
    years = np.arange(1990.0, 2020)
    cube = xr.DataArray((years - 1990) ** 3, {"year": years})
    result = fit_along(cube, "year", degree=3)
    assert result.attrs["origin"] == 1990 and np.allclose(result.coef, [0, 0, 0, 1], atol=1e-8)
    assert fit_along(cube, "year", degree=1).attrs["origin"] == 0


def test_features_and_sigma_broadcast_and_align():
    rng = np.random.default_rng(1)
    index = xr.DataArray(rng.normal(size=70), {"time": xr.date_range("2019-12-25", periods=70)})
    wind = CUBE.copy(data=rng.normal(size=CUBE.shape)).transpose("x", "time", "y")
    cube = (CUBE + 3 * index - 2 * wind).chunk(time=4)
    features = {"index": index[::-1], "wind": wind.chunk(time=9)}
    result = fit_along(
        cube, "time", degree=1, features=features, sigma=np.ones((6, 1)), memory="19kB"
    ).compute()
    assert np.allclose(result.coef.median(["y", "x"]), [10, 0.1, 3, -2], atol=0.1)
    plain = {"index": index.values[7:67], "wind": wind.transpose(*CUBE.dims).values}
    np.testing.assert_allclose(fit_along(cube.values, 0, degree=1, features=plain).coef, result.coef)


def test_the_accessor(expected):
    xr.testing.assert_identical(CUBE.itrim.fit("time", degree=1), expected)
    xr.testing.assert_identical(CUBE.itrim.mask("time", degree=1), CUBE.where(~expected.outlier.values))
    masked = CUBE.chunk(time=1).itrim.mask("time", degree=1, memory="19kB")
    assert masked.chunksizes["time"] == (60,) and masked.equals(CUBE.where(~expected.outlier))
    mean = CUBE.chunk(time=9).itrim.mean("time")
    assert mean.chunks and (mean.name, mean.attrs) == ("sst", CUBE.attrs) and abs(mean - 13).max() < 1
    dataset = xr.Dataset({"sst": CUBE, "depth": CUBE.y * 2})
    xr.testing.assert_identical(dataset.itrim.mean("time").sst, mean)
    assert (
        dataset.itrim.mask("time", checks="fit").sst.count()
        == CUBE.count() - fit_along(CUBE, "time").n_outliers.sum()
    )


def test_a_cube_without_pixels_gives_empty_maps():
    assert fit_along(np.empty((5, 0, 2)), 0).outlier.values.shape == (5, 0, 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CUBE, {"dim": "day"}, "no dimension 'day'.*'time': 60"),
        (CUBE, {"dim": 3}, "no dimension 3"),
        (CUBE[:0], {}, "length 0"),
        (CUBE, {"alpha": 0}, "alpha must"),
        (CUBE, {"degree": 1.5}, "degree must"),
        (CUBE, {"periods": [7, 7]}, "periods must"),
        (CUBE, {"periods": range(3, 5003)}, "up to 500 terms, and these make 10,001"),
        (CUBE, {"sigma": np.ones(5)}, "sigma has the shape"),
        (
            CUBE,
            {"sigma": xr.where((CUBE.y == 4) & (CUBE.time.dt.dayofyear == 4), 0, 1)},
            r"time=3, y=2, x=\d",
        ),
        (CUBE, {"features": np.ones(60)}, "needs a name"),
        (CUBE, {"features": {"a": CUBE[1:]}}, "no single value for time=2020-01-01"),
        (CUBE, {"features": {"time": CUBE}, "degree": 1}, "already a term"),
        (CUBE.assign_coords(time=np.arange(60).astype(str)), {"degree": 1}, "numbers or dates"),
        (CUBE.astype(str), {}, "not numeric"),
        (xr.Dataset({"a": CUBE, "b": CUBE}), {}, "one variable"),
        ("cube.zarr", {}, "Open it"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        fit_along(data, **{"dim": "time", "memory": "19kB", **options})
