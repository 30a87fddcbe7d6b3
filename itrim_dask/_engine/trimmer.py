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


class Trimmer(ABC):
    """Trims `n` valid rows, of which `subsample` is at hand. See `InMemoryTrimmer` and `StreamingTrimmer`."""

    def __init__(self, loss: AnyLoss, subsample: HeldRows, n: int) -> None:
        self.loss, self.subsample, self.n = loss, subsample, n

    @abstractmethod
    def trim(self, estimate: Estimate, rule: Rule) -> Trim:
        """The proved trim of all rows at `estimate`."""

    @abstractmethod
    def converge(self, start: Estimate, rule: Rule, rounds: int, on_round: OnRound | None = None) -> Outcome:
        """A fixed point, or where `rounds` ran out. The path is free, and only its end is proved."""

    @abstractmethod
    def sketch(self, estimate: Estimate) -> Sketch:
        """A sketch of all losses at the estimate of the latest trim."""

    @abstractmethod
    def reweighting_rule(self, raw: Trim) -> Plausible:
        """The rule with which reweighting should begin after the latest trim, `raw`."""

    def start_from(self, found: Trim, sample: HeldRows) -> Estimate:
        """The start for `converge`, given the best fit that the search found on `sample`."""
        return found.estimate


def refit(loss: AnyLoss, moments: Moments, rule: Rule, count: float) -> tuple[Estimate, Rule]:
    """The estimate from the moments of `count` kept rows, and the rule for the next round."""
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
