"""alpha="auto" against the oracle, which knows the sound rows. benchmarks/auto.py has the exact figures."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, itm, load_model
from itrim_dask.errors import InputError, ItrimWarning

N = 12_000


def least_squares(X, y):
    return np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0]


def vector(model):
    return np.append(model.coef_, model.intercept_)


def spoilt(share, spoil, n=N):
    rng = np.random.default_rng(0)
    X, noise, bad = rng.normal(size=(n, 3)), rng.normal(size=n), rng.permutation(n) < share * n
    return X, X @ [1, 2, 3] + np.where(bad, spoil(noise), noise), bad


@pytest.mark.parametrize(("share", "shift"), [(0, 0), (0.1, 8), (0.3, 8), (0.45, 20), (0.3, 1e300)])
@pytest.mark.parametrize("memory", ["256MB", "40kB"])
def test_shifted_rows_get_no_weight_and_the_others_all(share, shift, memory):
    X, y, bad = spoilt(share, lambda noise: noise + shift)
    model = TrimmedRegression("auto", memory=memory).fit(X, y)
    error = (N - bad.sum()) ** -0.5
    assert np.abs(vector(model) - least_squares(X[~bad], y[~bad])).max() < 0.3 * error
    assert model.stderr_ == pytest.approx(error, rel=0.05)
    assert model.alpha_ == pytest.approx(1 - share, abs=0.005)
    assert model.scale_ == pytest.approx(1, abs=0.03)
    assert model.is_kept(X, y).sum() == model.n_kept_
    assert model.is_outlier(X, y)[bad].all() and model.is_outlier(X, y)[~bad].mean() < 0.003
    assert model.converged_ and model.n_passes_ <= 4


@pytest.mark.parametrize("share", [0.2, 0.6, 0.85])
def test_noisy_rows_give_the_likeliest_fit_under_the_true_law(share):
    X, y, _ = spoilt(share, lambda noise: 10 * noise)

    def surprise(b):
        r = y - X @ b[:3] - b[3]
        return -np.log((1 - share) * stats.norm.pdf(r) + share * stats.norm.pdf(r, scale=10)).sum()

    model = TrimmedRegression("auto").fit(X, y)
    assert np.abs(vector(model) - optimize.minimize(surprise, [1, 2, 3, 0]).x).max() < 0.4 * model.stderr_[0]
    assert model.alpha_ == pytest.approx(1 - share, abs=0.02)


def test_standard_errors_under_students_t_are_those_of_its_information():
    rng = np.random.default_rng(0)
    model = TrimmedRegression("auto").fit(rng.normal(size=(N, 3)), rng.standard_t(3, N))
    assert model.stderr_ == pytest.approx(np.sqrt(1.5 / N), rel=0.05)


def test_a_mean_finds_a_tenth_of_precise_rows():
    sigma = np.where(np.arange(10_000) % 10, 100, 1)
    x = np.random.default_rng(0).normal(5, sigma)
    model = TrimmedMean("auto").fit(x)
    assert model.stderr_[0] == pytest.approx(1.2 / 1000**0.5, rel=0.2)
    assert abs(model.location_[0] - 5) < 3 * model.stderr_[0]
    assert model.alpha_ == pytest.approx(0.1, abs=0.01)
    assert model.is_outlier(x)[sigma > 1].mean() > 0.95 and model.is_outlier(x)[sigma == 1].mean() < 0.01


@pytest.mark.parametrize(
    ("kind", "share", "spread"),
    [(TrimmedCovariance, 0.18, 1), (TrimmedCovariance, 0.18, 0.1), (TrimmedMean, 0.3, 0.1)],
)
def test_a_cluster_among_many_columns(kind, share, spread):
    rng = np.random.default_rng(1)
    X, bad = rng.normal(size=(2000, 50)), np.arange(2000) < share * 2000
    X[bad] = spread * X[bad] + 10 / 50**0.5
    model = kind("auto").fit(X)
    assert model.is_outlier(X)[bad].mean() > 0.98 and model.is_outlier(X)[~bad].mean() < 0.005
    assert np.abs(model.location_ - X[~bad].mean(axis=0)).max() < 0.005
    assert model.stderr_ == pytest.approx((~bad).sum() ** -0.5, rel=0.1)
    if kind is TrimmedCovariance:
        assert np.abs(model.covariance_ - np.cov(X[~bad].T)).max() < 0.01


@pytest.mark.parametrize("draw", ["random", "exponential", "poisson"])
def test_flat_skewed_and_whole_numbers_are_not_cut_into_clusters(draw):
    x = getattr(np.random.default_rng(0), draw)(size=3000) + 0.0
    model = TrimmedMean("auto").fit(x)
    assert model.alpha_ > 0.9 and abs(model.location_[0] - x.mean()) < 0.4 * x.std()


@pytest.mark.parametrize("kind", [TrimmedMean, TrimmedCovariance])
def test_a_handful_of_rows(kind):
    model = kind("auto").fit(values := [10, 10.1, 9.9, 1e4])
    assert model.location_ == pytest.approx([10]) and model.alpha_ == 0.75
    assert model.is_outlier(values).tolist() == [False, False, False, True]


@pytest.mark.parametrize("memory", ["256MB", "20kB"])
def test_an_exact_fit_of_most_rows(memory):
    X, y, bad = spoilt(0.4, np.abs, 2000)
    y[~bad] = X[~bad] @ [1, 2, 3]
    model = TrimmedRegression("auto", memory=memory).fit(X, y)
    assert model.coef_ == pytest.approx([1, 2, 3], abs=1e-12) and model.scale_ == 0
    assert (model.is_kept(X, y) == ~bad).all()


@settings(max_examples=10)
@given(st.integers(1, 400), st.floats(0, 0.4), st.integers(-50, 50), st.integers(0, 1000))
def test_a_far_minority_never_moves_the_mean(n, share, exponent, seed):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    x = rng.normal(size=n) + 1e4 * (np.arange(n) < int(share * n)) * rng.uniform(1, 2, n)
    assert abs(TrimmedMean("auto").fit(x * unit).location_[0] / unit) < 5 / n**0.5


@pytest.mark.parametrize("kind", [TrimmedMean, TrimmedRegression, TrimmedCovariance])
def test_chunks_schedulers_and_an_interruption_change_nothing(kind, tmp_path):
    X, y, bad = spoilt(0.3, lambda noise: 10 * noise, 6000)
    X[bad] *= 5

    def fit(rows, **options):
        model = kind("auto", memory="30kB", **options)
        return model.fit(da.from_array(X, chunks=(rows, 3)), da.from_array(y, chunks=rows))

    def stop(event):
        if event.pass_number == 3:
            raise KeyboardInterrupt

    whole = fit(6000)
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt):
            fit(777, checkpoint=tmp_path / "passes", progress=stop)
        resumed = fit(777, checkpoint=tmp_path / "passes")
    assert (resumed.n_passes_, resumed.n_kept_) == (whole.n_passes_ - 2, whole.n_kept_)
    np.testing.assert_allclose(resumed.outlier_score(X, y), whole.outlier_score(X, y), rtol=1e-6, atol=1e-7)


def test_a_level_that_the_sample_lacks_is_fitted():
    X, y, _ = spoilt(0.1, lambda noise: 10 * noise)
    level = np.where(np.arange(N) % 2000 == 7, 12, np.arange(N) % 12)
    frame = pd.DataFrame({"a": X[:, 0], "level": [f"{one:02}" for one in level]})
    model = TrimmedRegression("auto", memory="30kB").fit(frame, y - X[:, 1:] @ [2, 3] + 50 * level)
    assert model.coef_[1:] == pytest.approx(50 * np.arange(1, 13), abs=2)


@pytest.mark.parametrize("kind", [TrimmedMean, TrimmedRegression, TrimmedCovariance])
def test_saving_and_refitting(kind, tmp_path):
    X, y, _ = spoilt(0.3, lambda noise: noise + 9, 300)
    model = kind("auto", init="classical").fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.summary() == model.summary() and loaded.alpha_ == model.alpha_
    assert (loaded.outlier_score(X, y) == model.outlier_score(X, y)).all()
    model.set_params(alpha=1).fit(X, y)
    assert model.alpha_ == 1 and hasattr(model, "stderr_") == (kind is TrimmedRegression)


def test_what_is_refused_or_warned_of():
    X, y, bad = spoilt(0.3, lambda noise: noise + 50, 1000)
    with pytest.warns(ItrimWarning, match='alpha="auto"'):
        TrimmedRegression().fit(X, y)
    with pytest.raises(InputError, match="need a number"):
        itm(X, "auto")
    with pytest.raises(InputError, match='or "auto"'):
        TrimmedMean("automatic").fit(X)
    with pytest.warns(ItrimWarning, match="fill values"):
        TrimmedRegression("auto").fit(np.where(bad, -999, X[:, 0]), X[:, 1])
