import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from itrim_dask import TrimmedMean, TrimmedRegression, clean, load_model
from itrim_dask._cleaning.outputs import zarr as zarr_writer
from itrim_dask._cleaning.outputs.pieces import cuts
from itrim_dask._stores.output import open_output
from itrim_dask._stores.zarr_format import ArraySpec, contiguous_chunks, metadata_files
from itrim_dask.errors import InputError, ItrimWarning

from .support import FLAGS, REASONS, STREAMING, frame, readings, write_zarr


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Output chunks that cut across the source's, as they do on large data."""
    monkeypatch.setattr(zarr_writer, "MOST_CHUNK_ROWS", 700)


def open_quietly(out, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_zarr(out, **options).load()


def test_flags_are_those_of_the_estimator(source, out):
    summary = clean(source, out, target="y", **STREAMING)
    X, y, bad = readings()
    flags, model = open_quietly(out), summary.model
    missing = np.isnan(X).any(axis=1)

    assert sorted(flags) == sorted(FLAGS + REASONS)
    assert [flags[name].dtype for name in FLAGS] == [bool, bool, bool, np.float64]
    np.testing.assert_array_equal(flags.missing, missing)
    np.testing.assert_array_equal(flags.outlier, model.is_outlier(X, y))
    np.testing.assert_array_equal(flags.kept, model.is_kept(X, y))
    np.testing.assert_allclose(
        flags.score, abs(y - X @ model.coef_ - model.intercept_) / model.scale_, atol=1e-9
    )
    assert flags.outlier[bad].all()
    assert flags.outlier[~bad].mean() < 0.005

    counts = {
        "n_rows": 6000,
        "n_samples": 5988,
        "n_missing": 12,
        "n_kept": 4791,
        "n_outliers": int(flags.outlier.sum()),
    }
    metadata = flags.attrs["itrim"]
    assert metadata["complete"] is True
    assert metadata["format_version"] == 1
    for key, count in counts.items():
        assert metadata[key] == summary[key] == getattr(summary, key) == count
    assert summary.n_passes == model.n_passes_ + 1
    assert json.loads(json.dumps(dict(summary), allow_nan=False))["coef"] == model.coef_.tolist()
    assert sorted(path.name for path in out.parent.iterdir()) == ["flags.zarr", "readings.zarr"]


@pytest.mark.parametrize("method", ["mean", "covariance"])
def test_methods_without_a_target(tmp_path, out, method):
    X = np.random.default_rng(0).normal(size=(3000, 4))
    X[::100] += 30
    np.save(tmp_path / "x.npy", X)
    summary = clean(tmp_path / "x.npy", out, method=method, drop=True)
    outlier = open_quietly(out).outlier.values
    assert outlier[::100].all()
    assert summary.n_outliers < 50
    np.testing.assert_array_equal(open_quietly(out, group="data").X, X[~outlier])


def test_drop_keeps_types_attributes_and_names(tmp_path, out):
    X, y, _ = readings()
    n = len(y)
    dataset = xr.Dataset(
        {
            "X": (("time", "sensor"), X.astype("f4"), {"units": "m"}),
            "y": ("time", y),
            "label": ("time", np.array([f"é{i}" for i in range(n)], dtype=object)),
            "ok": ("time", np.arange(n) % 2 == 0),
            "gain": ("sensor", [1, 2, 3]),
        },
        coords={
            "time": pd.date_range("2024", periods=n, freq="min"),
            "sensor": ["a", "b", "c"],
            "height": 2.5,
        },
        attrs={"title": "readings"},
    )
    encoding = {"y": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}}
    encoding["X"] = {"chunks": (1000, 3)}
    dataset.to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding=encoding)
    clean(tmp_path / "in.zarr", out, target="y", features=["X"], drop=True, **STREAMING)

    flags, data = open_quietly(out), open_quietly(out, group="data")
    rows = np.flatnonzero(~(flags.outlier | flags.missing))
    np.testing.assert_array_equal(data.row, rows)
    xr.testing.assert_identical(
        data.drop_vars("row"), xr.open_zarr(tmp_path / "in.zarr").isel(time=rows).load()
    )
    np.testing.assert_array_equal(flags.time, dataset.time)
    stored = zarr.open_group(out, mode="r")["data"]
    assert (stored["y"].dtype, stored["X"].dtype) == (np.int16, np.float32)
    assert stored["y"].nchunks_initialized == stored["y"].nchunks > 1


