"""One fit from start to end. `_fit` chooses among the three methods, which have a function each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._dask.tasks import one_blas_thread
from .._kernels.block import Floats
from .._kernels.compiled import compiled_if, is_large
from .._kernels.sketch import Sketch
from .._progress import Listener
from .._sources.base import Source
from .._stores.checkpoint import Checkpoint
from . import checks
from .auto.fitting import can_show_law, weighted_fit
from .auto.half import half_count, without_clusters
from .auto.result import Weighted
from .breakdown import excess_outliers, gross_share
from .held import HeldRows
from .passes.budget import Budget
from .passes.running import Observer, Passes, StaleCheckpointError
from .preparing import Plan, Surveyed
from .reweight import reweight
from .rounds import iterate
from .rules import Smallest
from .start.search import improve, robust_start
from .trimmer import Outcome, Trim, overflow_error


@dataclass(frozen=True)
class Fit:
    """All that a fit of `n` valid rows found."""

    n: int
    raw: Outcome
    sketch: Sketch
    """A sketch of the raw fit's losses."""
    reweighted: Outcome | None
    history: list[dict[str, Any]]
    n_passes: int
    checksum: int
    checksum_version: int
    subsample: HeldRows
    ranges: Floats
    """The range of each feature over the valid rows."""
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
    data = Surveyed(passes, plan, budget)
    passes.enter("trim")
    if plan.alpha is None:
        return _weighted_fit(data)
    return _robust_fit(data, _search(data)) if plan.robust else _paper_fit(data)


def _paper_fit(data: Surveyed) -> Fit:
    """Make the paper's rounds from the classical start or the user's."""
    data.shrink_sample()
    history = _History(data.passes)
    raw = iterate(data.trimmer, data.given_start(), data.h, data.plan.max_iter, history.record)
    return _reweighted(data, raw, history)


def _robust_fit(data: Surveyed, found: Trim) -> Fit:
    """Go on from the best fit that was `found` on the sample to a fixed point of all rows."""
    converge, history = data.trimmer.converge_from(found, data.sample), _History(data.passes)
    data.shrink_sample()
    return _reweighted(data, converge(Smallest(data.h), data.plan.max_iter, history.record), history)


def _weighted_fit(data: Surveyed) -> Fit:
    """Fit half of the sample, and then weight all rows by their law. If they show none, trim half of them."""
    plan, loss, n, history = data.plan, data.plan.loss, data.n, _History(data.passes)
    half, fences = without_clusters(loss, data.sample, _search(data) if plan.robust else _half_fit(data))
    if plan.reweight and can_show_law(loss, n):
        data.passes.enter("reweight")
        varying, most = data.ranges > 0, plan.max_iter
        if step := weighted_fit(loss, data.sample, half, fences, data.run, n, varying, most, history.record):
            last, excess = Outcome(step.trim, step.converged), gross_share(loss, step.trim, data.sample)
            weighted = Weighted.of(loss, half.estimate, fences, step)
            return _result(data, history, last, step.sketch, None, excess, weighted)
        data.passes.enter("trim")
    return _robust_fit(data, half) if plan.robust else _paper_fit(data)


def _search(data: Surveyed) -> Trim:
    return robust_start(data.plan.loss, data.sample, data.h, data.n, np.random.default_rng(data.plan.seed))


def _half_fit(data: Surveyed) -> Trim:
    """Fit half of the sample, from the classical start or the user's."""
    loss, sample = data.plan.loss, data.sample
    half = improve(loss, sample, half_count(loss, len(sample)), data.given_start(), data.plan.max_iter)
    if half is None:
        raise overflow_error()
    return half


def _reweighted(data: Surveyed, raw: Outcome, history: _History) -> Fit:
    """Finish a trimmed fit: reweight it if the plan says so, and see whether it broke down."""
    sketch, reweighted = data.trimmer.sketch(raw.trim.estimate), None
    if data.plan.reweight and data.h < data.n:
        data.passes.enter("reweight")
        reweighted = reweight(data.trimmer, raw.trim)
    return _result(data, history, raw, sketch, reweighted, _excess(data, raw, reweighted))


def _excess(data: Surveyed, raw: Outcome, reweighted: Outcome | None) -> float | None:
    plan = data.plan
    # A few of the paper's rounds may simply not have shed the outliers yet.
    if plan.alpha is None or not (plan.robust or raw.converged):
        return None
    # Reweighting that keeps fewer rows than trimming has shed the excess that its losses show.
    recovered = reweighted.trim if reweighted and reweighted.trim.count < raw.trim.count else None
    trim, half_fit = recovered or raw.trim, plan.robust and not recovered
    return excess_outliers(plan.loss, trim, data.sample, data.n, robust=plan.robust, half_fit=half_fit)


def _result(
    data: Surveyed,
    history: _History,
    raw: Outcome,
    sketch: Sketch,
    reweighted: Outcome | None,
    excess: float | None,
    weighted: Weighted | None = None,
) -> Fit:
    checksum = data.passes.verified_checksum()  # this may cost a pass, so it comes before their count
    read = list(history), data.passes.count, *checksum
    return Fit(data.n, raw, sketch, reweighted, *read, data.sample, data.ranges, excess, weighted)
