"""Masks, calendars and coordinates of other libraries: kept, or else with a warning."""

import datetime
import warnings

import cftime
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.nddata import CCDData, NDData, NDDataArray
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

from itrim_dask import clean
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import ItrimWarning

from .support import assert_rows, numbers, opened

X = numbers(12, 3)
MASK = numbers(12, 3, seed=1) > 1
MASKED = {
    "Masked": lambda x, mask: Masked(x, mask=mask),
    "Quantity": lambda x, mask: Masked(x * units.m, mask=mask),
    "CCDData": lambda x, mask: CCDData(x, mask=mask, unit="adu"),
    "NDData": lambda x, mask: NDData(x, mask=mask),
    "NDDataArray": lambda x, mask: NDDataArray(x, mask=mask),
    "bit flags": lambda x, mask: NDData(x, mask=4 * mask),
    "column": lambda x, mask: MaskedColumn(x, mask=mask),
    "list": lambda x, mask: list(Masked(x, mask=mask)),
    "nested lists": lambda x, mask: [list(row) if np.ndim(row) else row for row in np.ma.array(x, mask=mask)],
    "dask": lambda x, mask: da.map_blocks(Masked, da.from_array(x, 5), da.from_array(mask, 5), dtype=float),
    "xarray": lambda x, mask: xr.DataArray(Masked(x, mask=mask)),
}


@pytest.mark.parametrize("kind", MASKED)
def test_masked_cells_are_missing(kind):
    make, expected = MASKED[kind], np.where(MASK, np.nan, X)
    y = make(X[:, 0], MASK[:, 0])
    assert MASK[:, 0].any()
    assert_rows(as_source(make(X, MASK), y), expected, expected[:, 0])
    assert_rows(as_source(pd.DataFrame(X), y), X, expected[:, 0])


def test_what_is_merely_called_mask_is_none():
    assert_rows(as_source(xr.DataArray(X, {"mask": ("dim_0", MASK[:, 0])})), X)
    assert_rows(as_source(NDData(X)), X)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_masked_cell_is_copied_as_a_gap(tmp_path, lazy):
    counts = np.ma.array(np.c_[np.arange(12), np.arange(12)], mask=np.c_[np.zeros(12), MASK[:, 0]])
    clean(da.from_array(counts, 5) if lazy else counts, tmp_path / "out", features="X[0]", drop=True)
    copied = xr.open_zarr(tmp_path / "out", group="data").X
    np.testing.assert_array_equal(copied, counts.astype(float).filled(np.nan))


@pytest.mark.parametrize(
    ("calendar", "start"), [("noleap", "2000"), ("360_day", "1850"), ("julian", "2400"), ("standard", "1000")]
)
def test_dates_count_in_seconds_of_their_own_calendar(tmp_path, calendar, start):
    time = xr.date_range(start, periods=12, freq="MS", calendar=calendar, use_cftime=True)
    data = xr.Dataset({"y": ("time", X[:, 0]), "issued": ("time", time.values)}, {"time": time})
    data.to_zarr(tmp_path, consolidated=False)
    epoch = cftime.datetime(1970, 1, 1, calendar=calendar)
    seconds = [(date - epoch).total_seconds() for date in time]
    for place in (tmp_path, data, data.chunk(time=5)):
        assert_rows(opened(place).select(["time", "issued"], "y"), np.c_[seconds, seconds], X[:, 0])
    assert_rows(as_source(data.time), seconds)
    assert_rows(as_source([*time[1:], None]), [*seconds[1:], np.nan])


KEPT = {
    "cftime": xr.date_range("0001", periods=12, freq="37h", calendar="360_day", use_cftime=True),
    "days": np.arange("2020-01-01", "2020-01-13", dtype="M8[D]"),
    "nanoseconds": pd.date_range("2020", periods=12, freq="7ns"),
    "timedelta": pd.timedelta_range("1h", periods=12, freq="90min"),
    "strings": np.array([f"é{i}" for i in range(12)]),
    "pandas strings": pd.Index([f"é{i}" for i in range(12)], dtype="string"),
    "bytes": np.array([b"a%d" % i for i in range(12)]),
    "bytes objects": pd.Index([b"\xff%d" % i for i in range(12)]),
    "integer objects": pd.Index([2**60 + i for i in range(12)], dtype=object),
    "nullable": pd.Index(range(12), dtype="Int64"),
    "categories": pd.CategoricalIndex(list("abcdefghijkl")),
}
AS_TEXT = {
    "intervals": pd.interval_range(0, 12),
    "periods": pd.period_range("2020", periods=12, freq="M"),
    "zoned": pd.date_range("2020", periods=12, tz="Europe/Oslo"),
    "dates": pd.Index([datetime.date(2020, 1, 1 + i) for i in range(12)]),
    "mixed": pd.Index([*range(11), "total"]),
    "stacked": pd.MultiIndex.from_product([list("abc"), range(4)], names=["site", "depth"]),
}


@pytest.mark.parametrize("kind", [*KEPT, *AS_TEXT])
def test_the_flags_align_with_the_data(tmp_path, kind):
    index = {**KEPT, **AS_TEXT}[kind]
    coords = xr.Coordinates.from_pandas_multiindex(index, "t") if kind == "stacked" else {"t": index}
    data = xr.Dataset({"a": ("t", np.arange(12.0))}, coords)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ItrimWarning)
        clean(data, tmp_path / "out", drop=True)
    told = [str(one.message) for one in caught if one.category is ItrimWarning]
    flags, copied = (xr.open_zarr(tmp_path / "out", group=group).compute() for group in (None, "data"))
    assert data.a.where(~flags.outlier).count() == 12
    if kind in KEPT:
        assert not told
        assert list(flags.indexes["t"]) == list(copied.indexes["t"]) == list(data.indexes["t"])
    else:
        assert len(told) == 1 and "'t_text'" in told[0]
        assert (
            list(flags.coords["t_text"].values)
            == list(copied.coords["t_text"].values)
            == list(map(str, index))
        )
