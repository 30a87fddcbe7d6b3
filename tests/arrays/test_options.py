"""`na_values` and `exclude`, on every kind of array source."""

import numpy as np
import pytest
import xarray as xr

from itrim_dask import clean
from itrim_dask.errors import InputError, NotFoundError

from .support import assert_rows, blocks, numbers, opened, write_group


@pytest.mark.parametrize(
    ("dtype", "stored", "typed"),
    [
        ("f8", -999, "-999"),
        ("f4", -999.9, -999.9),
        ("f8", np.float32(-999.9), "-999.9"),
        (">i2", -999, "-999.0"),
        ("i8", 2**63 - 1, str(2**63 - 1)),
        ("f4", 9.97e36, "9.97e36"),
        ("f4", 9.969209968386869e36, "9.97e36"),
        ("f4", np.finfo("f4").min, "-3.4e38"),
    ],
)
def test_a_sentinel_is_missing_in_features_and_target(tmp_path, dtype, stored, typed):
    values = np.arange(60).reshape(20, 3).astype(dtype)
    values[4, 1] = values[13, 2] = stored
    expected = values.astype(float)
    expected[4, 1] = expected[13, 2] = np.nan
    np.save(tmp_path / "a.npy", values)
    write_group(tmp_path / "a.zarr", X=values)
    for place in (tmp_path / "a.npy", tmp_path / "a.zarr", values, xr.DataArray(values).chunk(7)):
        dataset = opened(place, na_values=[typed, "unknown", "1e-300", "0.5"])
        source = dataset.select(None, "X[2]")
        assert_rows(source, expected[:, :2], expected[:, 2])
        assert_rows(dataset.select_like(source.schema), expected[:, :2], expected[:, 2])
    assert values[4, 1] == np.array(stored, dtype)


@pytest.mark.parametrize("decoded", [False, True])
def test_a_sentinel_of_a_packed_array_is_the_stored_or_the_unpacked_value(tmp_path, decoded):
    scale, offset = 0.137, 20.0
    codes = np.array([0, -999, round((-999 - offset) / scale), -998, -32768, 5], "i2")
    attrs = {"scale_factor": scale, "add_offset": offset, "_FillValue": -32768}
    xr.Dataset({"t": ("row", codes, attrs)}).to_zarr(tmp_path / "a.zarr", consolidated=False)
    place = xr.open_zarr(tmp_path / "a.zarr", consolidated=False) if decoded else tmp_path / "a.zarr"
    (block,) = blocks(opened(place, na_values=-999).select(None, None))
    np.testing.assert_allclose(block.x[:, 0], np.where([1, 0, 0, 1, 0, 1], codes * scale + offset, np.nan))


@pytest.mark.parametrize("dtype", ["U9", "S9", object])
def test_a_word_is_no_level(dtype):
    labels = np.array(["a", "unknown", "b", "a", "-999", "unknown "], dtype)
    data = xr.Dataset({"kind": ("row", labels), "code": ("row", [1, 1, 2, -999, 1, 1])})
    source = opened(data, na_values=["unknown", -999], categories="code").select(["kind", "code"], None)
    assert source.schema.levels == {"kind": ("a", "b"), "code": ("1", "2")}
    assert_rows(source, [[0, 0], [np.nan, 0], [1, 1], [0, np.nan], [np.nan, 0], [np.nan, 0]])
    assert not blocks(source)[0].unseen


def test_clean_counts_sentinels_as_missing(tmp_path):
    X = numbers(300, 2)
    X[::15, 0] = -999
    summary = clean(X.astype("f4"), tmp_path / "out.zarr", na_values=-999)
    assert summary.n_missing == 20


def test_excluded_arrays_and_columns_are_no_default_features(tmp_path):
    X, a, y = numbers(20, 3), numbers(20, seed=1), numbers(20, seed=2)
    write_group(tmp_path, X=X, a=a, y=y, id=np.arange(21))
    dataset = opened(tmp_path, exclude="id,X[1]")
    source = dataset.select(None, "y")
    assert source.schema.columns == ("X[0]", "X[2]", "a")
    assert_rows(source, np.c_[X[:, [0, 2]], a], y)
    assert_rows(dataset.select_like(source.schema), np.c_[X[:, [0, 2]], a], y)
    assert_rows(opened(X, exclude="0").select(None, "X[2]"), X[:, 1], X[:, 2])
    with pytest.raises(InputError, match="--exclude names 'a', which is a feature"):
        opened(tmp_path, exclude="a").select_like(source.schema)


@pytest.mark.parametrize(
    ("exclude", "error", "message"),
    [
        ("Sped", NotFoundError, "Did you mean 'speed'"),
        ("X[7]", InputError, r"no column X\[7\]"),
        ("X,speed", InputError, "but for those of --exclude"),
    ],
)
def test_a_useless_exclusion_is_refused(tmp_path, exclude, error, message):
    write_group(tmp_path, X=numbers(20, 3), speed=numbers(20))
    with pytest.raises(error, match=message):
        opened(tmp_path, exclude=exclude).select(None, None)
