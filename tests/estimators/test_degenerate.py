"""Degenerate data gives the right answer or names the cause."""

import numpy as np
import pandas as pd
import pytest

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, itm, itsm
from itrim_dask.errors import InputError, ItrimWarning
from tests import oracle

N = 12_000
pytestmark = pytest.mark.parametrize("memory", ["64kB", "256MB"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("init", ["robust", "classical"])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    "beta", [[0.3, -1.7, 0.0, 2.1], [0, 0, 0, 0.7], [0, 0, 0, 0]], ids=["plane", "constant", "zero"]
)
@pytest.mark.filterwarnings("ignore:About 90% of the rows have the same y")
def test_an_exact_fit_in_any_unit(rng, memory, init, unit, beta):
    X, bad = rng.standard_normal((N, 3)) + 5, rng.random(N) < 0.1
    y = unit * (X @ beta[:3] + beta[3] + bad * rng.uniform(1e-6, 3, N))
    model = TrimmedRegression(init=init, memory=memory).fit(X, y)
    np.testing.assert_allclose(np.append(model.coef_, model.intercept_) / unit, beta, atol=1e-12)
    np.testing.assert_array_equal(model.is_outlier(X, y), bad)
    assert model.scale_ == model.objective_ == 0 and model.converged_ and model.n_passes_ <= 16
    assert model.is_kept(X, y).sum() == model.n_kept_


def test_tiny_noise_is_not_an_exact_fit(rng, memory):
    X = rng.standard_normal((N, 3))
    model = TrimmedRegression(memory=memory).fit(X, X.sum(axis=1) + 1e-12 * rng.standard_normal(N))
    assert model.scale_ == pytest.approx(1e-12, rel=0.05)


@pytest.mark.parametrize("init", ["robust", "classical"])
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda X: np.full(N, 0.1), "constant column 'extra'"),
        (lambda X: X.a, "column 'extra': duplicate or collinear with column 'a'"),
        (lambda X: 0.1 * X.a - 7 * X.c + 3, "column 'extra': duplicate or collinear with columns 'a', 'c'"),
    ],
)
def test_redundant_columns_are_named_and_change_no_prediction(memory, init, extra, message):
    values, y, _ = oracle.paper_regression(N, 3)
    X = pd.DataFrame(values, columns=list("abc"))
    wider = X.assign(extra=extra)
    with pytest.warns(ItrimWarning, match=message):
        model = TrimmedRegression(init=init, memory=memory).fit(wider, y)
    plain = TrimmedRegression(init=init, memory=memory).fit(X, y)
    np.testing.assert_allclose(model.predict(wider), plain.predict(X), atol=5e-3)
    assert model.coef_[3] == 0 and np.isnan(model.stderr_[3]) and np.isfinite(model.stderr_[:3]).all()