def test_flags_of_cells_come_back_in_their_shape(tmp_path, out):
    X, y, bad = readings()
    dims = ("time", "station")
    dataset = xr.Dataset(
        {"y": (dims, y.reshape(200, 30)), **{f"x{i}": (dims, X[:, i].reshape(200, 30)) for i in range(3)}},
        coords={
            "time": pd.date_range("2024", periods=200),
            "station": [f"s{i}" for i in range(30)],
            "lat": ("station", np.linspace(40, 50, 30)),
        },
    )
    dataset.chunk(time=37).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    clean(tmp_path / "in.zarr", out, target="y", drop=True, **STREAMING)

    flags, data = open_quietly(out), open_quietly(out, group="data")
    assert flags.outlier.dims == dims
    xr.testing.assert_equal(flags.coords.to_dataset(), dataset.coords.to_dataset())
    assert flags.outlier.values.ravel()[bad].all()
    rows = np.flatnonzero(~(flags.outlier | flags.missing).values)
    np.testing.assert_array_equal(data.y, y[rows])
    np.testing.assert_array_equal(data.lat, dataset.lat.values[rows % 30])
    scores = np.concatenate([piece()["score"] for piece in open_output(out).pieces])
    np.testing.assert_array_equal(scores, flags.score.values.ravel())


def test_arrays_named_like_ours_are_not_lost(source, out):
    zarr.open_group(source).create_array("row", data=np.arange(6000) * 2)
    with pytest.warns(ItrimWarning, match="source_row"):
        clean(source, out, target="y", features="X", drop=True)
    data = open_quietly(out, group="data")
    np.testing.assert_array_equal(data.source_row, data.row * 2)


def test_a_table_to_zarr_with_drop(tmp_path, out):
    n = 6000
    table = frame().assign(
        when=pd.date_range("2024", periods=n, freq="s").where(np.arange(n) != 1),
        span=pd.to_timedelta(np.arange(n), unit="s"),
        count=pd.array([None if i == 4000 else 2**60 + i for i in range(n)], dtype="Int64"),
        small=np.arange(n, dtype="i2"),
        kind=pd.Categorical(["x", "y"] * (n // 2)),
    )
    table.to_parquet(tmp_path / "in.parquet", row_group_size=900)
    clean(tmp_path / "in.parquet", out, target="y", features="a,b,c", drop=True, **STREAMING)

    flags, data = open_quietly(out), open_quietly(out, group="data")
    expected = table[~(flags.outlier | flags.missing).values]
    np.testing.assert_array_equal(data.row, expected.index)
    for name in ("a", "y", "when", "span", "small"):
        np.testing.assert_array_equal(data[name], expected[name])
    assert data.small.dtype == np.int16
    assert data.note.values.tolist() == expected.note.tolist()
    assert data.kind.values.tolist() == expected.kind.tolist()
    np.testing.assert_array_equal(np.isnan(data["count"]), expected["count"].isna())
    assert zarr.open_array(out / "data/count")[-1] == expected["count"].iloc[-1]


def test_a_nested_column_is_refused_before_the_fit(out):
    table = frame(100).assign(tags=[[1, 2]] * 100)
    with pytest.raises(InputError, match=r"'tags'.*\.parquet"):
        clean(table, out, target="y", drop=True, progress=pytest.fail)
    assert not list(out.parent.iterdir())


def test_every_row_dropped(tmp_path, source, out):
    model = clean(source, tmp_path / "first.zarr", target="y").model
    zarr.open_group(source)["y"][:] = 1e6
    summary = clean(source, out, model=model, drop=True, max_outlier_fraction=0.5)
    assert (summary.outlier_fraction, summary.passed) == (1, False)
    assert open_quietly(out, group="data").X.shape == (0, 3)


def test_a_saved_model_takes_one_pass_and_matches_names(tmp_path, table, out):
    clean(table, tmp_path / "first.zarr", target="y", save=tmp_path / "model.json")
    new = frame(2000, seed=1)
    new[["y", "note", "c", "a", "b"]].to_parquet(tmp_path / "new.parquet")
    events = []
    summary = clean(tmp_path / "new.parquet", out, model=tmp_path / "model.json", progress=events.append)
    assert (summary.n_passes, summary["n_samples"]) == (1, 1996)
    assert {event.pass_number for event in events} == {1}
    expected = load_model(tmp_path / "model.json").outlier_score(new[["a", "b", "c"]], new.y)
    np.testing.assert_array_equal(open_quietly(out).score, expected)
    with pytest.raises(InputError, match="'b'"):
        clean(new.drop(columns="b"), tmp_path / "other.zarr", model=tmp_path / "model.json")


def test_a_model_fitted_without_names(source, out):
    X, y, _ = readings()
    model = TrimmedRegression().fit(X, y)
    with pytest.raises(InputError, match="--target"):
        clean(source, out, model=TrimmedRegression().fit(pd.DataFrame(X, columns=list("abc")), y))
    with pytest.raises(InputError, match="fitted on 3"):
        clean(source, out, model=model, target="y", features="X[0]")
    clean(source, out, model=model, target="y")
    np.testing.assert_array_equal(open_quietly(out).outlier, model.is_outlier(X, y))


def test_unseen_levels_are_reported(tmp_path, out):
    table = frame(2000).assign(site=["n", "s"] * 1000)
    model = clean(table, tmp_path / "first.zarr", target="y", features="a,b,c,site").model
    table.loc[:4, "site"] = "east"
    with pytest.warns(ItrimWarning, match="'east' .5 rows"):
        summary = clean(table, out, model=model)
    assert summary.unseen_levels == {"site": {"east": 5}}
    assert open_quietly(out).missing[:5].all()


def test_new_data_with_no_valid_row_does_not_pass_the_gate(tmp_path, source, out):
    model = clean(source, tmp_path / "first.zarr", target="y").model
    zarr.open_group(source)["y"][:] = np.inf
    with pytest.raises(InputError, match="no valid rows"):
        clean(source, out, model=model)
    assert not out.exists()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"false_alarm_rate": 0}, "false_alarm_rate"),
        ({"false_alarm_rate": float("nan")}, "false_alarm_rate"),
        ({"max_outlier_fraction": 5}, "0.05 is 5%"),
        ({"method": "median"}, "mean, regression, covariance"),
        ({"method": "regression"}, "--target"),
        ({"method": "mean", "target": "y"}, "no target"),
        ({"fit_intercept": False}, "no parameter fit_intercept"),
        ({"alpha": 2}, "alpha"),
        ({"target": "z"}, "'z'"),
        ({"features": "X,,y"}, "--features"),
        ({"model": TrimmedMean()}, "not fitted"),
        ({"model": "model.json", "alpha": 0.9}, "alpha would have no effect"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one"),
        ({"worker_memory": "1GB"}, "--workers"),
    ],
)
def test_bad_requests_leave_nothing(source, out, keywords, message):
    with pytest.raises(InputError, match=message):
        clean(source, out, **keywords)
    assert [path.name for path in out.parent.iterdir()] == ["readings.zarr"]


