"""Weight the rows by their law, refit, and learn the law again, until neither changes."""

from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.block import Floats
from ..._kernels.rows import LAST_ROW, SortKey
from ..._kernels.sketch import Sketch
from ..._losses.base import AnyLoss, Estimate
from ..held import HeldRows
from ..in_memory import frame_rows
from ..passes.running import RunPass
from ..rules import Smallest, quantile_key
from ..trimmer import OnRound, Trim
from .clusters import Fence
from .learning import Learner
from .mixture import Mixture
from .weighing import Weighed, WeighingPass, deviations_of, histogram, is_signed
from .weights import Grid, Weights, weights_of

# The components are chosen anew at these steps, and after the last the law stays as it is, so that steps end.
SELECTING, LEARNING_STEPS = (0, 2, 5, 9), 14
# Where no law fits well, the steps creep. So after this many, the tolerance grows by this factor a step.
PATIENCE, EASING = 2, 2.0
# Newton's step is at most this many times as long as that of weighted least squares.
LONGEST = 4.0
# The law has settled when the rows' pulls on the fit change by less than this share of their variance.
SETTLED_PULLS = 1e-3


@dataclass(frozen=True)
class Step:
    """One pass at an anchor, and the `estimate` that it leads to."""

    trim: Trim
    """The rows that count as sound at the anchor. Of its moments, only the count is theirs."""
    weights: Weights
    weighed: Weighed
    estimate: Estimate
    learner: Learner
    law: Mixture
    """Of the deviations from `estimate`."""
    length: float
    """The squared length of the step, in standard errors, for each unknown."""
    converged: bool

    @property
    def sketch(self) -> Sketch:
        """The histogram, as a sketch of the losses."""
        losses = self.learner.deviations**2
        order = np.argsort(losses, kind="stable")
        keys = losses[order].view(np.int64)
        return Sketch(keys, keys, self.learner.counts[order].astype(np.int64), 0)


