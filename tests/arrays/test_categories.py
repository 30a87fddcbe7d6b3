"""Arrays of codes that are declared to be categories."""

import numpy as np
import pytest
import xarray as xr

from itrim_dask.errors import InputError

from .support import assert_rows, numbers, opened, write_group

CODES, X = np.array([7, 30, 7, 5]), numbers(4)
INDICATORS = np.array([[0, 0], [1, 0], [0, 0], [0, 1]])


def test_an_array_of_codes(tmp_path):
    write_group(tmp_path, shop=CODES, x=X)
    source = opened(tmp_path, categories="shop").select(None, "x")
    assert source.schema.feature_names == ("shop=30", "shop=5")
    assert_rows(source, INDICATORS, X)
    assert_rows(opened(tmp_path).select_like(source.schema), INDICATORS, X)
    with pytest.raises(InputError, match="'shop', which is not a feature"):
        opened(tmp_path, categories="shop").select(["x"], None)


def test_a_column_of_codes(tmp_path):
    path = tmp_path / "data.npy"
    np.save(path, np.column_stack([X, 2 * X, CODES]))
    source = opened(path, categories="X[2]").select(None, "X[0]")
    assert source.schema.feature_names == ("X[1]", "X[2]=30", "X[2]=5")
    for one in (source, opened(path).select_like(source.schema)):
        assert_rows(one, np.column_stack([2 * X, INDICATORS]), X)
    with pytest.raises(InputError, match=r"3 values in a row.*X\[0\]"):
        opened(path, categories="X").select(None, None)


def test_a_coordinate_joins_the_default_features():
    y = numbers(2, 4)
    data = xr.Dataset({"y": (("time", "station"), y)}, {"station": CODES})
    assert_rows(opened(data, categories="station").select(None, "y"), np.tile(INDICATORS, (2, 1)), y)
