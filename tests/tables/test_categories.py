import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import categories, open_table
from itrim_dask._sources.tables.frames import frame_source
from itrim_dask.errors import InputError, ItrimWarning

from .reading import blocks, read, rows

NAN = np.nan


@settings(max_examples=12)
@given(st.lists(st.sampled_from(["a", "B", "c d", "None", "é", None]), max_size=20), st.integers(64, 400))
def test_every_format_matches_pandas_indicators(tmp_path, cells, chunk_bytes):
    frame = pd.DataFrame({"x": 1.5, "c": ["a", "B", *cells]})
    counts = frame.c.value_counts().sort_index()
    expected = pd.get_dummies(frame.c, dtype=float).drop(columns=counts.idxmax())
    expected[frame.c.isna()] = NAN
    declared = frame.astype({"c": pd.CategoricalDtype(["unused", *counts.index[::-1]])})
    frame.to_csv(tmp_path / "a.csv", na_rep="NA")
    declared.to_parquet(tmp_path / "a.parquet", row_group_size=4)
    for table in (frame, declared, tmp_path / "a.csv", tmp_path / "a.parquet"):
        schema, found = read(table, ["c"], chunk_bytes=chunk_bytes)
        assert schema.levels == {"c": (counts.idxmax(), *expected.columns)}
        assert schema.feature_names == tuple(f"c={level}" for level in expected.columns)
        assert_array_equal(found, expected)


def test_unseen_levels_are_missing_and_reported(write):
    schema = frame_source(pd.DataFrame({"c": ["1", "1", "a", "b", "b"]})).schema
    with open_table(write("C,x\n1,0\n2,0\n,0\n2,0\n"), ReadOptions()) as dataset:
        source = dataset.select_like(schema, chunk_bytes=16)
        assert source.setup_passes == 0
        assert_array_equal(rows(source), [[0, 0], [NAN, NAN], [NAN, NAN], [NAN, NAN]])
        unseen = categories.merge_unseen([block.unseen for block in blocks(source)])
    assert unseen == {"c": {"2": 2}}
    with pytest.warns(ItrimWarning, match=r"'c' has levels unseen at fit time: '2' \(2 rows\)"):
        categories.warn_unseen(unseen)


def test_report_of_unseen_levels_is_capped_but_counts_every_row():
    values = np.array([f"L{row % 50:02}" for row in range(200)])
    parts = [categories.write_indicators(part, ("a",), np.empty((40, 0)))[1] for part in np.split(values, 5)]
    merged = categories.merge_unseen([{"c": part} for part in parts])["c"]
    assert merged == {**{f"L{level:02}": 4 for level in range(20)}, categories.OTHER_LEVELS: 120}


def test_single_level_adds_no_column_but_still_marks_rows():
    frame = pd.DataFrame({"x": [1, 2], "c": ["a", None]})
    assert_array_equal(rows(frame_source(frame)), [[1], [NAN]])
    with pytest.raises(InputError, match="one level"):
        frame_source(frame[["c"]])


@pytest.mark.parametrize("chunk_bytes", [800, 2**20])
def test_level_limit(chunk_bytes):
    frame = pd.DataFrame({"id": [f"L{row}" for row in range(1001)]})
    assert frame_source(frame[:1000]).schema.sample_shape == (999,)
    with pytest.raises(InputError, match="'id' has more than 1,000 levels"):
        frame_source(frame, chunk_bytes=chunk_bytes)
