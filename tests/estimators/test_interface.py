"""scikit-learn's conventions, and the errors for bad input."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, itm, itsm
from itrim_dask.errors import InputError
from tests import oracle

X, y, beta = oracle.paper_regression(400, 3)

EXCEPTIONS = {
    "check_fit1d": "a 1-D X is one column",
    "check_regressors_train": "it sets alpha=0.01, meaning a penalty; here that keeps 2 rows for 11 unknowns",
}


@pytest.mark.filterwarnings("ignore::itrim_dask.errors.ItrimWarning")
@parametrize_with_checks(
    [TrimmedMean(), TrimmedRegression(), TrimmedCovariance()], expected_failed_checks=lambda _: EXCEPTIONS
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search():
    clean = X @ beta + 0.1 * np.random.default_rng(0).standard_normal(400)
    dirty = clean + 30 * (np.arange(400) % 4 == 0)
    pipeline = make_pipeline(StandardScaler(), TrimmedRegression())
    grid = {"trimmedregression__alpha": [0.7, 1.0]}
    search = GridSearchCV(pipeline, grid, scoring="neg_median_absolute_error", cv=2).fit(X, dirty)
    assert search.best_params_ == {"trimmedregression__alpha": 0.7}
    assert search.best_estimator_.score(X, clean) > 0.98


def test_score_is_r_squared_over_the_valid_rows():
    model = TrimmedRegression().fit(X, y)
    holed = np.where(np.arange(400) < 10, np.nan, y)
    assert model.score(X, holed) == pytest.approx(r2_score(y[10:], model.predict(X[10:])))


def test_feature_names_follow_the_latest_fit():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = TrimmedRegression().fit(frame, y)
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    np.testing.assert_array_equal(model.predict(frame[["c", "a", "b"]]), model.predict(X))
    assert not hasattr(model.fit(X, y), "feature_names_in_")


def test_summary_shows_each_coefficient_with_its_interval():
    model = TrimmedRegression().fit(pd.DataFrame(X, columns=["a", "b", "c"]), y)
    (line,) = re.findall(r"^b .*", model.summary(), re.MULTILINE)
    coef, error, _, _, low, high = map(float, line.split()[1:])
    assert (coef, error) == pytest.approx((model.coef_[1], model.stderr_[1]), rel=1e-5)
    assert (low, high) == pytest.approx((coef - 1.97 * error, coef + 1.97 * error), abs=1e-3)
    for other in (TrimmedMean().fit(X), TrimmedCovariance().fit(X)):
        assert f"{other.location_[2]:.6g}" in other.summary() and "320 kept" in other.summary()


def test_stopping_short_warns_unless_the_rounds_were_asked_for():
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as caught:
        assert not TrimmedMean(init=[9, 9, 9], max_iter=1).fit(X).converged_
    assert caught[0].filename == __file__
    assert not itm(X, rounds=1, init=[9, 9, 9]).converged_


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("alpha", value) for value in (0, 1.5, 80, np.nan, "0.8", True)),
        *(("memory", value) for value in ("lots", "", "MB", 0, -5, None, np.inf)),
        *(("init", value) for value in ("median", None, [1, 2], [1, 2, np.nan], [[1], [2, 3]])),
        ("max_iter", -1),
        ("max_iter", 2.5),
        ("threshold", "fast"),
        ("rank_error", 0),
        ("nan_policy", "propagate"),
        ("random_state", -1),
        ("progress", "yes"),
        ("reweight", "no"),
    ],
)
def test_a_bad_parameter_is_named_before_any_read(name, value):
    source = oracle.Counted(X, 100)
    with pytest.raises(InputError, match=name):
        TrimmedRegression(**{name: value}).fit(source.array, y)
    assert source.passes == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: itm(np.empty((0, 2))), "no valid rows"),
        (lambda: itsm(X, y * np.nan), "no valid rows.*target"),
        (lambda: itsm(X, y[1:]), "400.*399"),
        (lambda: itsm(X, y, alpha=0.005), "keeps 2 .* fewer than the 3 unknowns"),
        (lambda: itsm(np.zeros((2, 5000)), [1, 2]), "5,000 columns.*4,096"),
        (lambda: itsm(X, None), "y is None"),
        (lambda: itm(X, max_iter=3), "rounds"),
        (lambda: itm(X, rounds=-1), "rounds"),
        (lambda: itm(X).is_outlier(X, false_alarm_rate=5), "false_alarm_rate"),
        (lambda: itm(X).is_kept(X[:, :2]), "2 features"),
        (lambda: TrimmedCovariance(init=np.ones((4, 3))).fit(X), "positive definite"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_nan_policy_raise_names_the_first_bad_row_and_column():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    frame.iloc[[390, 217], 1] = np.inf
    with pytest.raises(InputError, match="row 217, column 'b'"):
        TrimmedMean(nan_policy="raise", memory="2kB").fit(frame)


def test_too_little_memory_names_the_least_that_works():
    wide, target, _ = oracle.paper_regression(1500, 60)
    with pytest.raises(InputError, match="least that works") as caught:
        TrimmedRegression(memory="64kB").fit(wide, target)
    (least,) = re.findall(r'memory="(\w+)"', str(caught.value))
    assert TrimmedRegression(memory=least).fit(wide, target).converged_


def test_an_unfitted_model_says_so(tmp_path):
    model = TrimmedRegression()
    for call in (lambda: model.is_outlier(X, y), model.summary, lambda: model.save(tmp_path / "model.json")):
        with pytest.raises(NotFittedError):
            call()


def test_repr_hides_credentials():
    model = TrimmedMean(checkpoint="s3://me:hunter2@bucket/state", storage_options={"secret": "hunter2"})
    assert "bucket" in repr(model) and "hunter2" not in repr(model)
