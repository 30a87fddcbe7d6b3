"""What is done for speed alone gives what the plain way gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from itrim_dask import TrimmedRegression
from itrim_dask._engine.held import HeldRows
from itrim_dask._engine.in_memory import InMemoryTrimmer, Selector
from itrim_dask._engine.rules import Smallest
from itrim_dask._kernels.rows import numbered
from itrim_dask._losses.batch import standardise
from itrim_dask._losses.regression import RegressionLoss


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([0, 2, 12]), st.sampled_from([0.0, 0.01, 0.5, 0.8, 1.0]))
def test_a_threshold_found_by_a_probe_is_that_of_a_sort(seed, digits, share):
    rng, n = np.random.default_rng(seed), 30_000
    losses, numbers, h = np.round(rng.exponential(size=n), digits), 3 * np.arange(n), max(1, int(share * n))
    losses[rng.integers(n, size=500)] = np.inf
    if seed % 4 == 0:
        losses[:: 1 + seed % 30].sort()
    last = np.argsort(losses, kind="stable")[h - 1]
    assert Smallest(h).threshold(losses, numbers, 0) == (losses[last], numbers[last])


def test_medians_from_a_sample_keep_a_column_that_varies_in_one_row():
    x = np.random.default_rng(0).normal(7, 3, size=(5000, 400))
    x[:, :40], x[:, -1] = np.eye(5000, 40), 5
    z = standardise(x)
    assert_array_equal(z[:, :40], x[:, :40])
    assert z.shape == (5000, 399)
    assert_allclose(np.median(z[:, 40:], axis=0), 0, atol=0.3)
    assert_allclose(np.median(np.abs(z[:, 40:]), axis=0), 1, atol=0.2)


def wide_rows(n=4000, d=120):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X.sum(axis=1) + rng.standard_normal(n) * np.where(np.arange(n) % 10, 1, 50)


@pytest.mark.parametrize("d", [120, 310])
def test_a_wide_fit_that_goes_on_from_earlier_sums_is_least_squares_on_its_rows(d):
    X, y = wide_rows(25 * d, d)
    model = TrimmedRegression(reweight=False).fit(X, y)
    kept = model.is_kept(X, y)
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))])[kept], y[kept])[0]
    assert_allclose([*model.coef_, model.intercept_], expected, atol=1e-10)
    assert kept.sum() == model.n_kept_ and kept[::10].mean() < 0.05


def test_sums_of_other_rows_or_in_a_far_frame_are_not_taken_over():
    (X, y), loss = wide_rows(), RegressionLoss(120, True)
    rows = numbered(0, X, y)
    held, start = HeldRows([rows]), loss.fit(rows)
    end = InMemoryTrimmer(loss, held).converge(start, Smallest(3200), 50).trim
    assert Selector.after(loss, end, held)
    assert Selector.after(loss, end, HeldRows([rows.take(np.arange(3000))])) is None
    frame = end.moments.frame
    far = end.moments.moved(type(frame)(frame.centre + 1e3, frame.reference))
    assert Selector.after(loss, type(end)(**{**vars(end), "moments": far}), held) is None


def test_rows_that_fit_in_memory_are_not_copied_into_a_checkpoint(tmp_path):
    X, y = wide_rows(300, 3)

    def stop(event):
        if event.stage == "trim":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        TrimmedRegression(checkpoint=tmp_path, progress=stop).fit(X, y)
    assert [file.name for file in tmp_path.iterdir()] == ["itrim-checkpoint.json"]
    model = TrimmedRegression(checkpoint=tmp_path).fit(X, y)
    assert model.n_passes_ == 1
    assert_array_equal(model.coef_, TrimmedRegression().fit(X, y).coef_)
