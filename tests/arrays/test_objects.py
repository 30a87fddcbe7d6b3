"""NumPy, Dask and array-like input."""

import pickle
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from itrim_dask._sources.arrays import dask_grid, plan
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import DTypeError, InputError

from .support import assert_rows, blocks, numbers

X, Y = numbers(40, 3), numbers(40, seed=1)


@st.composite
def splits(draw, length):
    cuts = sorted(draw(st.lists(st.integers(0, length), max_size=5)))
    return tuple(np.diff([0, *cuts, length]).tolist())


@st.composite
def any_kind(draw, values):
    kind = draw(st.sampled_from(["numpy", "dask", "zarr"]))
    if kind == "dask":
        return da.from_array(values, chunks=tuple(draw(splits(length)) for length in values.shape))
    if kind == "zarr":
        chunks = tuple(draw(st.integers(2, length + 2)) for length in values.shape)
        return zarr.create_array({}, data=values, chunks=chunks)
    return values


@settings(max_examples=60)
@given(any_kind(X), any_kind(Y), st.sampled_from([1, 300, 10**6]))
def test_any_kinds_and_chunkings_give_the_same_rows(x, y, chunk_bytes):
    source = as_source(x, y, chunk_bytes=chunk_bytes)
    assert_rows(source, X, Y)
    assert source.lazy == (not isinstance(x, np.ndarray))


@pytest.mark.parametrize("dtype", ["?", "i1", ">i2", "u8", ">f4", "f2", ">f8", "g", "O"])
@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, chunks=(7, 2))])
def test_every_real_dtype(dtype, wrap):
    x = np.abs(X * 3).astype(dtype)
    assert_rows(as_source(wrap(x)), x)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: da.from_array(x, chunks=7, asarray=False)])
def test_masked_is_missing(wrap):
    x = np.ma.masked_greater(np.arange(40).reshape(20, 2), 30)
    y = np.ma.masked_less(np.arange(20), 2)
    assert_rows(as_source(wrap(x), wrap(y)), x.astype(float).filled(np.nan), y.astype(float).filled(np.nan))


@pytest.mark.parametrize("unit", ["D", "h", "s", "ms", "ns"])
def test_dates_and_durations_are_seconds(unit):
    dates = np.array(["1969-12-31", "2001-09-09", "NaT"], f"M8[{unit}]")
    assert_rows(as_source(dates, dates - dates[0]), [-86400, 999993600, np.nan], [0, 1000080000, np.nan])


def test_shapes():
    assert as_source(Y).schema.sample_shape == (1,)
    images = numbers(10, 4, 3)
    source = as_source(da.from_array(images, chunks=(3, 2, 2)), Y[:10, None])
    assert source.schema.sample_shape == (4, 3)
    assert_rows(source, images, Y[:10])
    assert not as_source(X[:0], Y[:0]).chunks


def test_array_likes():
    class OnlyArray:
        def __array__(self, dtype=None, copy=None):
            return X

    assert_rows(as_source(OnlyArray(), Y.tolist()), X, Y)
    assert_rows(as_source([[1, None], [2, 3]]), [[1, np.nan], [2, 3]])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.array([1, None, 3], "Int64"), [1, np.nan, 3]),
        (pd.to_datetime([1, None, 3], unit="s", utc=True).tz_convert("Asia/Tokyo"), [1, np.nan, 3]),
        ([1.5, 2, 3], [1.5, 2, 3]),
    ],
)
def test_series_as_target(values, expected, lazy, as_frame):
    y = pd.Series(values, name="delay")
    y = y.to_frame() if as_frame else y
    source = as_source(X[:3], dd.from_pandas(y, npartitions=2) if lazy else y)
    assert_rows(source, X[:3], expected)
    assert source.schema.target == ("y" if as_frame else "delay")


def test_numpy_is_cut_into_views_that_pickle_alone():
    x = numbers(10_000, 4)
    source = as_source(x, chunk_bytes=1)
    assert 200 < len(source.chunks) <= 256
    assert all(np.shares_memory(block.x, x) for block in blocks(source))
    assert len(pickle.dumps(source.chunks[0].read)) < x.nbytes / 50


def counted(values, chunks, reads):
    def count(block, block_id=None):
        reads[block_id] += 1
        return block

    return da.from_array(values, chunks=chunks).map_blocks(count, meta=values[:0])


