import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from itrim_dask import OutlierScreen, load_model
from itrim_dask.errors import InputError

from .support import shop, spoilt


def test_explain_names_the_cell_and_what_it_should_be():
    (table, faults), truth = spoilt(), shop()
    lines = OutlierScreen().fit(table).explain(table)
    assert list(lines) == ["row", "column", "value", "expected", "score"]
    assert len(lines) <= len(faults) + 8
    for row, column in faults.items():
        line = lines.set_index("row").loc[row]
        assert (line.column, line.value) == (column, table.at[row, column])
        assert line.expected == pytest.approx(truth.at[row, column], rel=0.25, abs=2)
        assert 4 < line.score < 100


def test_a_value_that_is_wrong_only_beside_another_is_found():
    table = shop()
    order = np.argsort(table.price.to_numpy())
    table.loc[order[::100], "price"] = table.price.to_numpy()[np.roll(order, 2000)[::100]]
    assert OutlierScreen().fit(table).is_outlier(table)[order[::100]].all()


def test_exact_relations_raise_no_alarm_until_they_break():
    table = shop().assign(log=lambda t: np.log(t.price), square=lambda t: t.area**2, same=7.0, empty=np.nan)
    screen = OutlierScreen().fit(table)
    assert screen.is_outlier(table).mean() <= 0.002
    middle = table.iloc[np.argsort(table.area.to_numpy())[[2000]]]
    assert screen.explain(middle.assign(square=2 * middle.square)).column.tolist() == ["square"]
    assert screen.explain(middle.assign(same=7000.0)).column.tolist() == ["same"]


def test_rows_with_gaps_are_judged_on_the_rest_and_keep_the_rate():
    table, faults = spoilt(8000)
    gaps = np.random.default_rng(1).random(table.shape) < [0.3, 0.1, 0.1, 0.95, 0.3]
    gaps[list(faults)], gaps[10, 0], gaps[5] = False, True, True
    table = table.mask(gaps)
    screen = OutlierScreen().fit(table)
    flagged = screen.is_outlier(table)
    assert flagged[list(faults)].all() and flagged.mean() < 0.0025
    assert np.isnan(screen.outlier_score(table)[5]) and screen.predict(table)[5] == 1
    assert np.isfinite(screen.decision_function(table)).all()


def test_later_row_numbers_and_dates_are_no_outliers():
    table = shop(6000).assign(id=np.arange(6000), day=pd.date_range("2024", periods=6000, freq="h"))
    screen = OutlierScreen().fit(table[:1500].sample(frac=1, random_state=0).assign(id=np.arange(1500)))
    assert screen.is_outlier(table[1500:]).mean() < 0.005
    assert screen.explain(table[:1].assign(id=-9999)).column.tolist() == ["id"]


def test_a_sentinel_that_the_fit_never_saw_is_found():
    table = shop().assign(price=lambda t: 1000 * t.price)[["price"]]
    assert OutlierScreen().fit(table).is_outlier(pd.DataFrame({"price": [-9999.0]})).all()


def test_the_result_does_not_depend_on_chunks_and_is_lazy_on_lazy_input():
    X = spoilt(70_000)[0].to_numpy(dtype=float)
    X[::7, 0] = np.nan
    whole, events = OutlierScreen().fit(X), []
    chunked = OutlierScreen(progress=events.append).fit(lazy := da.from_array(X, chunks=(3001, 2)))
    assert (chunked.n_passes_, events[-1].chunks_done) == (1, events[-1].chunks_total)
    for method in ("outlier_score", "predict", "decision_function"):
        result = getattr(chunked, method)(lazy)
        assert isinstance(result, da.Array)
        np.testing.assert_array_equal(result.compute(), getattr(whole, method)(X))
    pd.testing.assert_frame_equal(chunked.explain(lazy), whole.explain(X))
    np.testing.assert_array_equal(whole.outlier_score(X[13:1000]), whole.outlier_score(X)[13:1000])


def test_text_is_left_alone_and_columns_are_matched_by_name():
    table, faults = spoilt()
    table.insert(1, "town", ["a", "b", "c", "d"] * 1000)
    table["key"] = [f"house {row}" for row in range(4000)]
    screen = OutlierScreen().fit(dd.from_pandas(table, npartitions=3))
    lines = screen.explain(table[table.columns[::-1]]).set_index("row")
    assert lines.column[list(faults)].to_dict() == faults


def test_contamination_sets_the_share_in_a_pipeline():
    X = shop().to_numpy()
    pipeline = make_pipeline(StandardScaler(), OutlierScreen(contamination=0.05))
    assert (pipeline.fit_predict(X) == -1).mean() == pytest.approx(0.05, abs=0.002)
    np.testing.assert_array_equal(pipeline.predict(X) == -1, pipeline.decision_function(X) < 0)
    assert len(pipeline[-1].explain(pipeline[0].transform(X))) == (pipeline.predict(X) == -1).sum()


def test_a_screen_comes_back_bit_for_bit(tmp_path):
    table, _ = spoilt()
    screen = OutlierScreen(0.01).fit(table)
    screen.save(tmp_path / "screen.json")
    for loaded in (load_model(tmp_path / "screen.json"), pickle.loads(pickle.dumps(screen))):
        assert loaded.get_params() == screen.get_params() and loaded.summary() == screen.summary()
        np.testing.assert_array_equal(loaded.outlier_score(table), screen.outlier_score(table))
        pd.testing.assert_frame_equal(loaded.explain(table), screen.explain(table))


@pytest.mark.parametrize(
    ("parameters", "X", "message"),
    [
        ({"contamination": 0.7}, [[1.0]], "contamination"),
        ({"false_alarm_rate": 0}, [[1.0]], "false_alarm_rate"),
        ({"memory": "lots"}, [[1.0]], "memory"),
        ({}, np.full((30, 2), np.nan), "empty"),
        ({"memory": "1MB"}, da.zeros((500, 40_000)), "raise memory"),
    ],
)
def test_bad_input_names_its_cause(parameters, X, message):
    with pytest.raises(InputError, match=message):
        OutlierScreen(**parameters).fit(X)


@parametrize_with_checks([OutlierScreen(contamination=0.1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