def test_a_misspelt_keyword(source, out):
    with pytest.raises(TypeError, match="Did you mean 'alpha'"):
        clean(source, out, alhpa=0.9)


def test_names_must_agree_with_the_model(tmp_path, source, out):
    model = clean(source, tmp_path / "first.zarr", target="y").model
    with pytest.raises(InputError, match="the model has 'y'"):
        clean(source, out, model=model, target="X[0]")
    assert clean(source, out, model=model, target="y", features="X").n_passes == 1


def test_overwrite_leaves_nothing_of_the_earlier_output(tmp_path, source, out):
    clean(source, out, target="y", drop=True)
    clean(write_zarr(tmp_path / "short.zarr", 500), out, target="y", overwrite=True)
    assert sorted(path.name for path in out.iterdir()) == sorted([*FLAGS, *REASONS, "zarr.json"])
    assert open_quietly(out).sizes == {"row": 500}


@given(
    shape=st.lists(st.integers(1, 6), max_size=3),
    most=st.integers(1, 40),
    dtype=st.sampled_from([">f4", "u1", "?", "<U3", "M8[s]", "c8", "T"]),
    separator=st.sampled_from("/."),
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_zarr_reads_the_chunks_that_we_encode(shape, most, dtype, separator):
    values = np.arange(np.prod(shape, dtype=int)).astype(dtype)
    chunks = contiguous_chunks(shape, most)
    spec = ArraySpec("a", tuple("ijk"[: len(shape)]), tuple(shape), chunks, values.dtype, separator=separator)
    files = metadata_files({"": {}}, [spec])
    files |= {spec.key(i): spec.encode(values[slice(*spec.span(i))]) for i in range(spec.n_chunks)}
    buffer = zarr.buffer.cpu.Buffer
    store = zarr.storage.MemoryStore({name: buffer.from_bytes(content) for name, content in files.items()})
    assert np.prod(chunks) <= most
    assert np.ravel(zarr.open_group(store, mode="r")["a"][...]).tolist() == values.tolist()


@given(st.lists(st.integers(0, 5), min_size=1).filter(any), st.data())
def test_cuts_cover_exactly_the_range(lengths, data):
    borders = np.cumsum([0, *lengths]).tolist()
    start = data.draw(st.integers(0, borders[-1] - 1))
    stop = data.draw(st.integers(start + 1, borders[-1]))
    found = cuts(borders, borders, start, stop)
    assert all(cut.start < cut.stop for cut in found)
    assert [cut.piece + i for cut in found for i in range(cut.start, cut.stop)] == list(range(start, stop))