@pytest.mark.parametrize(("x_chunks", "y_chunks"), [((4, 3), 4), ((7, 1), 9), ((3, 2), 40), ((40, 1), 3)])
def test_a_pass_computes_each_dask_chunk_once(x_chunks, y_chunks, monkeypatch):
    monkeypatch.setattr(dask_grid, "CHUNK_BYTES", 100)
    x_reads, y_reads = Counter(), Counter()
    x, y = counted(X, x_chunks, x_reads), counted(Y, y_chunks, y_reads)
    source = as_source(x, y, chunk_bytes=300)
    assert not x_reads and not y_reads
    assert_rows(source, X, Y)
    assert list(x_reads.values()) == [1] * x.npartitions
    assert list(y_reads.values()) == [1] * y.npartitions


def test_work_that_x_and_y_share_is_done_once():
    reads = Counter()
    both = counted(X, (5, 3), reads)
    assert_rows(as_source(both[:, 1:] * 2, both[:, 0] + 1, chunk_bytes=1), X[:, 1:] * 2, X[:, 0] + 1)
    assert_rows(as_source(both, both.sum(axis=1)), X, X.sum(axis=1))
    assert list(reads.values()) == [2] * 8
    column = da.from_array(Y, chunks=5) + 1
    assert_rows(as_source(column, column), Y + 1, Y + 1)


def test_tiny_dask_chunks_cost_no_tasks_of_their_own():
    source = as_source(da.ones((4000, 2), chunks=(4, 2)) * 2)
    assert (len(source.chunks), len(source.graph)) == (1, 0)


def test_tall_dask_chunks_are_cut_to_bound_a_task(monkeypatch):
    monkeypatch.setattr(plan, "TASK_BYTES", 100)
    x = numbers(50, 20)
    source = as_source(da.from_array(x, chunks=(50, 1)), chunk_bytes=100)
    assert len(source.chunks) == 5
    assert_rows(source, x)


def test_unknown_chunk_sizes_take_one_compute():
    computes = []

    def get(*arguments, **options):
        computes.append(1)
        return dask.get(*arguments, **options)

    x, y = da.from_array(X, chunks=(2, 2)), da.from_array(Y, chunks=2)
    x, y = x[y > 0], y[y > 0]
    with dask.config.set(scheduler=get):
        source = as_source(x, y, chunk_bytes=1)
    assert (len(computes), source.setup_passes) == (1, 1)
    assert np.isnan(x.shape[0])
    assert_rows(source, X[Y > 0], Y[Y > 0])


def test_a_dask_array_that_misstates_its_chunks():
    with pytest.raises(InputError, match=r"shape \(9, 3\), but the array declares \(10, 3\)"):
        blocks(as_source(da.from_array(X, chunks=10).map_blocks(lambda block: block[1:])))


@pytest.mark.parametrize(
    ("x", "y", "error", "message"),
    [
        (X, Y[1:], InputError, "lengths differ: X has 40 rows, but y has 39"),
        (X, X, InputError, "1d array"),
        (X.astype(str), None, DTypeError, "not numeric"),
        (X, pd.Series(["a"] * 40), DTypeError, "not numeric"),
        (X + 1j, None, ValueError, "Complex data not supported"),
        (X, Y + 1j, ValueError, "Complex data not supported"),
        (np.array([[{}, 1]]), None, TypeError, "argument must be a string.* number"),
        (np.zeros(3, "f8,i4"), None, DTypeError, "structured"),
        (scipy.sparse.csr_array(X), None, TypeError, "sparse"),
        (np.ones((12, 0)), None, ValueError, r"0 feature\(s\) \(shape=\(12, 0\)\) while a minimum of 1 is"),
        ([[1, 2], [3]], None, InputError, "cannot be made an array"),
        (3.0, None, InputError, "single value"),
        ("data.zarr", None, InputError, "is a path"),
    ],
)
def test_bad_input(x, y, error, message):
    with pytest.raises(error, match=message):
        as_source(x, y)


def test_new_data_must_be_like_the_fitted():
    like = as_source(numbers(5, 4)).schema
    with pytest.raises(
        InputError, match=r"X has 1 features, but \w+ is expecting 4 features as input. Reshape"
    ):
        as_source(Y, like=like)
    with pytest.raises(InputError, match="same order"):
        as_source(numbers(5, 2, 3), like=as_source(numbers(5, 3, 2)).schema)


def test_gaps_in_a_list_of_masked_rows_and_among_objects():
    masked = [np.ma.array([1, 2], mask=[False, True]), np.ma.array([3, 4])]
    for X in (masked, np.array([[1, pd.NA], [3, 4]])):
        assert_rows(as_source(X), [[1, np.nan], [3, 4]])
