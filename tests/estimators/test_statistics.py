"""Robustness, calibration and equivariance of the default fits."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, load_model
from itrim_dask._engine.start import search
from itrim_dask.errors import ItrimWarning
from tests import oracle


def leverage_cluster(n, d, seed, rotate=False):
    rng = np.random.default_rng(seed)
    X, beta, bad = rng.standard_normal((n, d)), rng.standard_normal(d) / d**0.5, rng.random(n) < 0.15
    X[bad] *= 0.1
    X[bad, 0] += 10
    y = X @ beta + np.where(bad, 50 + 0.1 * rng.standard_normal(n), rng.standard_normal(n))
    if rotate:
        rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
        X, beta = X @ rotation, beta @ rotation
    return X, y, beta, bad


@pytest.mark.parametrize(
    ("n", "d", "rotate"), [(1_000_000, 20, False), (150_000, 100, False), (20_000, 100, True)]
)
def test_a_bad_leverage_cluster_does_not_capture_the_fit(n, d, rotate):
    X, y, beta, bad = leverage_cluster(n, d, 0, rotate)
    model = TrimmedRegression(memory="32MB").fit(X, y)
    clean = oracle.least_squares(X[~bad], y[~bad])[1:]
    assert np.linalg.norm(model.coef_ - beta) <= 1.5 * np.linalg.norm(clean - beta)
    assert model.is_outlier(X, y)[bad].all()


def test_the_classical_start_is_captured():
    X, y, beta, _ = leverage_cluster(5000, 20, 0)
    assert np.linalg.norm(TrimmedRegression(init="classical").fit(X, y).coef_ - beta) > 3


@pytest.mark.parametrize("options", [{}, {"reweight": False}, {"memory": "64kB"}])
def test_scale_and_false_alarms_under_the_papers_noise(options):
    X, y, _ = oracle.paper_regression(100_000, 5)
    model = TrimmedRegression(**options).fit(X, y)
    assert model.scale_ == pytest.approx(1, abs=0.06)
    assert 0.0002 <= model.is_outlier(X, y)[:80_000].mean() <= 0.002


@pytest.mark.parametrize(
    ("n", "d", "fits", "reweight"), [(100, 5, 250, True), (2000, 20, 60, True), (2000, 20, 60, False)]
)
def test_95_percent_intervals_cover(n, d, fits, reweight, monkeypatch):
    monkeypatch.setattr(search, "WHOLE_BUDGET", 2e6)  # clean data needs no hard search
    rng, covered = np.random.default_rng(0), []
    for _ in range(fits):
        model = TrimmedRegression(reweight=reweight).fit(rng.standard_normal((n, d)), rng.standard_normal(n))
        errors = np.append(model.stderr_, model.intercept_stderr_)
        covered += list(np.abs(np.append(model.coef_, model.intercept_)) <= 1.96 * errors)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_standard_errors_without_an_intercept():
    X, y, _ = oracle.paper_regression(200, 3)
    X += 7
    model = TrimmedRegression(alpha=1, fit_intercept=False).fit(X, y)
    beta, (total,), *_ = np.linalg.lstsq(X, y)
    np.testing.assert_allclose(model.coef_, beta, rtol=1e-10)
    np.testing.assert_allclose(
        model.stderr_, np.sqrt(total / 197 * np.diag(np.linalg.inv(X.T @ X))), rtol=1e-10
    )
    assert (model.intercept_, model.intercept_stderr_) == (0, 0)


@pytest.mark.parametrize("memory", ["64kB", "256MB"])
@pytest.mark.parametrize(
    ("kind", "d"),
    [
        (TrimmedMean, 1),
        (TrimmedMean, 10),
        (TrimmedCovariance, 1),
        (TrimmedCovariance, 6),
        (TrimmedRegression, 3),
    ],
)
def test_false_alarm_rate_means_what_it_says(kind, d, memory):
    rng = np.random.default_rng(d)
    X, y = 3 * rng.standard_normal((100_000, d)) + 9, rng.standard_normal(100_000)
    model = kind(memory=memory).fit(X, y)
    for rate in (0.001, 0.05):
        assert model.is_outlier(X, y, false_alarm_rate=rate).mean() == pytest.approx(
            rate, abs=0.012 * rate**0.5
        )


@pytest.mark.parametrize("memory", ["64kB", "256MB"])
@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_mean_spares_clean_rows_of_correlated_columns(correlation, memory, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal(np.zeros(10), correlation + (1 - correlation) * np.eye(10), 60_000)
    X[:3000] += 8
    model = TrimmedMean(memory=memory).fit(X)
    flagged = model.is_outlier(X)
    assert flagged[:3000].all()
    assert 0.0005 < flagged[3000:].mean() < 0.005
    order = np.argsort(np.linalg.norm(X - model.location_, axis=1))
    assert (np.diff(model.outlier_score(X)[order]) >= 0).all()
    model.save(tmp_path / "model.json")
    np.testing.assert_array_equal(load_model(tmp_path / "model.json").is_outlier(X), flagged)


@pytest.mark.parametrize("d", [1, 10])
def test_the_means_calibration_survives_the_papers_noise(d):
    X = np.random.default_rng(0).standard_normal((100_000, d))
    X[80_000:] *= 10
    assert 0.0002 <= TrimmedMean().fit(X).is_outlier(X)[:80_000].mean() <= 0.002


@pytest.mark.parametrize("memory", ["64kB", "256MB"])
def test_covariance_is_consistent_and_ignores_a_cluster(memory):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((4, 4)) * [1e-3, 1, 50, 1e4]
    Z = rng.standard_normal((60_000, 4))

    def whitened(covariance):
        return np.linalg.solve(root.T, np.linalg.solve(root.T, covariance).T)

    clean = TrimmedCovariance(memory=memory).fit(Z @ root)
    np.testing.assert_allclose(whitened(clean.raw_covariance_), np.eye(4), atol=0.04)
    Z[:9000] = 0.2 * Z[:9000] + [8, 0, 0, 0]
    model = TrimmedCovariance(memory=memory).fit(Z @ root)
    np.testing.assert_allclose(whitened(model.covariance_), np.eye(4), atol=0.03)
    np.testing.assert_allclose(model.location_ @ np.linalg.inv(root), 0, atol=0.02)
    distances = oracle.mahalanobis(Z @ root, model.location_, model.covariance_)
    np.testing.assert_allclose(model.outlier_score(Z @ root) ** 2, distances, rtol=1e-7)


def test_scores_are_residuals_in_sigmas_and_lazy_on_lazy_input():
    X, y, _ = oracle.paper_regression(20_000, 3)
    X[5, 1], y[9] = np.inf, np.nan
    model = TrimmedRegression().fit(X, y)
    source = oracle.Counted(X, 3000)
    lazy = [method(source.array, y) for method in (model.outlier_score, model.is_outlier, model.is_kept)]
    lazy.append(model.predict(source.array))
    assert all(isinstance(each, da.Array) for each in lazy) and source.passes == 0
    score, outlier, kept, predicted = da.compute(*lazy)
    X[5] = np.nan
    np.testing.assert_allclose(predicted, X @ model.coef_ + model.intercept_, atol=1e-12)
    np.testing.assert_allclose(score, np.abs(y - predicted) / model.scale_, atol=1e-12)
    assert not outlier[[5, 9]].any() and not kept[[5, 9]].any() and kept.sum() == model.n_kept_
    assert score[outlier].min() == pytest.approx(stats.norm.isf(0.0005), abs=0.02)


@pytest.mark.parametrize("share", [0.3, 0.4])
@pytest.mark.parametrize("kind", [TrimmedMean, TrimmedRegression, TrimmedCovariance])
def test_more_outliers_than_alpha_trims_is_a_warning(kind, share):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20_000, 2)), rng.standard_normal(20_000)
    (y if kind is TrimmedRegression else X)[: int(share * len(X))] += 100
    with pytest.warns(ItrimWarning, match=f"About {share:.0%} .* Lower alpha"):
        kind(memory="200kB").fit(X, y)
    assert kind(alpha=0.55).fit(X, y).is_outlier(X, y).mean() == pytest.approx(share, abs=0.002)


def test_results_for_filtered_arrays_are_lazy_and_line_up_with_them():
    X, y, _ = oracle.paper_regression(5000, 3)
    X[:700, 0] = -5  # the first block is filtered away whole
    model, source = TrimmedRegression().fit(X[700:], y[700:]), oracle.Counted(X, 700)
    mask = source.array[:, 0] > -1
    some, targets = source.array[mask], da.from_array(y, 700)[mask]
    residuals, clean = targets - model.predict(some), some[~model.is_outlier(some, targets)]
    assert source.passes == 0
    X, y = X[X[:, 0] > -1], y[X[:, 0] > -1]
    np.testing.assert_array_equal(residuals.compute(), y - model.predict(X))
    np.testing.assert_array_equal(clean.compute(), X[~model.is_outlier(X, y)])
    np.testing.assert_array_equal(model.is_kept(some, targets).compute(), model.is_kept(X, y))


def test_the_mean_warns_of_columns_in_different_units():
    X = np.random.default_rng(0).standard_normal((500, 3)) * [1, 5000, 2]
    with pytest.warns(ItrimWarning, match=r"column 1 is .* column 0.*TrimmedCovariance"):
        TrimmedMean().fit(X)


units = st.sampled_from([1e-100, -1e-7, 1.0, -3.0, 1e9, 1e100])


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.lists(units, min_size=4, max_size=4),
    st.sampled_from([0, 1e5]),
    st.sampled_from([300, 6000]),
)
def test_units_and_origins_do_not_matter(seed, scales, shift, n):
    X, y, _, _ = leverage_cluster(n, 3, seed)
    (*a, b), options = np.array(scales), {"memory": "64kB"}
    moved, target = (X + shift) * a, (y - shift) * b

    one, other = TrimmedRegression(**options).fit(X, y), TrimmedRegression(**options).fit(moved, target)
    for name in ("coef_", "raw_coef_"):
        np.testing.assert_allclose(getattr(other, name) * a / b, getattr(one, name), atol=1e-8)
    np.testing.assert_allclose(other.stderr_ * np.abs(np.divide(a, b)), one.stderr_, rtol=1e-7)
    np.testing.assert_allclose(other.outlier_score(moved, target), one.outlier_score(X, y), atol=1e-6)

    one, other = TrimmedCovariance(**options).fit(X), TrimmedCovariance(**options).fit(moved)
    np.testing.assert_allclose(other.location_ / a - shift, one.location_, atol=1e-8)
    np.testing.assert_allclose(other.covariance_ / np.outer(a, a), one.covariance_, atol=1e-8)
    np.testing.assert_array_equal(other.is_kept(moved), one.is_kept(X))


@settings(max_examples=15)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["normal", "uniform", "lognormal", "poisson"]),
    st.sampled_from(["6kB", "64kB"]),
)
def test_the_result_is_a_fixed_point_and_the_objective_never_rises(seed, law, memory):
    values = getattr(np.random.default_rng(seed), law)(size=(8000, 3)).astype(float)
    X, y = values[:, :2], values @ [1, -2, 1]
    models = [kind(memory=memory).fit(X, y) for kind in (TrimmedMean, TrimmedRegression, TrimmedCovariance)]
    for model in models:
        objectives = np.array([entry["objective"] for entry in model.history_])
        assert (np.diff(objectives) <= 1e-12 * np.abs(objectives[1:])).all()
        assert objectives[-1] == pytest.approx(model.objective_) and model.converged_
        assert model.is_kept(X, y).sum() == 6400
    mean, regression, covariance = (model.is_kept(X, y) for model in models)
    np.testing.assert_allclose(models[0].location_, X[mean].mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(
        models[1].raw_coef_, oracle.least_squares(X[regression], y[regression])[1:], atol=1e-10
    )
    np.testing.assert_allclose(models[2].raw_location_, X[covariance].mean(axis=0), atol=1e-10)
