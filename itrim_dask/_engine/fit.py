"""One fit from start to end: survey, start, rounds and reweighting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._dask.tasks import one_blas_thread
from .._kernels.block import Floats
from .._kernels.loss import AnyLoss, Estimate
from .._kernels.pile import Pile
from .._kernels.regression import Plane, RegressionLoss
from .._kernels.rows import Rows, join, kept_count
from .._kernels.sketch import Sketch
from .._progress import Listener
from .._sources.base import Source
from .._stores.checkpoint import Checkpoint
from . import checks
from .aim import RANGE_SHARE, Aim, by_sample, sampling_error
from .band import Trim
from .breakdown import excess_outliers
from .budget import Budget
from .rare import rescue_unsampled
from .reader import Observer, Reader, StaleCheckpointError
from .reweight import aim_from, first_rule, foresee, losses_at, reweight, settled_rule
from .rounds import Outcome, iterate, settle
from .rules import Plausible, Smallest
from .starts import robust_start
from .survey import Survey, SurveyPass, sampled_rows
from .trimmer import Trimmer, overflow_error

# Held rows of fewer values than this are trimmed whole. More are quicker through a band.
WHOLE_VALUES = 600_000
UNIT_ROWS = 1000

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
    checksum_version: int
    guide: Pile
    """A sample of the rows."""
    ranges: Floats
    """Of each feature, over the valid rows."""
    excess_outliers: float | None
    """The share of outliers, if it is more than the fit can withstand."""


def fit(
    source: Source,
    plan: Plan,
    listener: Listener | None,
    checkpoint: Checkpoint | None,
    observer: Observer | None = None,
) -> Fit:
    budget = Budget(plan.loss, plan.memory, plan.robust)
    checks.check_size(source, plan.loss)
    budget.check(source.n_rows)
    # The client's matrices are small, and one thread also makes its results reproducible to the bit.
    with one_blas_thread():
        reader = Reader(source, listener, checkpoint, observer)
        try:
            return _fit(reader, plan, budget)
        except StaleCheckpointError:
            assert checkpoint is not None
            checkpoint.restart("was made from different data (the source has changed)")
            spent, reader = reader.n_passes, Reader(source, listener, checkpoint, observer)
            reader.n_passes = spent
            return _fit(reader, plan, budget)


def _fit(reader: Reader, plan: Plan, budget: Budget) -> Fit:
    loss = plan.loss
    survey = _survey(reader, plan, budget)
    n, h = survey.n_valid, kept_count(plan.alpha, survey.n_valid)
    checks.check_kept(h, n, loss)
    sample, trimmer = _prepare(reader, plan, budget, survey, h)
    checks.check_units(trimmer.guide.spread(UNIT_ROWS), survey, reader.source.schema)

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
        start = plan.start(join(trimmer.guide.pieces)) if plan.start else _classical_start(loss, survey)
        raw = iterate(trimmer, start, plan.max_iter, record)

    sketch = losses_at(trimmer, raw.trim.estimate)
    reweighted = None
    if plan.reweight and h < n:
        trimmer.before_proof = None
        reader.stage = "reweight"
        reweighted = reweight(trimmer, raw.trim, _first_rule(trimmer, raw.trim, sketch))
    reader.verify()
    assert reader.checksum is not None
    # Reweighting that keeps fewer rows than trimming has shed the excess that its losses show.
    recovered = reweighted.trim if reweighted and reweighted.trim.count < h else None
    guide = trimmer.guide
    excess = excess_outliers(loss, recovered or raw.trim, guide, n, half_fit=plan.robust and not recovered)
    read = reader.n_passes, reader.checksum, reader.checksum_version
    return Fit(n, raw, sketch, reweighted, history, *read, guide, trimmer.ranges, excess)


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


def _prepare(reader: Reader, plan: Plan, budget: Budget, survey: Survey, h: int) -> tuple[Pile, Trimmer]:
    """The sample, and a trimmer for all rows. Takes the rows out of `survey`."""
    loss, n, sample = plan.loss, survey.n_valid, Pile(list(survey.sample))
    survey.sample.clear()
    with np.errstate(over="ignore"):
        ranges = (survey.high - survey.low)[: loss.width]
    capacity = budget.band_rows
    if len(sample) == n:
        wanted = budget.sample_rows(n)
        if n * (loss.width + 4) <= WHOLE_VALUES or n <= max(2 * budget.least_rows, wanted):
            return sample, Trimmer(loss, sample, h, ranges=ranges)
        reader.held, capacity = sample.pieces, max(n // 4, budget.least_rows)
        sample = Pile([sample.take(sampled_rows(0, n, n / wanted, plan.seed))])
    tolerance = 0 if plan.rank_error is None else int(plan.rank_error * n)
    guide = Pile([sample.spread(budget.guide_rows)])
    return sample, Trimmer(
        loss, guide, h, reader=reader, n=n, capacity=capacity, ranges=ranges, tolerance=tolerance
    )


def _classical_start(loss: AnyLoss, survey: Survey) -> Estimate:
    assert survey.moments is not None
    if not survey.moments.finite:
        raise overflow_error()
    return loss.refit(survey.moments)


def _robust_start(plan: Plan, trimmer: Trimmer, sample: Pile) -> tuple[Estimate, Aim]:
    loss, h, n, reader = plan.loss, trimmer.h, trimmer.n, trimmer.reader
    found = robust_start(loss, sample, h, n, np.random.default_rng(plan.seed))
    start = found.estimate
    if reader is None:
        return start, Aim.at(found.threshold)
    error = sampling_error(loss, sample.losses(start), h / n, len(sample))
    aim = by_sample(start, sample, h / n, trimmer.capacity / n).with_error(loss, error)
    if trimmer.capacity * RANGE_SHARE < n / len(sample) ** 0.5:
        aim = replace(aim, typical=max(aim.typical, error))  # the tail must cover the threshold's doubt too
    if isinstance(loss, RegressionLoss):
        assert isinstance(start, Plane)
        start = rescue_unsampled(loss, start, aim.pivot, sample, trimmer.ranges > 0, reader, trimmer.capacity)
    if plan.reweight and h < n:
        trimmer.wanted_ahead = foresee(loss, sample, replace(found, estimate=start), error)
        trimmer.before_proof = _reweighting_from
    return start, aim


def _first_rule(trimmer: Trimmer, raw: Trim, sketch: Sketch) -> Plausible:
    """Where rounds cost passes, the cutoff is settled on the sketch first."""
    rule = first_rule(trimmer.loss, raw, trimmer.n)
    return settled_rule(rule, raw, sketch) if trimmer.reader else rule


def _reweighting_from(trimmer: Trimmer, raw: Trim) -> tuple[Estimate, Aim] | None:
    rule = _first_rule(trimmer, raw, losses_at(trimmer, raw.estimate))
    return (raw.estimate, aim_from(trimmer, raw, rule)) if rule.cutoff else None
