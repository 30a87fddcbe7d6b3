import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from itrim_dask import clean
from itrim_dask._sources import categories
from itrim_dask._sources.opening import as_source
from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import open_table
from itrim_dask.errors import InputError, ItrimWarning

from .reading import blocks, read, rows, whole_table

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
        schema, found = read(table, ["c"], chunk_bytes=chunk_bytes, na_values=["NA"])
        assert schema.levels == {"c": (counts.idxmax(), *expected.columns)}
        assert schema.feature_names == tuple(f"c={level}" for level in expected.columns)
        assert_array_equal(found, expected)


def test_unseen_levels_are_missing_and_reported(write):
    schema = as_source(pd.DataFrame({"c": ["1", "1", "a", "b", "b"]})).schema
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
    assert_array_equal(rows(as_source(frame)), [[1], [NAN]])
    with pytest.raises(InputError, match="one level"):
        as_source(frame[["c"]])


@pytest.mark.parametrize("chunk_bytes", [800, 2**20])
def test_level_limit(chunk_bytes):
    frame = pd.DataFrame({"id": [f"L{row}" for row in range(4001)]})
    assert as_source(frame[:4000]).schema.sample_shape == (3999,)
    with pytest.raises(InputError, match="'id' has more than 4,000 levels"):
        as_source(frame, chunk_bytes=chunk_bytes)


def test_declared_codes_are_the_same_levels_in_every_format(write, tmp_path):
    frame = pd.DataFrame({"store": [7, 123456789012, 7, None, 30], "x": [1, 2, 3, 4, 5]})
    frame.to_parquet(tmp_path / "floats.parquet")
    frame.astype("Int64").to_parquet(tmp_path / "integers.parquet")
    text = write("store,x\n7,1\n123456789012,2\n7,3\nNA,4\n30,5\n")
    for table in (frame, text, *tmp_path.glob("*.parquet")):
        schema, found = read(table, categories=" Store")
        assert schema.feature_names == ("store=123456789012", "store=30", "x")
        assert_array_equal(found, [[0, 0, 1], [1, 0, 2], [0, 0, 3], [NAN, NAN, 4], [0, 1, 5]])


def test_a_saved_model_remembers_its_categories(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"zip": ["01234", "1234", "01234"] * 40, "region": ["EU", "NA", "EU", "EU"] * 30})
    frame["y"] = 5.0 * (frame.zip == "1234") - 3 * (frame.region == "NA") + rng.normal(0, 0.01, 120)
    frame.to_csv(tmp_path / "old.csv", index=False)
    model = tmp_path / "model.json"
    fitted = clean(
        tmp_path / "old.csv", tmp_path / "a.parquet", target="y", categories="zip,region", save=model
    )
    assert fitted["features"] == ["zip=1234", "region=NA"]
    np.testing.assert_allclose(fitted["coef"], [5, -3], atol=0.02)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet")[list(frame)], frame)

    # On their own, these rows look like integers beside an empty column.
    (tmp_path / "new.csv").write_text("zip,region,y,gaps\n1234,NA,2,NA\n1234,NA,9,1\n")
    clean(tmp_path / "new.csv", tmp_path / "b.parquet", model=model)
    found = pd.read_parquet(tmp_path / "b.parquet")[["zip", "region", "outlier"]]
    assert found.to_numpy().tolist() == [["1234", "NA", False], ["1234", "NA", True]]


def test_na_in_a_category_is_never_omitted_in_silence(write):
    path = write("region,x\nEU,1\nNA,2\nEU,3\nNone,4\n,5\nNA,6\n")
    with pytest.warns(ItrimWarning, match="'region' has 'NA' in 2 rows.*--categories.*--na-values"):
        assert_array_equal(read(path, ["region"])[1].ravel(), [0, NAN, 0, 1, NAN, NAN])
    assert read(path, ["region"], categories="region")[0].levels == {"region": ("EU", "NA", "None")}
    assert read(path, categories="region", na_values="NA")[0].levels == {"region": ("EU", "None")}


def test_a_partition_named_na_is_a_level(write, tmp_path):
    write("x\n1\n", "region=EU/a.csv")
    write("x\n2\n", "region=NA/a.csv")
    assert_array_equal(read(tmp_path, ["region"])[1], [[0], [1]])


def test_gaps_among_codes_are_null_in_the_output(write):
    table = whole_table(write("zip\n007\n-\n12\n"), categories="zip")
    assert table["zip"].to_pylist() == ["007", None, "12"]


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("y", "target 'y' must be numbers"),
        ("c", "'c', which is not a feature"),
        ("z", "no column 'z'"),
        ("x,", "names with commas"),
        (3, "names with commas"),
    ],
)
def test_a_category_without_effect_is_refused(write, declared, message):
    with pytest.raises(InputError, match=message):
        read(write("x,c,y\n1,2,3\n"), ["x"], "y", categories=declared)


def test_a_model_accepts_only_its_own_categories():
    frame = pd.DataFrame({"x": [1, 2], "c": [5, 6]})
    schema, expected = read(frame, categories="c")
    assert_array_equal(rows(open_table(frame, ReadOptions(categories="c")).select_like(schema)), expected)
    with pytest.raises(InputError, match="'x' is no category in the model"):
        open_table(frame, ReadOptions(categories="x")).select_like(schema)


@pytest.mark.parametrize("cells", [[True, False, False], ["True", "False", "False"]])
def test_a_category_of_booleans_carries_over_to_csv(write, cells):
    schema, expected = read(pd.DataFrame({"ok": cells}), categories="ok")
    with open_table(write("ok\nTrue\nFalse\nFalse\n"), ReadOptions()) as dataset:
        assert_array_equal(rows(dataset.select_like(schema)), expected)
