"""Planning a pass, and the two trimmers, with no source and no scheduler."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itrim_dask._engine.band.bracket import Bracket
from itrim_dask._engine.band.collecting import BandPass, JointPass
from itrim_dask._engine.band.forecast import Forecast, from_sample
from itrim_dask._engine.band.planning import Context, plan_pass, plan_zoom
from itrim_dask._engine.band.proof import Band
from itrim_dask._engine.band.streaming import StreamingTrimmer
from itrim_dask._engine.held import HeldRows
from itrim_dask._engine.in_memory import InMemoryTrimmer
from itrim_dask._engine.rules import Plausible, Smallest
from itrim_dask._kernels.rows import SortKey, fingerprint, numbered
from itrim_dask._kernels.sketch import sketch_of
from itrim_dask._losses.covariance import CovarianceLoss
from itrim_dask._losses.mean import MeanLoss, Point
from itrim_dask._losses.regression import RegressionLoss
from itrim_dask._stores.checkpoint import digest
from tests import oracle

N, H = 20_000, 16_000
ROWS = numbered(0, *oracle.paper_regression(N, 3)[:2])
LOSSES = [MeanLoss(3), RegressionLoss(3, True), CovarianceLoss(3)]


def setting(loss, capacity, rows=ROWS, sampled=4000):
    context = Context(loss, HeldRows([rows.at_most(sampled)]), N, H, capacity, np.ptp(rows.x, axis=0), N)
    return context, from_sample(loss.fit(rows), context.subsample, H / N, capacity / N)


def run(request, rows=ROWS):
    with np.errstate(all="ignore"):
        return request.of_rows([rows])


def band_of(request, rows=ROWS):
    return Band(request, run(request, rows), None)


def kept_at(estimate, rows=ROWS):
    return fingerprint(oracle.smallest(estimate.losses(rows.x, rows.y), H))


@pytest.mark.parametrize("loss", LOSSES)
def test_a_plan_depends_on_its_arguments_alone_and_changes_none(loss):
    context, forecast = setting(loss, 2000)
    before = digest([context.subsample.pieces, context.ranges, forecast])
    assert digest(plan_pass(context, forecast)) == digest(plan_pass(*setting(loss, 2000)))
    assert digest([context.subsample.pieces, context.ranges, forecast]) == before


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("capacity", [1000, 8000])
def test_the_planned_band_is_about_full_and_holds_the_threshold(loss, capacity):
    context, forecast = setting(loss, capacity)
    request = plan_pass(context, forecast)
    assert 0.8 * capacity < len(band_of(replace(request, capacity=N)).core) < 1.5 * capacity
    band = band_of(request)
    trim = band.trim(forecast.anchor, Smallest(H))
    assert len(band.core) <= capacity and trim.proved and trim.fingerprint == kept_at(forecast.anchor)


def test_a_band_is_no_wider_than_the_forecast_asks_where_rows_are_dear():
    context, forecast = setting(LOSSES[0], 10**7)
    context = replace(context, n=10**8)
    assert plan_pass(context, replace(forecast, most=0.01)).margin == 0.01
    assert 0.01 < plan_pass(context, forecast).margin < np.inf


def test_a_second_band_is_prefetched_only_if_both_fit():
    context, forecast = setting(LOSSES[1], 3000)
    second = Forecast.at(forecast.anchor, SortKey(9.0, N))
    request = plan_pass(context, replace(forecast, most=0.01), replace(second, most=0.01))
    assert isinstance(request, JointPass) and sum(each.capacity for each in request.requests) == 3000
    request = plan_pass(context, replace(forecast, most=0.01), replace(second, most=100.0))
    assert isinstance(request, BandPass) and request.capacity == 3000


@pytest.mark.parametrize("rounded", [False, True])
def test_zooming_ends_in_a_band_that_cannot_miss(rounded):
    rows = numbered(0, np.round(ROWS.x) if rounded else ROWS.x, None)
    (context, _), anchor = setting(LOSSES[0], 12, rows, sampled=5), Point(np.zeros(3))
    bracket = Bracket().narrowed(sketch_of(anchor.losses(rows.x, None).view(np.int64)), H, N)
    while bracket.count > 10:
        bracket = bracket.narrowed(
            run(plan_zoom(context, anchor, bracket, H, certain=True), rows).sketch, H, N
        )
    trim = band_of(plan_zoom(context, anchor, bracket, H, certain=True), rows).trim(anchor, Smallest(H))
    assert trim.proved and trim.fingerprint == kept_at(anchor, rows)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_proved_trim_is_the_true_one_and_a_long_step_is_not_proved(loss):
    context, forecast = setting(loss, 3000)
    band, other, proved = band_of(plan_pass(context, forecast)), loss.fit(ROWS.at_most(30)), []
    for share in np.geomspace(1e-3, 1, 13):
        estimate = forecast.anchor.beyond(other, -share)
        trim = band.trim(estimate, Smallest(H))
        proved.append(bool(trim and trim.proved))
        assert not proved[-1] or trim.fingerprint == kept_at(estimate)
    assert proved[0] and not proved[-1]


@given(st.sampled_from(LOSSES), st.integers(10, 3000), st.sampled_from([Smallest(H), Plausible(5.0, 1, 1)]))
def test_both_trimmers_keep_the_same_rows(loss, capacity, rule):
    context, forecast = setting(loss, capacity, sampled=capacity // 2)
    trimmers = InMemoryTrimmer(loss, HeldRows([ROWS])), StreamingTrimmer(context, run)
    one, other = (trimmer.trim(forecast.anchor, rule) for trimmer in trimmers)
    assert (one.threshold, one.fingerprint, one.count) == (other.threshold, other.fingerprint, other.count)
    assert one.objective == pytest.approx(other.objective)


@pytest.mark.parametrize("order", list(permutations(["sketch", "trim", "converge", "reweight"])))
def test_a_streaming_trimmer_takes_its_calls_in_any_order(order):
    loss = LOSSES[0]
    context, forecast = setting(loss, 3000)
    trimmer, whole = StreamingTrimmer(context, run, prefetch=True), InMemoryTrimmer(loss, HeldRows([ROWS]))
    calls = {
        "trim": lambda: trimmer.trim(forecast.anchor, Smallest(H)),
        "converge": lambda: trimmer.converge(forecast.anchor, Smallest(H), 3).trim,
        "reweight": lambda: trimmer.converge(forecast.anchor, Plausible(5.0, 1, 1), 3).trim,
    }
    for name in order:
        if name == "sketch":
            assert trimmer.sketch(forecast.anchor).count.sum() == pytest.approx(N, rel=0.2)
        else:
            trim = calls[name]()
            assert trim.fingerprint == whole.trim(trim.estimate, trim.rule).fingerprint


@pytest.mark.parametrize("loss", LOSSES)
def test_moments_count_rows_apart_from_their_weights(loss):
    few, weights = ROWS.at_most(50), np.arange(50) % 3 + 1
    frame = loss.frame(few)
    weighted = loss.moments(few, frame, weights.astype(float))
    repeated = loss.moments(few.take(np.repeat(np.arange(50), weights)), frame)
    assert (weighted.count, weighted.weight, repeated.count, weighted.plus(repeated).count) == (
        50,
        99,
        99,
        149,
    )
    np.testing.assert_allclose(
        loss.refit(weighted).losses(few.x, few.y), loss.refit(repeated).losses(few.x, few.y)
    )
