import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itrim_dask.errors import InputError, ItrimWarning

from .reading import read, whole_table

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@pytest.fixture
def dates(write):
    return lambda *cells, name="data.csv": write("day,x\n" + "".join(f'"{cell}",1\n' for cell in cells), name)


def moments(path, **options):
    seconds = read(path, ["day"], **options)[1].ravel()
    return [None if np.isnan(one) else f"{EPOCH + timedelta(seconds=one):%F %T}" for one in seconds]


@pytest.mark.parametrize(
    ("cells", "time"),
    [
        (("01.02.2024", "31.01.2024"), "00:00:00"),
        (("1. 2. 2024", "31. 1. 2024"), "00:00:00"),
        (("2/1/2024", "1/31/2024"), "00:00:00"),
        (("2/1/24", "1/31/24"), "00:00:00"),
        (("1/2/24", "31/1/24"), "00:00:00"),
        (("01-02-2024", "2024-01-31"), None),
        (("1 Feb 2024", "31 January 2024"), "00:00:00"),
        (("01-FEB-24", "31JAN2024"), "00:00:00"),
        (("Feb. 1st, 2024", "Wednesday, January 31, 2024"), "00:00:00"),
        (("2024.2.1", "2024-Jan-31"), "00:00:00"),
        (("2/1/2024 12:05 AM", "1/31/2024 0:05"), "00:05:00"),
        (("2/1/2024 6:30:15 pm", "Wed, 31 Jan 2024 13:00:15 -0530"), None),
        (("1 Feb 2024 6:30:15 pm", "Wed, 31 Jan 2024 13:00:15 -0530"), "18:30:15"),
    ],
)
def test_a_column_settles_its_order_or_is_refused(dates, cells, time):
    path = dates(*cells, "NA")
    assert read(path)[0].columns == ("x",)
    if time is None:
        with pytest.raises(InputError, match=r"Line 2 .*--date-format"):
            moments(path)
    else:
        assert moments(path) == [f"2024-02-01 {time}", f"2024-01-31 {time}", None]
        assert whole_table(path, ["day"])["day"].to_pylist()[:2] == list(cells)


@settings(max_examples=15)
@given(
    st.lists(st.datetimes(datetime(1000, 1, 1)), min_size=1, max_size=8),
    st.sampled_from(["%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %T", "%B %d, %Y %T"]),
)
def test_any_moment_is_read_as_written(dates, written, form):
    written = [*written, datetime(2024, 1, 31)]
    assert moments(dates(*(one.strftime(form) for one in written))) == [f"{one:%F %T}" for one in written]


def test_the_last_row_of_the_last_file_can_settle_the_order(dates, small_batches):
    dates(*["01/02/2024"] * 100, name="parts/1.csv")
    folder = dates(*["01/02/2024"] * 100, "01/13/2024", name="parts/2.csv").parent
    assert set(moments(folder)) == {"2024-01-02 00:00:00", "2024-01-13 00:00:00"}
    dates("13/01/2024", name="parts/3.csv")
    with pytest.raises(InputError, match=r"'(13/01|01/13)/2024'.*not in the form of the others"):
        moments(folder)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("01/02/2024", ["2024-02-01 00:00:00", "2024-01-02 00:00:00"]),
        ("24-01-31", ["2031-01-24 00:00:00", "2024-01-31 00:00:00"]),
        ("1.2.2024 6:30 PM", ["2024-02-01 18:30:00", "2024-01-02 18:30:00"]),
        ("1/2/2024 06:30:00+01:00", ["2024-02-01 05:30:00", "2024-01-02 05:30:00"]),
    ],
)
def test_the_formats_that_the_error_offers_work(dates, cell, expected):
    path = dates(cell, cell)
    with pytest.raises(InputError, match="which number is the day") as error:
        moments(path)
    offered = re.findall(r"'(%[^']*)'", str(error.value))
    assert [moments(path, date_format=form)[0] for form in offered] == expected


def test_a_format_makes_dates_of_numbers_and_words(dates):
    path = dates("20240131", "20240201")
    assert read(path, date_format="%Y%m%d")[0].columns == ("x",)
    assert moments(path, date_format="%Y%m%d") == ["2024-01-31 00:00:00", "2024-02-01 00:00:00"]
    assert moments(dates("Jan 2024", ""), date_format="%b %Y") == ["2024-01-01 00:00:00", None]


def test_a_wrong_format_is_reported(dates):
    with pytest.raises(InputError, match="codes of strptime"):
        moments(dates("01/02/2024"), date_format="dd/mm/yyyy")
    with pytest.warns(ItrimWarning, match="No column"):
        read(dates("01/02/2024"), date_format="%d.%m.%Y")
    with pytest.raises(InputError, match=r"Line 4 .*'01/13/2024'"):
        moments(dates("01/02/2024", "01/03/2024", "01/13/2024"), date_format="%d/%m/%Y")
