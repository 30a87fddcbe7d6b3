"""The trimming interface: which rows a rule keeps at an estimate, wherever the rows are."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels.moments import Moments
from .._kernels.rows import SortKey
from .._kernels.sketch import Sketch
from .._losses.base import AnyLoss, Estimate
from ..errors import InputError
from .held import HeldRows
from .rules import Plausible, Rule


@dataclass(frozen=True)
class Trim:
    """The rows that a rule keeps at an estimate."""

    estimate: Estimate
    rule: Rule
    threshold: SortKey
    moments: Moments
    fingerprint: int
    objective: float
    proved: bool = True
    """If not, these are still as many real rows as asked for, but better ones may lie outside the band."""

    @property
    def count(self) -> int:
        return round(self.moments.count)


@dataclass(frozen=True)
class Outcome:
    """Where rounds ended. Its trim is proved."""

    trim: Trim
    converged: bool


OnRound = Callable[[Trim], None]
Converge = Callable[[Rule, int, OnRound], Outcome]
"""`Trimmer.converge` with its start given."""


class Trimmer(ABC):
    """Trims `n` valid rows, of which `subsample` is at hand. See `InMemoryTrimmer` and `StreamingTrimmer`."""

    def __init__(self, loss: AnyLoss, subsample: HeldRows, n: int) -> None:
        self.loss, self.subsample, self.n = loss, subsample, n

    @abstractmethod
    def trim(self, estimate: Estimate, rule: Rule, previous: Trim | None = None) -> Trim:
        """Return the proved trim of all rows at `estimate`. `previous` is that of the round before."""

    @abstractmethod
    def converge(self, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None = None) -> Outcome:
        """Make rounds until a fixed point, or until they run out. Only the last is sure to be proved."""

    @abstractmethod
    def sketch(self, estimate: Estimate) -> Sketch:
        """Return a sketch of all losses at `estimate`. It may be scaled up from the subsample."""

    @abstractmethod
    def reweighting_rule(self, raw: Trim) -> Plausible:
        """Return the rule with which reweighting should begin after the fit `raw`."""

    @abstractmethod
    def converge_from(self, found: Trim, sample: HeldRows) -> Converge:
        """Prepare to converge from the fit `found` on `sample`, which the caller may then free."""


def refit(loss: AnyLoss, moments: Moments, rule: Rule, count: float) -> tuple[Estimate, Rule]:
    """Return the estimate from the moments of `count` kept rows, and the rule for the next round."""
    estimate = loss.refit(moments)
    return estimate, rule.after(count, loss.total(moments, estimate))


def overflow_error() -> InputError:
    return InputError(
        "The squares of the kept rows overflow: values beyond about 1e150 are in more rows than alpha trims, "
        'or they captured the start. Use init="robust" and a smaller alpha, or set them to NaN.'
    )


def checked(trim: Trim) -> Trim:
    if not (trim.moments.finite and np.isfinite(trim.threshold.loss)):
        raise overflow_error()
    return trim
