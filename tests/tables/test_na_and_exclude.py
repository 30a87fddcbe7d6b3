import datetime
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import open_table
from itrim_dask.errors import InputError

from .reading import read, rows, whole_table

FRAME = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "depth": [1.5, -999.0, 2.5, 3.5],
        "site": ["a", "b", "unknown", "a"],
        "y": [1, 2, 3, -999],
    }
)


@pytest.fixture(params=["pandas", "dask", "parquet", "csv"])
def source(request, tmp_path):
    if request.param in ("parquet", "csv"):
        path = tmp_path / f"data.{request.param}"
        getattr(FRAME, f"to_{request.param}")(path, index=False)
        return path
    return dd.from_pandas(FRAME, 2) if request.param == "dask" else FRAME


def test_na_values_apply_to_features_levels_and_target(source):
    options = {"na_values": [-999, "unknown"]}
    schema, values = read(source, ["depth", "site"], "y", **options)
    assert schema.levels == {"site": ("a", "b")}
    np.testing.assert_array_equal(values, [[1.5, 0, 1], [np.nan, 1, 2], [2.5, np.nan, 3], [3.5, 0, np.nan]])
    with open_table(source, ReadOptions(**options)) as dataset:
        np.testing.assert_array_equal(rows(dataset.select_like(schema)), values)


@pytest.mark.parametrize(
    ("column", "word"),
    [
        (pa.array([-999.9, 1], pa.float32()), "-999.9"),
        (pa.array([9.97e36, 1], pa.float32()), "9.97e36"),
        (pa.array([9.969209968386869e36, 1], pa.float32()), "9.97e36"),
        (pa.array([float(np.finfo("f4").min), 1]), "-3.4e38"),
        (pa.array(np.array([-999.9, 1], "f2")), "-999.9"),
        (pa.array([Decimal("-999.90"), Decimal(1)]), "-999.9"),
        (pa.array([-999, 1], pa.int16()), "-999.0"),
        (pa.array(["-999.0", "1.0"]), "-999"),
        (pa.array([" gone", "1.0"]), "gone"),
        (pa.array([datetime.datetime(9999, 12, 31), datetime.datetime(1970, 1, 1, 0, 0, 1)]), "9999-12-31"),
    ],
    ids=lambda value: str(getattr(value, "type", value)),
)
def test_a_code_matches_in_any_type_and_is_copied_as_it_is(tmp_path, column, word):
    path = tmp_path / "data.parquet"
    pq.write_table(pa.table({"x": column}), path)
    np.testing.assert_array_equal(read(path, ["x"], na_values=[word])[1], [[np.nan], [1]])
    assert whole_table(path, ["x"], na_values=[word])["x"].to_pylist() == column.to_pylist()


def test_a_code_matches_nothing_else():
    frame = pd.DataFrame(
        {
            "near": [-999.001, 1.0001e20],
            "flag": [False, True],
            "day": pd.to_datetime([0, 1], unit="s"),
            "narrow": np.array([3e38, 1], "f4"),
        }
    )
    values = read(frame, list(frame), na_values=[-999, 0, 1e20, 1e300])[1]
    np.testing.assert_array_equal(values, [[-999.001, 0, 0, np.float32(3e38)], [1.0001e20, 1, 1, 1]])


@pytest.mark.parametrize("dtype", ["category", "float32"])
def test_a_code_is_no_level(dtype):
    frame = pd.DataFrame({"zone": pd.Series([-999, -999, 1, 2], dtype=dtype)})
    schema, values = read(frame, categories=["zone"], na_values=["-999.0"])
    assert schema.levels == {"zone": ("1", "2")}
    np.testing.assert_array_equal(values[:, 0], [np.nan, np.nan, 0, 1])


def test_exclude_narrows_the_default_features(source):
    schema, _ = read(source, None, "y", exclude="ID, site")
    assert schema.columns == ("depth",)
    with pytest.raises(InputError, match=r"no column 'dpeth'.* Did you mean 'depth'\?"):
        read(source, exclude=["dpeth"])
    with pytest.raises(InputError, match="leaves no feature"):
        read(source, None, "y", exclude=["id", "depth"])
    with pytest.raises(InputError, match="--exclude names 'site'"):
        read(source, exclude=["site"], categories=["site"])
    with open_table(source, ReadOptions(exclude=["id"])) as dataset:
        assert rows(dataset.select_like(schema)).shape == (4, 2)
    with (
        open_table(source, ReadOptions(exclude=["depth"])) as dataset,
        pytest.raises(InputError, match="model"),
    ):
        dataset.select_like(schema)


def test_exclude_takes_a_repeated_name_and_a_column_of_some_files(write):
    assert read(write("a,b,a\n1,2,3\n4,5,6\n"), exclude=["a"])[0].columns == ("b",)
    write("a\n1\n2\n", "parts/1.csv")
    folder = write("a,b\n3,4\n5,6\n", "parts/2.csv").parent
    assert read(folder, exclude=["b"])[1].ravel().tolist() == [1, 2, 3, 5]
