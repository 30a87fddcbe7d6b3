"""Passes are counted at the source."""

import dask.array as da
import numpy as np
import pytest
from dask.sizeof import sizeof

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, itsm
from itrim_dask._engine.band.collecting import BandPass
from itrim_dask._engine.passes import budget, running
from itrim_dask.errors import SourceChangedError
from tests import oracle


@pytest.fixture(scope="module")
def large():
    return oracle.paper_regression(2_000_000, 20)


def counted_fit(fit, X, y):
    source = oracle.Counted(X, 100_000)
    model = fit(source.array, y)
    assert model.n_passes_ == source.passes
    return model


def assert_fixed_point(model, X, y):
    losses = (y - X @ model.raw_coef_ - model.raw_intercept_) ** 2
    kept = losses <= np.partition(losses, model.n_kept_ - 1)[model.n_kept_ - 1]
    residuals = np.where(kept, y - X @ model.raw_coef_ - model.raw_intercept_, 0)
    # One row on the wrong side would leave about 1 here.
    assert np.abs(residuals @ X).max() < 1e-6
    assert model.objective_ == pytest.approx(residuals @ residuals, rel=1e-10)


def test_itsm_under_the_papers_noise(large):
    X, y, _ = large
    model = counted_fit(lambda X, y: itsm(X, y, memory="32MB"), X, y)
    assert model.n_passes_ <= 4 and model.converged_
    assert_fixed_point(model, X, y)


def test_itsm_with_shifted_targets(large):
    X, _, beta = large
    rng = np.random.default_rng(1)
    X = oracle.with_ones(X[:, 1:])
    y = X @ beta + rng.standard_normal(len(X)) + 10 * (rng.random(len(X)) < 0.15)
    model = counted_fit(lambda X, y: itsm(X, y, memory="32MB"), X, y)
    assert model.n_passes_ <= 12 and model.converged_
    assert_fixed_point(model, X, y)


@pytest.mark.parametrize(("memory", "most"), [("64MB", 4), ("2MB", 8)])
def test_the_default_regression(large, memory, most):
    X, y, _ = large
    model = counted_fit(TrimmedRegression(memory=memory).fit, X, y)
    assert model.n_passes_ <= most
    assert_fixed_point(model, X, y)
    assert model.scale_ == pytest.approx(1, abs=0.1)
    assert 0.0002 <= model.is_outlier(X, y)[:1_600_000].mean() <= 0.002


@pytest.mark.parametrize(("kind", "most"), [(TrimmedMean, 3), (TrimmedCovariance, 4)])
def test_the_default_mean_and_covariance(large, kind, most):
    assert counted_fit(kind(memory="16MB").fit, large[0][:500_000, :8], None).n_passes_ <= most


def test_data_that_fits_memory_is_read_once(large):
    assert counted_fit(TrimmedRegression().fit, large[0][:300_000], large[1][:300_000]).n_passes_ == 1


def test_a_sample_emptied_by_missing_rows_is_drawn_again():
    X, y, _ = oracle.paper_regression(200_000, 3)
    y[np.arange(len(y)) % 1000 > 0] = np.nan
    model = counted_fit(TrimmedRegression(memory="64kB").fit, X, y)
    assert (model.n_samples_, model.n_passes_) == (200, 2)
    np.testing.assert_allclose(model.coef_, TrimmedRegression().fit(X[::1000], y[::1000]).coef_)


def test_data_that_differs_between_passes_is_an_error():
    source = oracle.Counted(np.random.default_rng(0).standard_normal((20_000, 2)), 2000)

    def change(event):
        if event.pass_number == 2 and event.chunks_done == 0:
            source.values[12_345, 1] += 1e-9

    with pytest.raises(SourceChangedError, match="changed between passes"):
        TrimmedMean(memory="64kB", progress=change).fit(source.array)


@pytest.mark.parametrize("seed", range(4))
def test_the_objective_falls_when_only_the_sample_is_singular(seed):
    """Just too few rows share a value for the kept ones to lie on a line."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_normal(10_000), rng.permutation(10_000) < 2030])
    model = TrimmedCovariance(memory="3kB").fit(X)
    assert (np.diff([entry["objective"] for entry in model.history_]) <= 1e-9).all()
    kept = np.cov(X[model.is_kept(X)].T, bias=True)
    assert model.objective_ == pytest.approx(np.linalg.slogdet(kept)[1])


def test_bands_of_very_wide_rows_share_the_budget_and_tell_their_size(monkeypatch):
    X, memory, sizes = np.random.default_rng(0).standard_normal((600, 2000)), 1_600_000, []
    X[::7] *= 1.05
    merge = running._merge_checked

    def measured(request, parts):
        merged = merge(request, parts)
        if isinstance(request, BandPass):
            sizes.append(sizeof(merged))
        return merged

    monkeypatch.setattr(running, "_merge_checked", measured)
    monkeypatch.setattr(budget, "HEAVY_BYTES", 0)
    model = TrimmedMean(memory=memory).fit(da.from_array(X, (20, 2000)))
    assert memory / 8 < max(sizes) < memory / 3
    kept = np.argsort(((X - model.location_) ** 2).sum(axis=1))[:480]
    np.testing.assert_allclose(model.location_, X[kept].mean(axis=0), atol=1e-12)
