import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from itrim_dask import clean
from itrim_dask._stores.output import open_output
from itrim_dask.errors import InputError, ItrimWarning

from .support import FLAGS, REASONS, STREAMING, frame, write_parquet


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.parquet"


def all_flags(out):
    return pd.concat([pd.DataFrame(piece()) for piece in open_output(out).pieces]).set_index("row")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_frames_nullable_integers_come_back_exactly(out, lazy):
    table = frame(200).assign(id=pd.array([None, 2**60 + 1] * 100, dtype="Int64"))
    clean(dd.from_pandas(table, npartitions=2) if lazy else table, out, target="y", features="a,b,c")
    pd.testing.assert_series_equal(pd.read_parquet(out)["id"], table["id"])


def test_every_reader_gets_the_columns_and_flags_in_order(tmp_path, out):
    n = 24_000
    table = frame(n).assign(
        when=pd.date_range("2024", periods=n, freq="s", tz="Europe/Oslo"),
        count=pd.array([None, 2**60] * (n // 2), dtype="Int64"),
        kind=pd.Categorical(["x", "y"] * (n // 2)),
        price=[decimal.Decimal("1.10")] * n,
        tags=[[1, 2]] * n,
    )
    table.to_parquet(tmp_path / "in.parquet", row_group_size=1000)
    model = clean(tmp_path / "in.parquet", out, target="y", features="a,b,c", **STREAMING).model

    written = pd.read_parquet(out)
    assert len(list(out.glob("*.parquet"))) > 10
    assert list(written) == [*table, *FLAGS, *REASONS]
    original = pq.read_table(tmp_path / "in.parquet")
    assert pq.read_table(out, columns=list(table)).equals(original)
    pd.testing.assert_frame_equal(written[list(table)], pd.read_parquet(tmp_path / "in.parquet"))
    np.testing.assert_array_equal(written.outlier, model.is_outlier(table[["a", "b", "c"]], table.y))
    assert pq.read_table(out)["note"].to_pylist() == table.note.tolist()
    assert dd.read_parquet(out).note.compute().tolist() == table.note.tolist()
    pd.testing.assert_frame_equal(all_flags(out).reset_index(drop=True), written[FLAGS])


def test_drop_writes_the_clean_rows_and_keeps_all_flags_aside(table, out):
    summary = clean(table, out, target="y", drop=True, **STREAMING)
    flags = all_flags(out)
    expected = frame()[~(flags.outlier | flags.missing)].reset_index(drop=True)
    assert flags.outlier.sum() == summary.n_outliers == open_output(out).metadata["n_outliers"]
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected)
    assert dd.read_parquet(out).note.compute().tolist() == expected.note.tolist()


def test_columns_named_like_flags_are_not_lost(out):
    table = frame(500).assign(score="high", itrim_score="low")
    with pytest.warns(ItrimWarning, match="itrim_itrim_score"):
        clean(table, out, target="y")
    written = pd.read_parquet(out)
    pd.testing.assert_frame_equal(written[list(table)], table)
    np.testing.assert_array_equal(written.itrim_itrim_score, all_flags(out).score)


def test_overwrite_leaves_no_part_of_the_earlier_output(tmp_path, table, out):
    clean(table, out, target="y", drop=True, **STREAMING)
    clean(write_parquet(tmp_path / "short.parquet", 300), out, target="y", overwrite=True)
    assert sorted(path.name for path in out.iterdir()) == ["_itrim.json", "part-00000.parquet"]


def test_csv_leaves_no_spill(tmp_path, out):
    frame().to_csv(tmp_path / "in.csv", index=False)
    clean(tmp_path / "in.csv", out, target="y", **STREAMING)
    pd.testing.assert_frame_equal(
        pd.read_parquet(out).drop(columns=FLAGS + REASONS), frame(), check_dtype=False
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.parquet"]


def test_arrays_cannot_become_parquet(source, out):
    with pytest.raises(InputError, match="Only a table"):
        clean(source, out, target="y")