@dataclass(frozen=True)
class Stepper:
    """Makes steps for a loss. The `sample` places the frames, and no noise is finer than `least_scale`."""

    loss: AnyLoss
    sample: HeldRows
    fences: list[Fence]
    """Rows beyond one of these get no weight."""
    least_scale: float
    """In the units of the first estimate's deviations."""
    thinning: int = 1
    """That of `WeighingPass`."""
    selecting: tuple[int, ...] = SELECTING

    def first_law(self, estimate: Estimate) -> tuple[float, Mixture]:
        """The score and the law of the sample's deviations from `estimate`."""
        pieces = self.sample.pieces
        deviations = np.concatenate([deviations_of(estimate, one, self.fences) for one in pieces])
        sizes = np.abs(deviations)
        scale = max(float(np.quantile(sizes[sizes > 0], 0.1, method="lower")), self.least_scale)
        grid = Grid.around(scale, self.loss.dimensions)
        counts, squares = histogram(grid, *grid.locate(deviations)[:2])
        return self._learner(estimate, grid, counts, squares).select(is_signed(self.loss))

    def converge(
        self,
        run: RunPass,
        start: tuple[Estimate, Mixture],
        tolerance: float,
        most: int,
        on_step: OnRound | None = None,
    ) -> Step | None:
        """The last of at most `most` steps. None if the weights leave too few rows for a fit."""
        (estimate, law), longest = start, LONGEST
        step: Step | None = None
        for number in range(most):
            allowed = tolerance * EASING ** max(0, number - PATIENCE)
            before, step = step, self._step(run, estimate, law, number, longest, allowed)
            if step is None:
                return None
            if on_step:
                on_step(step.trim)
            if step.converged:
                break
            if before and step.length > before.length:
                longest = 1 + (longest - 1) * 0.7  # it overshot, or the law changed under it
            estimate, law = step.estimate, step.law
        return step

    def _step(
        self, run: RunPass, anchor: Estimate, law: Mixture, number: int, longest: float, tolerance: float
    ) -> Step | None:
        loss, weights, losses = self.loss, weights_of(law)[0], self.sample.losses(anchor)
        near = frame_rows(loss, self.sample, losses, quantile_key(losses, self.sample.number, 0.5))
        weighed = run(
            WeighingPass(loss, anchor, loss.frame(near, anchor), weights, self.fences, self.thinning)
        )
        if not (
            weighed
            and weighed.moments.finite
            and weighed.weight > 0
            and weighed.effective_rows > loss.least_rows
        ):
            return None
        moments, refitted = weighed.moments, loss.refit(weighed.moments)
        before, after = loss.total(moments, anchor), loss.total(moments, refitted)
        if not (before > 0 and after > 0) or refitted.rank != anchor.rank:
            return None
        estimate = _newton(loss, anchor, refitted, weighed, longest)
        gain = loss.objective(moments, anchor, 0) - loss.objective(moments, refitted, 0)
        unit = 1.0 if anchor.rank else after / loss.dimensions  # a deviance needs none
        length = abs(gain) / unit * weighed.effective_rows / weighed.slope(loss.dimensions) ** 2
        length /= _unknowns(loss, anchor)

        learner = self._learner(anchor, weights.grid, weighed.counts, weighed.squares)
        if number < LEARNING_STEPS:
            law = learner.better(law) if number in self.selecting else learner.refit(law)
        converged = length < tolerance and _same_pulls(learner, weights, weights_of(law)[0])
        # A covariance is the unit of its own distances, which therefore change with it.
        law = law.scaled(np.sqrt(after / before))
        trim = _sound_rows(loss, anchor, weights, weighed)
        return Step(trim, weights, weighed, estimate, learner, law, length, converged)

    def _learner(self, estimate: Estimate, grid: Grid, counts: Floats, squares: Floats) -> Learner:
        # The bins at the ends hold all rows beyond the grid's reach, which no law need explain.
        loss, used, points = self.loss, np.flatnonzero(counts[1:-2]) + 1, grid.points
        signs = np.where(used < grid.size // 2, -grid.unit, grid.unit)
        widths = (points[used + 1] - points[used]) * grid.unit
        # The rows of a fit lie nearer to it than others, and a narrower law would take those for a cluster.
        most = min(estimate.rank or loss.dimensions, max(1.0, (counts.sum() / loss.least_rows) ** 2 / 8))
        # The mean's columns may differ in spread, and its losses then have fewer degrees of freedom.
        freedom = (most if estimate.rank else 1.0, most)
        deviations = signs * np.sqrt(squares[used] / counts[used])
        return Learner(deviations, counts[used], widths, self.least_scale, loss.least_rows, freedom)


def _sound_rows(loss: AnyLoss, anchor: Estimate, weights: Weights, weighed: Weighed) -> Trim:
    moments = replace(weighed.moments, count=weighed.n_kept)
    objective = loss.objective(moments, anchor, 0) if anchor.rank else float(weighed.kept_loss)
    return Trim(anchor, Smallest(weighed.n_kept), SortKey(weights.threshold, LAST_ROW), moments, 0, objective)


def _unknowns(loss: AnyLoss, estimate: Estimate) -> int:
    rank = estimate.rank
    return rank * (rank + 3) // 2 or loss.least_rows * loss.dimensions


def _same_pulls(learner: Learner, old: Weights, new: Weights) -> bool:
    before, after = (one.of(learner.deviations)[0] * learner.deviations / old.grid.unit for one in (old, new))
    shared, counts = learner.counts @ (before * after), learner.counts
    return bool(shared**2 >= (1 - SETTLED_PULLS) * (counts @ before**2) * (counts @ after**2))


def _newton(
    loss: AnyLoss, anchor: Estimate, refitted: Estimate, weighed: Weighed, longest: float
) -> Estimate:
    """The refit, moved on to allow for how the weights will change with it."""
    if (
        (bent := weighed.bent)
        and bent.weight
        and (own := loss.newton_step(anchor, refitted, weighed.moments, bent, longest))
    ):
        return own
    if anchor.rank:
        return refitted  # a longer step would also change the covariance's size, which the law holds
    # One factor for all directions must stay under 2, or it diverges in those that need none.
    factor = min(1 / weighed.slope(loss.dimensions), longest, longest if is_signed(loss) else 1.7)
    return refitted.beyond(anchor, factor - 1) or refitted
