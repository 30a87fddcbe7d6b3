"""What every way of fitting needs first: the survey, its checks, the sample and a trimmer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .._kernels.rows import Rows, join, kept_count
from .._losses.base import AnyLoss, Estimate
from . import checks
from .auto.half import half_count
from .band.planning import Context
from .band.streaming import StreamingTrimmer
from .held import HeldRows
from .in_memory import InMemoryTrimmer
from .passes.budget import Budget
from .passes.running import Passes, RunPass, run_held
from .passes.survey import Survey, SurveyPass, sampled_rows
from .start.search import WIDE
from .trimmer import Trimmer, overflow_error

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


class Surveyed:
    """The data of one fit after its survey: `h` of its `n` valid rows are to be kept."""

    def __init__(self, passes: Passes, plan: Plan, budget: Budget) -> None:
        survey = _survey(passes, plan, budget)
        self.passes, self.plan, self._moments = passes, plan, survey.moments
        self.n, self.ranges = survey.n_valid, survey.ranges(plan.loss.width)
        self.h = half_count(plan.loss, self.n) if plan.alpha is None else kept_count(plan.alpha, self.n)
        checks.check_kept(self.h, self.n, plan.loss)
        self.sample, self.run, self.trimmer = self._trimmer(HeldRows(survey.sample), budget)
        checks.check_units(self.trimmer.subsample.at_most(UNIT_ROWS), survey, passes.source.schema)

    def shrink_sample(self) -> None:
        """Keep only the subsample, and so leave the sample's memory to the band."""
        self.sample = self.trimmer.subsample

    def given_start(self) -> Estimate:
        """Return the user's start, or else the classical estimate."""
        if self.plan.start:
            return self.plan.start(join(self.sample.pieces))
        assert self._moments is not None
        if not self._moments.finite:
            raise overflow_error()
        return self.plan.loss.refit(self._moments)

    def _trimmer(self, sample: HeldRows, budget: Budget) -> tuple[HeldRows, RunPass | None, Trimmer]:
        """Return the sample, the pass runner (None if the sample is all the data) and the trimmer."""
        plan, loss, n, n_rows = self.plan, self.plan.loss, self.n, self.passes.source.n_rows
        run: RunPass = partial(self.passes.run, complete=n == n_rows)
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
        context = Context(loss, subsample, n, self.h, capacity, self.ranges, n_rows)
        tolerance = 0 if plan.rank_error is None else int(plan.rank_error * n)
        prefetch = plan.robust and plan.reweight and self.h < n
        return sample, run, StreamingTrimmer(context, run, tolerance, prefetch=prefetch)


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
