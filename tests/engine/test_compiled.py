"""The compiled loops against their NumPy twins, and how they are loaded."""

import subprocess
import sys
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression
from itrim_dask._engine.band.collecting import BandRows, _edges
from itrim_dask._engine.band.window import Window
from itrim_dask._engine.start.subsets import smallest
from itrim_dask._kernels import compiled
from itrim_dask._kernels.checksum import tile_checksum
from itrim_dask._kernels.compiled import compiled_if
from itrim_dask._kernels.linalg import column_range, minus
from itrim_dask._kernels.rows import SortKey, fingerprint, numbered
from itrim_dask._kernels.sketch import sketch_of
from itrim_dask._losses.base import Leverage
from itrim_dask._losses.covariance import CovarianceLoss
from itrim_dask._losses.regression import RegressionLoss
from itrim_dask.errors import ItrimWarning
from tests import oracle
from tests.engine.test_codes import shops

seeds, quick = st.integers(0, 2**32), settings(max_examples=40, deadline=None)


def twins(function):
    with np.errstate(all="ignore"):
        with compiled_if(True):
            assert compiled.loops() is not None
            ours = function()
        return ours, function()


@quick
@given(seeds, st.integers(1, 700), st.integers(1, 40))
def test_checksum_fingerprint_and_ranges_are_the_same_to_the_bit(seed, n, d):
    rng = np.random.default_rng(seed)
    x, numbers = rng.standard_normal((n, d)), rng.integers(2**50, size=n)
    x[rng.integers(n, size=3), rng.integers(d, size=3)] = np.nan, np.inf, -0.0
    y = x[:, 0].copy() if seed % 2 else None
    assert len(set(twins(lambda: (tile_checksum(seed, x, y), fingerprint(numbers))))) == 1
    for found in twins(lambda: column_range(x)):
        assert_array_equal(found, [x.min(axis=0), x.max(axis=0)])
    with np.errstate(invalid="ignore"):
        assert_array_equal(minus(x, x[-1]), x - x[-1])


@quick
@given(seeds, st.sampled_from([0.0, 1.0, 2.5]), st.sampled_from([-1e15, 0.0, 0.1, np.inf]), st.booleans())
def test_rows_get_the_same_places_in_a_band(seed, guess, margin, open_ended):
    rng = np.random.default_rng(seed)
    rows = numbered(seed, np.zeros((300, 1)), None)
    losses = np.round(rng.exponential(2, 300), seed % 3)
    losses[:3], leverages = np.inf, np.append([np.nan, np.inf], 1 + rng.random(298))
    window = Window(SortKey(guess, seed + 150), 0.9 * guess, np.inf if open_ended else guess, None, seed % 2)

    def place():
        found = window.place(losses, leverages if seed % 5 else None, rows.number, margin)
        return found, _edges(BandRows(rows, losses, *found[:2]), *found[2:])

    ours, theirs = twins(place)
    assert_array_equal(ours[0], theirs[0])
    assert ours[1] == theirs[1]


@quick
@given(seeds, st.integers(1, 300), st.integers(0, 3))
def test_the_smallest_losses_are_the_same_with_ties_and_negative_ones(seed, n, digits):
    rng = np.random.default_rng(seed)
    losses, count = np.round(rng.normal(seed % 3, size=(4, n)), digits), rng.integers(1, n + 1)
    losses[0, 0], losses[1, : n // 2], losses[2, 0] = np.inf, np.inf, -np.nan
    ours, theirs = twins(lambda: smallest(losses, count))
    assert_array_equal(ours[0], theirs[0])
    assert_allclose(ours[1], theirs[1], atol=1e-12)


@quick
@given(seeds, st.integers(1, 45), st.integers(1, 9))
def test_a_batch_sums_each_subset_although_most_hold_a_huge_row(seed, d, count):
    rng = np.random.default_rng(seed)
    x, subsets = rng.standard_normal((150, d)), rng.random((count, 150)) < 0.8
    x[0], subsets[:, 0] = 1e30, np.arange(count) > 0
    batch = RegressionLoss(d, True).batch(numbered(0, x, rng.standard_normal(150)))
    for grams in twins(lambda: batch._grams(subsets)):
        expected = [batch.design[subset].T @ batch.design[subset] for subset in subsets]
        assert_allclose(grams, expected, rtol=1e-9, atol=1e-9)


def test_sketches_are_the_same():
    keys = np.random.default_rng(0).exponential(size=100_000).view(np.int64)
    ours, theirs = twins(lambda: sketch_of(keys))
    assert_array_equal([ours.first, ours.last, ours.count], [theirs.first, theirs.last, theirs.count])


@quick
@given(seeds, st.integers(0, 200), st.integers(1, 48))
def test_moments_and_leverages_agree_but_for_rounding(seed, count, d):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((200, d)) + 1e6 * (rng.random(d) < 0.3)
    rows, index = numbered(0, x, rng.standard_normal(200)), np.sort(rng.permutation(200)[:count])
    for loss in (RegressionLoss(d, True), CovarianceLoss(d)):
        frame = loss.frame(rows, loss.fit(rows))
        weighted = partial(loss.moments, rows.take(index), frame, rng.normal(size=count))
        for ours, theirs in map(twins, (partial(loss.moments_of, rows, index, frame), weighted)):
            assert (ours.count, ours.weight) == (theirs.count, pytest.approx(theirs.weight))
            assert_allclose([ours.sums, *ours.products], [theirs.sums, *theirs.products], atol=1e-6)
    assert_allclose(*twins(lambda: Leverage(x[0], np.abs(x[1]), x[2]).of(x)), rtol=1e-13)


@pytest.mark.parametrize("kind", [TrimmedMean, TrimmedRegression, TrimmedCovariance, "levels"])
def test_a_compiled_fit_is_the_same_and_numpy_finds_its_kept_rows(kind, monkeypatch):
    X, y, _ = shops(12_000, 20) if kind == "levels" else oracle.paper_regression(12_000, 3)
    kind = TrimmedRegression if kind == "levels" else kind
    data = (X, y) if kind is TrimmedRegression else (X,)
    plain = kind(0.8, memory="150kB").fit(*data)
    monkeypatch.setattr(compiled, "LEAST_VALUES", 0)
    model = kind(0.8, memory="150kB").fit(*data)
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-10)
    assert_array_equal(model.is_kept(*data), plain.is_kept(*data))
    assert model.is_kept(*data).sum() == model.n_kept_


def test_a_small_fit_loads_no_compiler_and_a_large_one_finds_the_loops_in_the_cache():
    assert compiled.loaded()
    script = """
import sys, numpy as np
from itrim_dask import TrimmedMean
from itrim_dask._kernels import compiled
TrimmedMean(0.8).fit(np.arange(100.0))
assert "llvmlite" not in sys.modules and "numba" not in sys.modules
with compiled.compiled_if(True):
    assert compiled.loops().source.grams.stats.cache_hits
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_failure_to_compile_is_a_warning_and_the_twins_run(monkeypatch):
    X = oracle.paper_regression(500, 3)[0]
    expected = TrimmedMean(0.8, memory="5kB").fit(X).location_
    monkeypatch.setattr(compiled, "LEAST_VALUES", 0)
    monkeypatch.setattr(compiled, "loaded", cache(compiled.loaded.__wrapped__))
    monkeypatch.setitem(sys.modules, "itrim_dask._kernels.compiled.calls", None)
    with pytest.warns(ItrimWarning, match="could not compile") as caught:
        assert_array_equal(TrimmedMean(0.8, memory="5kB").fit(X).location_, expected)
    assert len(caught) == 1
