"""A loss that the engine has never seen: a ratio, y = slope * x. It is also the example for a new one."""

from dataclasses import dataclass

import numpy as np
import pytest

from itrim_dask._engine.fit import Plan, fit
from itrim_dask._kernels.moments import Frame, Moments
from itrim_dask._losses.base import Drift, Estimate, Leverage, Loss
from itrim_dask._sources.opening import as_source
from itrim_dask._stores.checkpoint import Checkpoint
from tests import oracle


@dataclass(frozen=True)
class Ratio(Estimate):
    slope: float

    def _losses(self, x, y):
        return (y - self.slope * x[:, 0]) ** 2


@dataclass(frozen=True)
class RatioLoss(Loss):
    has_target = True
    least_rows = 1

    def frame(self, kept, anchor=None):
        return Frame(np.zeros(2))

    def moments(self, rows, frame, weights=None):
        pairs = np.column_stack([rows.x, rows.y])
        weights = np.ones(len(rows)) if weights is None else weights
        return Moments(frame, len(rows), weights.sum(), weights @ pairs, pairs.T * weights @ pairs)

    def refit(self, moments):
        return Ratio(moments.products[0, 1] / moments.products[0, 0])

    def total(self, moments, estimate):
        mix = np.array([-estimate.slope, 1])
        return mix @ moments.products @ mix

    def leverage(self, kept, frame, ranges):
        return Leverage(np.zeros(1), np.ones(1), np.ones(1))  # the root of 1 + x**2

    def drift(self, anchor, estimate, leverage):
        return Drift(1.0, 1.0, abs(estimate.slope - anchor.slope))


rng = np.random.default_rng(0)
BAD = rng.random(40_000) < 0.15
X = np.where(BAD, 10 + 0.1 * rng.standard_normal(len(BAD)), rng.standard_normal(len(BAD)))
Y = np.where(BAD, -3 * X, 2 * X) + rng.standard_normal(len(BAD))


def fitted(*, robust, memory=40_000, max_iter=100, checkpoint=None):
    plan = Plan(RatioLoss(1), 0.8, None, robust, max_iter, None, memory, True, seed=0, reweight=True)
    return fit(
        as_source(oracle.Counted(X[:, None], 4000).array, Y, chunk_bytes=memory), plan, None, checkpoint
    )


def after_a_round(slope):
    kept = oracle.smallest((Y - slope * X) ** 2, 32_000)
    return X[kept] @ Y[kept] / (X[kept] @ X[kept])


@pytest.mark.parametrize(("memory", "passes"), [(40_000, range(2, 7)), (10**8, [1])])
def test_the_robust_start_leads_to_a_fixed_point_that_ignores_a_cluster(memory, passes):
    result = fitted(robust=True, memory=memory)
    slope = result.raw.trim.estimate.slope
    assert result.raw.converged and result.n_passes in passes
    assert slope == pytest.approx(after_a_round(slope), rel=1e-12)
    assert result.reweighted.trim.estimate.slope == pytest.approx(2, abs=0.02)
    assert result.reweighted.trim.count == pytest.approx(0.9876 * (~BAD).sum(), rel=0.003)


def test_the_classical_start_gives_the_papers_iterates_and_is_captured():
    slope = X @ Y / (X @ X)
    for _ in range(3):
        slope = after_a_round(slope)
    assert fitted(robust=False, max_iter=3).raw.trim.estimate.slope == pytest.approx(slope, rel=1e-12)
    assert slope < -2


def test_its_passes_are_replayed_from_a_checkpoint(tmp_path):
    first, second = (fitted(robust=True, checkpoint=Checkpoint(tmp_path, {})) for _ in range(2))
    assert first.n_passes > second.n_passes == 1
    assert first.reweighted.trim.estimate == second.reweighted.trim.estimate
