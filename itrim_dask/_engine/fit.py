"""One fit from start to end: survey, start, rounds and reweighting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._dask.tasks import one_blas_thread
from .._kernels.block import Floats
from .._kernels.compiled import compiled_if, is_large
from .._kernels.rows import Rows, join, kept_count
from .._kernels.sketch import Sketch
from .._losses.base import AnyLoss, Estimate
from .._progress import Listener
from .._sources.base import Source
from .._stores.checkpoint import Checkpoint
from . import checks
from .auto.clusters import Fence
from .auto.fitting import can_show_law, weighted_fit
from .auto.half import half_count, without_clusters
from .auto.result import Weighted
from .band.planning import Context
from .band.streaming import StreamingTrimmer
from .breakdown import excess_outliers, gross_share
from .held import HeldRows
from .in_memory import InMemoryTrimmer
from .passes.budget import Budget
from .passes.running import Observer, Passes, RunPass, StaleCheckpointError, run_held
from .passes.survey import Survey, SurveyPass, sampled_rows
from .reweight import reweight
from .rounds import iterate
from .rules import Smallest
from .start.search import WIDE, improve, robust_start
from .trimmer import Outcome, Trim, Trimmer, overflow_error

# Held rows of fewer values than this are trimmed whole. More are quicker through a band.
WHOLE_VALUES = 600_000
UNIT_ROWS = 1000

Start = Callable[[Rows], Estimate]
"""Gives the first estimate, from a sample."""


@dataclass(frozen=True)
class Plan:
    """What to fit, and how: the estimator's parameters, checked."""

    loss: AnyLoss
    alpha: float | None
    """None for "auto"."""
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
    """All that a fit of `n` valid rows found."""

    n: int
    raw: Outcome
    sketch: Sketch
    """Of the raw fit's losses."""
    reweighted: Outcome | None
    history: list[dict[str, Any]]
    n_passes: int
    checksum: int
    checksum_version: int
    subsample: HeldRows
    ranges: Floats
    """Of each feature, over the valid rows."""
    excess_outliers: float | None
    """The share of outliers, if it is more than the fit can withstand."""
    weighted: Weighted | None = None
    """The end of alpha="auto", if its rows showed a law. `raw` then holds the rows that it found sound."""

    @property
    def final(self) -> Trim:
        return (self.reweighted or self.raw).trim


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
    with one_blas_thread(), compiled_if(is_large(source.n_rows, plan.loss.stored_width)):
        passes = Passes(source, listener, checkpoint, observer, takes_codes=plan.loss.takes_codes)
        try:
            return _fit(passes, plan, budget)
        except StaleCheckpointError:
            passes.restart()
            return _fit(passes, plan, budget)


class _History(list[dict[str, Any]]):
    """An entry for each round, which is also reported as progress."""

    def __init__(self, passes: Passes) -> None:
        self._passes = passes

    def record(self, trim: Trim) -> None:
        entry = {"objective": trim.objective, "threshold": trim.threshold.loss, "n_kept": trim.count}
        self.append({"round": len(self) + 1, **entry, "n_passes": self._passes.count})
        self._passes.report_round(len(self), trim.objective)


def _fit(passes: Passes, plan: Plan, budget: Budget) -> Fit:
    loss, history = plan.loss, _History(passes)
    survey = _survey(passes, plan, budget)
    n, ranges = survey.n_valid, survey.ranges(loss.width)
    h = half_count(loss, n) if plan.alpha is None else kept_count(plan.alpha, n)
    checks.check_kept(h, n, loss)
    sample, run, trimmer = _trimmer(passes, plan, budget, survey, h)
    subsample = trimmer.subsample
    checks.check_units(subsample.at_most(UNIT_ROWS), survey, passes.source.schema)

    passes.enter("trim")
    found = robust_start(loss, sample, h, n, np.random.default_rng(plan.seed)) if plan.robust else None
    if plan.alpha is None:
        half, fences = without_clusters(loss, sample, found or _half_from_start(plan, survey, sample))
        if weighted := _weighted(passes, plan, survey, sample, run, half, fences):
            return weighted
        found = found and half
    if found:
        start = trimmer.start_from(found, sample)
        del sample  # the band needs its memory
        raw = trimmer.converge(start, Smallest(h), plan.max_iter, history.record)
    else:
        del sample
        raw = iterate(trimmer, _given_start(plan, survey, subsample), h, plan.max_iter, history.record)
    sketch = trimmer.sketch(raw.trim.estimate)

    reweighted = None
    if plan.reweight and h < n:
        passes.enter("reweight")
        reweighted = reweight(trimmer, raw.trim)
    checksum = passes.verified_checksum()
    excess = _excess(plan, raw, reweighted, subsample, n)
    return Fit(n, raw, sketch, reweighted, list(history), passes.count, *checksum, subsample, ranges, excess)