@pytest.mark.parametrize("rare_is_baseline", [False, True])
@pytest.mark.parametrize("members", [1, 12, 600])
def test_a_rare_category_keeps_its_coefficient(rng, memory, members, rare_is_baseline):
    level = rng.integers(1, 5, N)
    rare = rng.choice(N, members, replace=False)
    level[rare] = 0
    x = rng.standard_normal(N)
    truth = x + np.array([40, 0, 3, -3, 6])[level]
    y = truth + rng.standard_normal(N)
    bad = (rng.random(N) < 0.1) & (level > 0)
    x[bad], y[bad] = x[bad] + 10, y[bad] + 60
    y[rare[: members // 4]] += 200
    X = np.column_stack([x, np.delete(np.eye(5)[level], 0 if rare_is_baseline else 1, axis=1)])
    model = TrimmedRegression(memory=memory).fit(X, y)
    assert np.abs(model.predict(X) - truth)[~bad].max() < (3 if members == 1 else 1)


@pytest.mark.parametrize("seed", range(3))
def test_rare_categories_with_slopes_of_their_own(memory, seed):
    rng = np.random.default_rng(seed)
    x, level = rng.standard_normal(N), rng.permutation(np.repeat(np.arange(5), [N - 120, 30, 30, 30, 30]))
    indicators = np.eye(5)[level][:, 1:]
    X, beta = (
        np.column_stack([x, indicators, indicators * x[:, None]]),
        [2, 50, -70, 60, 100, 20, -30, 40, 25],
    )
    y = X @ beta + rng.standard_normal(N) + 300 * (rng.random(N) < 0.1)
    np.testing.assert_allclose(TrimmedRegression(memory=memory).fit(X, y).coef_, beta, atol=1)


@pytest.mark.parametrize("coding", ["rare baseline", "sum to zero", "all levels"])
def test_many_rare_levels_in_any_coding(rng, memory, coding):
    level = rng.permutation(np.repeat(np.arange(9), [8, 3, 2, 20, 60, 300, 1500, 4000, 9000]))
    full, truth = np.eye(9)[level], 100 * rng.standard_normal(9)[level]
    X = {"rare baseline": full[:, 1:], "sum to zero": full[:, 1:] - full[:, :1], "all levels": full}[coding]
    model = TrimmedRegression(memory=memory, fit_intercept=coding != "all levels")
    assert np.abs(model.fit(X, truth + rng.standard_normal(len(X))).predict(X) - truth).max() < 3


def test_a_full_set_of_indicators_beside_the_intercept_is_named(rng, memory):
    level = rng.permutation(np.repeat(np.arange(7), [9000, 4000, 300, 20, 3, 2, 1]))
    with pytest.warns(ItrimWarning, match="column 6: duplicate or collinear"):
        model = TrimmedRegression(memory=memory).fit(
            np.eye(7)[level], level + rng.standard_normal(len(level))
        )
    assert np.isnan(model.stderr_).sum() == 1 and np.nanmax(model.stderr_) < 3


def test_nearly_collinear_columns_are_told_apart(rng, memory):
    start, duration = 1.7e9 + rng.uniform(0, 3e8, N), rng.normal(100, 20, N)
    X, y = np.column_stack([start, start + duration]), 0.5 * duration + rng.standard_normal(N)
    with pytest.warns(ItrimWarning, match="Nearly collinear.*column 1"):
        model = TrimmedRegression(memory=memory).fit(X, y)
        shape = TrimmedCovariance(memory=memory).fit(X)
    np.testing.assert_allclose(model.coef_, [-0.5, 0.5], atol=0.003)
    assert model.scale_ == pytest.approx(1, abs=0.03)
    plain = TrimmedCovariance(memory=memory).fit(np.column_stack([start, duration]))
    assert shape.objective_ == pytest.approx(plain.objective_, abs=0.01)


@pytest.mark.filterwarnings("ignore:Nearly collinear")
def test_a_quartic_in_the_calendar_year(rng, memory):
    year = rng.uniform(1990, 2020, N)
    truth = ((year - 2005) / 7) ** 4
    X = year[:, None] ** [1, 2, 3, 4]
    model = TrimmedRegression(memory=memory).fit(X, truth + rng.standard_normal(N))
    assert np.abs(model.predict(X) - truth).max() < 0.2


@pytest.mark.parametrize("alpha", [0.01, 0.9999])
def test_an_extreme_alpha(rng, memory, alpha):
    X, y = rng.standard_normal((N, 2)), rng.standard_normal(N)
    for kind in (TrimmedMean, TrimmedRegression, TrimmedCovariance):
        model = kind(alpha, memory=memory).fit(X, y)
        assert model.is_kept(X, y).sum() == oracle.kept_count(alpha, N)


def test_many_indicator_columns(rng, memory):
    level = np.minimum(rng.geometric(0.2, 600), 14) - 1
    X, effects = np.eye(14)[level][:, 1:], 30 * rng.standard_normal(14)
    y = effects[level] + rng.standard_normal(600) + 25 * (np.arange(600) % 10 == 0)
    assert np.abs(TrimmedRegression(memory=memory).fit(X, y).predict(X) - effects[level]).max() < 2


def test_a_category_that_the_papers_rounds_trim_whole_is_named(memory):
    X, y, _ = oracle.paper_regression(N, 2)
    X = np.column_stack([X, np.arange(N) < 2])
    y[:2] += [100, 300]
    with pytest.warns(ItrimWarning, match="column 2: constant.*rare category"):
        assert itsm(X, y, memory=memory).coef_[2] == pytest.approx(200, abs=3)


@pytest.mark.parametrize("size", [1e20, 1e200, np.finfo(float).max])
@pytest.mark.parametrize("where", ["y", "one column", "all columns"])
def test_huge_outliers_are_trimmed(rng, memory, size, where):
    X, bad = rng.standard_normal((N, 3)), rng.random(N) < 0.1
    y = X @ [1, 2, 3] + rng.standard_normal(N)
    values = {"y": y[:, None], "one column": X[:, :1], "all columns": X}[where]
    values[bad] = size * rng.choice([-1, 1], values[bad].shape)
    model = TrimmedRegression(memory=memory).fit(X, y)
    np.testing.assert_allclose(model.coef_, [1, 2, 3], atol=0.05)
    assert model.is_outlier(X, y)[bad].all() and model.n_missing_ == 0
    for kind in (TrimmedMean, TrimmedCovariance) if where != "y" else ():
        model = kind(memory=memory).fit(X)
        np.testing.assert_allclose(model.location_, 0, atol=0.1)
        assert model.is_outlier(X)[bad].all()


def test_the_classical_start_survives_large_outliers_and_names_an_overflow(memory):
    X, y, beta = oracle.paper_regression(N, 3)
    y[::100] = 1e100
    np.testing.assert_allclose(itsm(X, y, rounds=100, memory=memory).coef_, beta, atol=0.2)
    y[::100] = 1e200
    for fit in (lambda: itsm(X, y, memory=memory), lambda: itm(y, memory=memory)):
        with pytest.raises(InputError, match=r"overflow.*robust"):
            fit()


def test_more_overflowing_rows_than_alpha_trims(rng, memory):
    x = rng.standard_normal(N) * np.where(np.arange(N) % 3, 1, 1e200)
    with pytest.raises(InputError, match="overflow"):
        TrimmedMean(memory=memory).fit(x)


@pytest.mark.parametrize(("unit", "word"), [(1e-200, "underflow"), (1e200, "overflow")])
def test_units_beyond_floating_point_are_named(memory, unit, word):
    X, y, _ = oracle.paper_regression(N, 2)
    with pytest.raises(InputError, match=f"column 1 .*{word}"):
        TrimmedRegression(memory=memory).fit(X * [1, unit], y)


@pytest.mark.parametrize("noise", [0.42, 0.6, 2])
def test_rounded_data_keeps_a_scale(rng, memory, noise):
    X = rng.integers(0, 4, (N, 2))
    y = X @ [2, -1] + np.round(noise * rng.standard_normal(N))
    model = TrimmedRegression(memory=memory).fit(X, y)
    np.testing.assert_allclose(model.coef_, [2, -1], atol=0.06)
    assert model.scale_ == pytest.approx(np.std(y - X @ [2, -1]), rel=0.2)
    assert model.is_outlier(X, y).mean() < 0.02 and model.is_kept(X, y).sum() == model.n_kept_


def test_a_singular_covariance_is_named_and_still_judges_rows(rng, memory):
    X = rng.standard_normal((N, 4))
    X[:, 1], X[:, 3] = 0.1, X[:, 0] - 2 * X[:, 2]
    X[:500, 3] += 0.01
    X[500:600, 0] += 50
    X[500:600, 3] += 50
    with pytest.warns(ItrimWarning, match="singular.*columns 1, 3"):
        model = TrimmedCovariance(memory=memory).fit(X)
    np.testing.assert_allclose(model.covariance_, np.cov(X[600:].T), atol=0.15)
    flagged = model.is_outlier(X)
    assert flagged[:600].all() and flagged[600:].mean() < 0.003


def test_the_objective_falls_when_the_covariance_turns_singular(rng, memory):
    X = np.column_stack([rng.standard_normal(N), rng.random(N) < 0.17])
    with pytest.warns(ItrimWarning, match="singular"):
        model = TrimmedCovariance(init=[0, 0.4], memory=memory).fit(X)
    assert (np.diff([entry["objective"] for entry in model.history_]) <= 1e-9).all()
    assert model.objective_ < -700


@pytest.mark.filterwarnings("ignore::itrim_dask.errors.ItrimWarning")
def test_shares_that_sum_to_one_but_for_their_rounding(rng, memory):
    model = TrimmedCovariance(memory=memory).fit(rng.dirichlet([1, 1, 1], N).round(6))
    assert model.converged_ and (np.diff([entry["objective"] for entry in model.history_]) < 1e-6).all()


def test_a_nearly_singular_covariance_is_not_singular(rng, memory):
    X = np.column_stack([rng.standard_normal(N), rng.standard_normal(N) * (rng.random(N) < 0.21)])
    model = TrimmedCovariance(memory=memory).fit(X)
    assert np.linalg.det(model.covariance_) > 0 and model.is_kept(X).sum() == model.n_kept_


def test_the_covariance_of_equal_rows(memory):
    X = np.full((N, 2), 0.3)
    X[::10, 0] = 1
    with pytest.warns(ItrimWarning, match="singular"):
        model = TrimmedCovariance(memory=memory).fit(X)
    assert (model.location_ == 0.3).all() and not model.covariance_.any()
    np.testing.assert_array_equal(model.is_outlier(X), X[:, 0] == 1)


def test_the_fewest_rows(memory):
    assert TrimmedMean(memory=memory).fit([4.0]).location_ == [4]
    assert TrimmedRegression(memory=memory).fit([1, 2], [3, 5]).coef_ == pytest.approx([2])
    assert TrimmedCovariance(memory=memory).fit([1, 3]).covariance_ == pytest.approx(1)
