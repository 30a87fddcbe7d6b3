"""One fit from start to end: survey, start, rounds and reweighting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._execution import one_blas_thread
from .._kernels.block import Floats
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.regression import Plane, RegressionLoss
from .._kernels.rows import Rows, join, kept_count
from .._kernels.sketch import Sketch, sketch_of
from .._progress import Listener
from .._sources.base import Source
from .._stores.checkpoint import Checkpoint
from . import checks
from .band import Trim
from .breakdown import excess_outliers
from .budget import Budget
from .rare import rescue_unsampled
from .reader import Reader, StaleCheckpointError
from .reweight import first_rule, reweight, settled_rule
from .rounds import Outcome, iterate, settle
from .rules import Smallest
from .starts import robust_start
from .survey import Survey, SurveyPass, sampled_rows
from .trimmer import Aim, Trimmer, overflow_error

# Held rows of fewer values than this are trimmed whole. More are quicker through a band.
WHOLE_VALUES = 600_000
# A round takes at most this share of the way still to go from being a good guess of the sample's error.
MOST_CONTRACTION = 0.8

Start = Callable[[Rows], Estimate]
"""Gives the first estimate, from a sample."""


@dataclass(frozen=True)
class Plan:
    loss: AnyLoss
    alpha: float
    start: Start | None
    robust: bool
    """Search for a start. With neither this nor `start`, the start is classical."""
    max_iter: int
    rank_error: float | None
    """None for the exact threshold."""
    memory: int
    omit_missing: bool
    seed: int
    reweight: bool


@dataclass(frozen=True)
class Fit:
    n: int
    raw: Outcome
    sketch: Sketch
    """Of the raw fit's losses."""
    reweighted: Outcome | None
    history: list[dict[str, Any]]
    n_passes: int
    checksum: int
    guide: Rows
    """A sample of the rows."""
    ranges: Floats
    """Of each feature, over the valid rows."""
    excess_outliers: float | None
    """The share of outliers, if it is more than the fit can withstand."""


def fit(source: Source, plan: Plan, listener: Listener | None, checkpoint: Checkpoint | None) -> Fit:
    budget = Budget(plan.loss, plan.memory, plan.robust)
    checks.check_size(source, plan.loss)
    budget.check(source.n_rows)
    # The client's matrices are small, and one thread also makes its results reproducible to the bit.
    with one_blas_thread():
        reader = Reader(source, listener, checkpoint)
        try:
            return _fit(reader, plan, budget)
        except StaleCheckpointError:
            assert checkpoint is not None
            checkpoint.restart("was made from different data (the source has changed)")
            spent, reader = reader.n_passes, Reader(source, listener, checkpoint)
            reader.n_passes = spent
            return _fit(reader, plan, budget)


def _fit(reader: Reader, plan: Plan, budget: Budget) -> Fit:
    loss = plan.loss
    survey = _survey(reader, plan, budget)
    n, h = survey.n_valid, kept_count(plan.alpha, survey.n_valid)
    checks.check_kept(h, n, loss)
    sample, trimmer = _prepare(reader, plan, budget, survey, h)
    checks.check_units(trimmer.guide, survey, reader.source.schema)

    history: list[dict[str, Any]] = []

    def record(trim: Trim) -> None:
        entry = {"objective": trim.objective, "threshold": trim.threshold.loss, "n_kept": trim.count}
        history.append({"round": len(history) + 1, **entry, "n_passes": reader.n_passes})
        reader.report_round(len(history), trim.objective)

    reader.stage = "trim"
    if plan.robust:
        start, aim = _robust_start(plan, trimmer, sample)
        del sample  # the band needs its memory
        raw = settle(trimmer, start, Smallest(h), aim, plan.max_iter, record)
    else:
        del sample
        start = plan.start(trimmer.guide) if plan.start else _classical_start(loss, survey)
        raw = iterate(trimmer, start, plan.max_iter, record)

    sketch = _losses_at(trimmer, raw.trim.estimate)
    reweighted = None
    if plan.reweight and h < n:
        reader.stage = "reweight"
        rule = first_rule(loss, raw.trim, n)
        if trimmer.reader:
            rule = settled_rule(rule, raw.trim, sketch)
        reweighted = reweight(
            trimmer, raw.trim, rule, _sampling_error(trimmer, raw.trim.estimate, trimmer.guide, n)
        )
    reader.verify()
    assert reader.checksum is not None
    recovered = reweighted is not None and reweighted.trim.count < h
    guide = trimmer.guide
    excess = excess_outliers(loss, raw.trim, guide, n) if plan.robust and not recovered else None
    return Fit(
        n, raw, sketch, reweighted, history, reader.n_passes, reader.checksum, guide, trimmer.ranges, excess
    )