def _weighted(
    passes: Passes,
    plan: Plan,
    survey: Survey,
    sample: HeldRows,
    run: RunPass | None,
    half: Trim,
    fences: list[Fence],
) -> Fit | None:
    """The fit of alpha="auto". None if the rows show no law, and are to be trimmed by half and reweighted."""
    loss, n, history, ranges = plan.loss, survey.n_valid, _History(passes), survey.ranges(plan.loss.width)
    if not (plan.reweight and can_show_law(loss, n)):
        return None
    passes.enter("reweight")
    if not (
        step := weighted_fit(loss, sample, half, fences, run, n, ranges > 0, plan.max_iter, history.record)
    ):
        passes.enter("trim")
        return None
    last, checksum = Outcome(step.trim, step.converged), passes.verified_checksum()
    excess, weighted = gross_share(loss, step.trim, sample), Weighted.of(loss, half.estimate, fences, step)
    read = list(history), passes.count, *checksum
    return Fit(n, last, step.sketch, None, *read, sample, ranges, excess, weighted)


def _excess(plan: Plan, raw: Outcome, reweighted: Outcome | None, sample: HeldRows, n: int) -> float | None:
    # A few of the paper's rounds may simply not have shed the outliers yet.
    if plan.alpha is None or not (plan.robust or raw.converged):
        return None
    # Reweighting that keeps fewer rows than trimming has shed the excess that its losses show.
    recovered = reweighted.trim if reweighted and reweighted.trim.count < raw.trim.count else None
    half_fit = plan.robust and not recovered
    return excess_outliers(plan.loss, recovered or raw.trim, sample, n, robust=plan.robust, half_fit=half_fit)


def _survey(passes: Passes, plan: Plan, budget: Budget) -> Survey:
    n_rows = passes.source.n_rows
    spacing = 1.0 if n_rows <= budget.capacity else n_rows / budget.sample_rows(n_rows)
    request = SurveyPass(plan.loss, spacing, plan.seed, classical=not plan.robust and plan.start is None)
    survey = passes.run(request)
    checks.check_missing(survey, passes.source, omit=plan.omit_missing)
    n = survey.n_valid
    # Where nearly all rows are missing, so is the sample. Now their share is known, draw again.
    while spacing > 1 and survey.n_sampled < max(budget.sample_rows(n) // 8, min(n, budget.least_rows // 2)):
        spacing = 1.0 if n <= budget.capacity else max(1.0, min(spacing / 2, n / budget.sample_rows(n)))
        survey = passes.run(replace(request, spacing=spacing))
    return survey


def _trimmer(
    passes: Passes, plan: Plan, budget: Budget, survey: Survey, h: int
) -> tuple[HeldRows, RunPass | None, Trimmer]:
    """The sample, which is taken out of `survey`, how to pass over all rows unless that is they, and the
    quickest trimmer for them."""
    loss, n, n_rows, sample = plan.loss, survey.n_valid, passes.source.n_rows, survey.take_sample()
    run: RunPass = partial(passes.run, complete=n == n_rows)
    capacity = budget.band_rows
    if len(sample) == n:
        wanted = budget.sample_rows(n)
        # For wide rows, a sample of half of them has cost as much as a band could save.
        enough = max(2 * budget.least_rows, wanted * (2 if loss.least_rows > WIDE else 1))
        if n * (loss.stored_width + 4) <= WHOLE_VALUES or n <= enough:
            return sample, None, InMemoryTrimmer(loss, sample)
        run, capacity = partial(run_held, sample.pieces), max(n // 4, budget.least_rows)
        sample = HeldRows([sample.take(sampled_rows(0, n, n / wanted, plan.seed))])
    subsample = HeldRows([sample.at_most(budget.subsample_rows)])
    context = Context(loss, subsample, n, h, capacity, survey.ranges(loss.width), n_rows)
    tolerance = 0 if plan.rank_error is None else int(plan.rank_error * n)
    prefetch = plan.robust and plan.reweight and h < n
    return sample, run, StreamingTrimmer(context, run, tolerance, prefetch=prefetch)


def _half_from_start(plan: Plan, survey: Survey, sample: HeldRows) -> Trim:
    start = _given_start(plan, survey, sample)
    if not (half := improve(plan.loss, sample, half_count(plan.loss, len(sample)), start, plan.max_iter)):
        raise overflow_error()
    return half


def _given_start(plan: Plan, survey: Survey, sample: HeldRows) -> Estimate:
    """The user's start, or else the classical estimate."""
    if plan.start:
        return plan.start(join(sample.pieces))
    assert survey.moments is not None
    if not survey.moments.finite:
        raise overflow_error()
    return plan.loss.refit(survey.moments)
