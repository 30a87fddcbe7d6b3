"""From the half fit to the weighted fit of all rows: steps on the sample, then a few passes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..._kernels.block import Mask
from ..._kernels.rows import Rows
from ..._losses.base import AnyLoss, Estimate
from ..held import HeldRows
from ..in_memory import InMemoryTrimmer
from ..passes.running import RowPass, RunPass
from ..reweight import reweight
from ..start.rare_levels import refit_unsampled_levels
from ..trimmer import OnRound, Trim
from .clusters import Fence
from .half import least_scale
from .mixture import Mixture
from .steps import SELECTING, Step, Stepper
from .weighing import is_signed

R = TypeVar("R")

# Fewer rows cannot show a law, and are reweighted as after any trimmed fit.
LEAST_ROWS, ROWS_PER_UNKNOWN = 20, 10
# Steps end once their squared length, in standard errors for each unknown, is under these. What is then
# left is a small share of that. Passes are dear, and steps on the sample are not.
PASS_TOLERANCE, HELD_TOLERANCE = 0.1, 1e-4
# With fewer rows than this, the reweighted fit is tried as a start too.
FEW_ROWS_PER_UNKNOWN = 300
# So many rows for each unknown give Newton's step to about 1%.
HESSIAN_ROWS, MOST_THINNING = 10_000, 8
SAMPLE_STEPS, MOST_STEPS = 10, 100


def can_show_law(loss: AnyLoss, n: int) -> bool:
    return n >= LEAST_ROWS + ROWS_PER_UNKNOWN * loss.least_rows


def _run_here(pieces: Sequence[Rows], request: RowPass[R]) -> R:
    with np.errstate(all="ignore"):
        return request.of_rows(pieces)


def _start(stepper: Stepper, half: Trim) -> tuple[Estimate, Mixture]:
    """The half fit and its law, unless there are few rows and the reweighted fit explains them as well.

    A fit to few rows can lie so far off centre that one side of sound noise passes for a cluster.
    """
    loss, sample = stepper.loss, stepper.sample
    score, law = stepper.first_law(half.estimate)
    # Only the densities of signed residuals are likelihoods, which compare between estimates.
    comparable = is_signed(loss) and not half.estimate.rank
    if comparable and len(law.scales) > 1 and len(sample) < FEW_ROWS_PER_UNKNOWN * loss.least_rows:
        other = reweight(InMemoryTrimmer(loss, sample), half).trim
        if other.threshold.loss and not other.estimate.needs_refining:
            other_score, other_law = stepper.first_law(other.estimate)
            if other_score > score - loss.least_rows:
                return other.estimate, other_law
    return half.estimate, law


def weighted_fit(
    loss: AnyLoss,
    sample: HeldRows,
    half: Trim,
    fences: list[Fence],
    run: RunPass | None,
    n: int,
    varying: Mask,
    most: int,
    on_step: OnRound,
) -> Step | None:
    """The last of at most `most` steps on all `n` rows. None if the sound rows have no noise to weigh.

    Without `run`, the sample is all rows. `varying` says which columns are not constant over all rows.
    """
    if not half.threshold.loss or half.estimate.needs_refining:
        return None
    stepper, here = (
        Stepper(loss, sample, fences, least_scale(loss, sample, half)),
        partial(_run_here, sample.pieces),
    )
    (estimate, law), most = _start(stepper, half), max(1, min(most, MOST_STEPS))
    if run is None:
        return stepper.converge(here, (estimate, law), HELD_TOLERANCE, most, on_step)
    threshold = half.threshold
    if can_show_law(loss, len(sample)) and (
        step := replace(stepper, selecting=SELECTING[1:]).converge(
            here, (estimate, law), PASS_TOLERANCE, SAMPLE_STEPS
        )
    ):
        estimate, law, threshold = step.estimate, step.law, step.trim.threshold
    estimate = refit_unsampled_levels(loss, estimate, threshold, sample, varying, run, len(sample))
    # A category's rare levels need all their rows.
    thinning = (
        1 if loss.takes_codes else int(np.clip(n // (HESSIAN_ROWS * loss.least_rows), 1, MOST_THINNING))
    )
    return replace(stepper, thinning=thinning).converge(run, (estimate, law), PASS_TOLERANCE, most, on_step)
