from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from itrim_dask._engine.passes.survey import sampled_rows
from itrim_dask._kernels import calibration
from itrim_dask._kernels.block import WORD, Block
from itrim_dask._kernels.checksum import block_checksum
from itrim_dask._kernels.linalg import factorise
from itrim_dask._kernels.moments import add
from itrim_dask._kernels.rows import kept_count, numbered
from itrim_dask._kernels.sketch import BINS, merge_sketches, sketch_of
from itrim_dask._losses.covariance import CovarianceLoss
from itrim_dask._losses.mean import MeanLoss
from itrim_dask._losses.regression import RegressionLoss

seeds = st.integers(0, 2**32)


def all_losses(d):
    return [MeanLoss(d), RegressionLoss(d, True), CovarianceLoss(d)]


@given(seeds, st.sampled_from([1, 50, 60_000]), st.sampled_from([0.0, 1.0, 100.0]), st.booleans())
def test_sketch_brackets_every_rank_and_merges_the_same_in_any_order(seed, n, spread, rounded):
    rng = np.random.default_rng(seed)
    losses = np.exp(spread * rng.standard_normal(n))
    keys = (np.round(losses) if rounded else losses).view(np.int64)
    whole = sketch_of(keys)
    parts = [sketch_of(part) for part in np.split(keys, np.sort(rng.integers(0, n, 5)))]
    for merged in (merge_sketches(parts), reduce(lambda a, b: merge_sketches([b, a]), parts)):
        for name in ("first", "last", "count"):
            np.testing.assert_array_equal(getattr(merged, name), getattr(whole, name))
    assert len(whole.count) <= BINS
    ordered = np.sort(keys)
    for rank in rng.integers(1, n + 1, 20):
        index, before = whole.find(rank)
        assert whole.first[index] <= ordered[rank - 1] <= whole.last[index]
        assert before == np.searchsorted(ordered, whole.first[index])


@pytest.mark.parametrize("d", [1, 3, 20, 67])
def test_a_rows_loss_does_not_depend_on_its_place(d):
    rng = np.random.default_rng(d)
    x, y = rng.standard_normal((1003, d)), rng.standard_normal(1003)
    for loss in all_losses(d):
        estimate = loss.fit(numbered(0, x, y))
        whole = estimate.losses(x, y)
        for start, stop in [(0, 1), (1, 4), (5, 200), (7, 1003), (1002, 1003)]:
            part = estimate.losses(x[start:stop].copy(), y[start:stop].copy())
            np.testing.assert_array_equal(part, whole[start:stop])


@given(seeds, st.integers(1, 6), st.booleans())
def test_drift_bounds_how_far_any_distance_moves(seed, d, correlated):
    rng = np.random.default_rng(seed)
    mix = rng.standard_normal((d, d)) if correlated else np.diag(10.0 ** rng.integers(-3, 4, d))
    x, y = rng.standard_t(2, (400, d)) @ mix + 100, rng.standard_normal(400)
    rows = numbered(0, x, y)
    for loss in all_losses(d):
        some, others = rows.take(np.arange(100)), rows.take(np.arange(50, 200))
        anchor, estimate = loss.fit(some), loss.fit(others)
        leverage = loss.leverage(some, loss.frame(some, anchor), np.ptp(x, axis=0))
        shrink, stretch, shift = loss.drift(anchor, estimate, leverage)
        before, after = np.sqrt(anchor.losses(x, y)), np.sqrt(estimate.losses(x, y))
        room = shift * (1 if leverage is None else leverage.of(x)) + 1e-7 * (1 + after)
        assert np.isfinite(shift)
        assert (after <= stretch * before + room).all() and (after >= shrink * before - room).all()


@given(seeds)
def test_moments_about_different_centres_add_without_losing_digits(seed):
    x = np.sort(np.random.default_rng(seed).standard_normal((300, 2)), axis=0) + 1e9
    loss = CovarianceLoss(2)
    pieces = [numbered(0, part, None) for part in np.split(x, [1, 40, 200])]
    moments = add([loss.moments(rows, loss.frame(rows)) for rows in pieces])
    np.testing.assert_allclose(moments.scatter(), 300 * np.cov((x - 1e9).T, bias=True), rtol=1e-12)


def test_factorise_drops_the_later_of_collinear_columns():
    a, b, c = np.random.default_rng(0).standard_normal((3, 50))
    x = np.column_stack([a, 0 * a, b, 1e-9 * (a - 2 * b), c])
    scatter = x.T @ x
    factor = factorise(scatter, 1e-13 * np.diag(scatter))
    assert factor.dependent.tolist() == [1, 3]
    np.testing.assert_allclose(x @ factor.null, 0, atol=1e-20)
    np.testing.assert_allclose(factor.solve(x.T @ (a + c)), [1, 0, 0, 0, 1], atol=1e-12)


@given(st.integers(1, 10**12), st.data())
def test_alpha_of_h_over_n_keeps_h(n, data):
    h = data.draw(st.integers(1, n))
    assert kept_count(h / n, n) == h


@pytest.mark.parametrize(
    ("alpha", "n", "h"),
    [
        (0.07, 100, 7),
        (0.8, 327_346, 261_877),
        (np.float32(0.8), 10, 8),
        (np.float32(0.8), 10_000_001, 8_000_001),
        (Fraction(1, 3), 9, 3),
        (1e-9, 5, 1),
    ],
)
def test_kept_count(alpha, n, h):
    assert kept_count(alpha, n) == h


@given(seeds, st.floats(1.0, 300.0))
def test_the_sample_is_one_row_a_stratum_under_any_chunking(seed, spacing):
    whole = sampled_rows(0, 5000, spacing, seed)
    edges = [0, *np.sort(np.random.default_rng(seed).integers(0, 5000, 9)), 5000]
    parts = [sampled_rows(edges[i], edges[i + 1], spacing, seed) for i in range(10)]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    assert abs(len(whole) - 5000 / spacing) <= 1.5 and (np.diff(whole) > 0).all()


def test_checksum_ignores_chunking_but_sees_values_signs_and_order():
    x = np.random.default_rng(0).standard_normal((100, 4))
    checksum = block_checksum(Block(x), 0)
    assert (block_checksum(Block(x[:33]), 0) + block_checksum(Block(x[33:]), 33)) % WORD == checksum
    nudged = x.copy()
    nudged[50, 2] = np.nextafter(nudged[50, 2], 9)
    for changed in (nudged, x * [1, 1, -1, 1], x[::-1]):
        assert block_checksum(Block(changed), 0) != checksum


@pytest.mark.parametrize("dimensions", [1, 4])
def test_calibration_agrees_with_scipy(dimensions):
    cut = stats.chi2.ppf(0.8, dimensions)
    inside = stats.chi2.expect(lambda value: value, (dimensions,), ub=cut, conditional=True)
    assert calibration.trimmed_consistency(dimensions, 0.8) == pytest.approx(dimensions / inside)
    rest = 30 - dimensions + 1
    hotelling = 30 * dimensions / rest * stats.f.isf(0.001, dimensions, rest)
    assert calibration.distance_quantile(dimensions, 30, 0.001) == pytest.approx(hotelling)
    huge = calibration.distance_quantile(dimensions, 1e12, 1e-9)
    assert huge == pytest.approx(stats.chi2.isf(1e-9, dimensions), rel=1e-4)