def _survey(reader: Reader, plan: Plan, budget: Budget) -> Survey:
    n_rows = reader.source.n_rows
    stride = 1.0 if n_rows <= budget.capacity else n_rows / budget.sample_rows(n_rows)
    request = SurveyPass(plan.loss, stride, plan.seed, classical=not plan.robust and plan.start is None)
    survey = reader.run(request)
    checks.check_missing(survey, reader.source, omit=plan.omit_missing)
    n = survey.n_valid
    # Where nearly all rows are missing, so is the sample. Now their share is known, draw again.
    while stride > 1 and survey.n_sampled < max(budget.sample_rows(n) // 8, min(n, budget.least_rows // 2)):
        stride = 1.0 if n <= budget.capacity else max(1.0, min(stride / 2, n / budget.sample_rows(n)))
        survey = reader.run(replace(request, stride=stride))
    reader.complete = n == n_rows
    return survey


def _prepare(reader: Reader, plan: Plan, budget: Budget, survey: Survey, h: int) -> tuple[Rows, Trimmer]:
    """The sample, and a trimmer for all rows. Takes the rows out of `survey`."""
    loss, n, pieces = plan.loss, survey.n_valid, list(survey.sample)
    survey.sample.clear()
    with np.errstate(over="ignore"):
        ranges = (survey.high - survey.low)[: loss.width]
    capacity, guide_rows = budget.band_rows, budget.guide_rows
    if sum(map(len, pieces)) == n:
        reader.held = pieces
        wanted = min(n, budget.sample_rows(n))
        if n * (loss.width + 4) <= WHOLE_VALUES or n <= max(2 * budget.least_rows, wanted):
            rows = join(pieces)
            return rows, Trimmer(loss, rows, h, ranges=ranges)
        capacity = max(n // 4, budget.least_rows)
        pieces = list(_sampled(pieces, n / wanted, plan.seed))
    sample = join(pieces)
    tolerance = 0 if plan.rank_error is None else int(plan.rank_error * n)
    guide = sample.spread(guide_rows)
    return sample, Trimmer(
        loss, guide, h, reader=reader, n=n, capacity=capacity, ranges=ranges, tolerance=tolerance
    )


def _sampled(pieces: list[Rows], stride: float, seed: int) -> list[Rows]:
    starts = np.cumsum([0, *map(len, pieces)])
    return [
        piece.take(sampled_rows(start, start + len(piece), stride, seed) - start)
        for piece, start in zip(pieces, starts, strict=False)
    ]


def _classical_start(loss: AnyLoss, survey: Survey) -> Estimate:
    assert survey.moments is not None
    if not survey.moments.finite:
        raise overflow_error()
    return loss.refit(survey.moments)


def _robust_start(plan: Plan, trimmer: Trimmer, sample: Rows) -> tuple[Estimate, Aim]:
    loss = plan.loss
    start = robust_start(loss, sample, trimmer.h, trimmer.n, np.random.default_rng(plan.seed))
    aim = trimmer.aim_by_sample(start, sample)
    if trimmer.reader and isinstance(loss, RegressionLoss):
        assert isinstance(start, Plane)
        varying = trimmer.ranges > 0
        start = rescue_unsampled(loss, start, aim.pivot, sample, varying, trimmer.reader, trimmer.capacity)
    error = _sampling_error(trimmer, start, sample.spread(40_000), len(sample))
    typical, most = loss.sampling_error()
    if aim.low > 0 and trimmer.capacity < 8 * trimmer.n / len(sample) ** 0.5:
        typical = max(typical, 1.0)  # the tail must also cover the doubt about the threshold
    return start, replace(aim, typical=typical * error, most=most * error)


def _sampling_error(trimmer: Trimmer, estimate: Estimate, sample: Rows, m: int) -> float:
    """The unit of `Loss.sampling_error` for a fit to `m` rows.

    A trimmed fit varies more than a plain one, by 1 / (1 - c), where c is the share of an error that
    survives a round. It grows with the density of the distances at the threshold.
    """
    share = trimmer.h / trimmer.n
    distances = np.sqrt(np.sort(estimate.losses(sample.x, sample.y)))
    rank = max(1, round(share * len(distances)))
    low = max(0, rank - 1 - max(1, len(distances) // 50))
    with np.errstate(all="ignore"):
        density = (rank - 1 - low) / len(distances) / (distances[rank - 1] - distances[low])
        contraction = np.fmin(
            distances[rank - 1] * density / (share * trimmer.loss.dimensions), MOST_CONTRACTION
        )
        error = np.sqrt(np.mean(distances[:rank] ** 2) / (share * m)) / (1 - contraction)
    return float(error) if np.isfinite(error) else 0.0


def _losses_at(trimmer: Trimmer, estimate: Estimate) -> Sketch:
    """If the last anchor was far away, the band was wide, and so the sample is large enough to stand in."""
    assert trimmer.band is not None
    if sketch := trimmer.band.sketch(estimate):
        return sketch
    guide = trimmer.guide
    sketch = sketch_of(estimate.losses(guide.x, guide.y).view(np.int64))
    return replace(sketch, count=sketch.count * max(1, round(trimmer.n / len(guide))))
