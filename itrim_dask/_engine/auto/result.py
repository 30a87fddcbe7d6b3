"""What the last step says of its fit: the sound rows, their variance, and the estimate's errors."""

from dataclasses import dataclass

from ..._kernels.moments import Moments
from ..._losses.base import AnyLoss, Estimate
from .clusters import Fence
from .steps import Step
from .weights import Weights, weights_of

# With this, 95% intervals covered 91% to 96% in most simulations of 100 and 300 rows.
FEW_ROWS = 4.0


@dataclass(frozen=True)
class Weighted:
    """A fit whose rows are weighted by the law of their noise."""

    half: Estimate
    """The fit to half of the sample, from which it began."""
    fences: list[Fence]
    estimate: Estimate
    weights: Weights
    moments: Moments
    mean_loss: float
    """Of the sound rows."""
    freedom: float
    """Of their losses' chi-square law."""
    error_variance: float
    """In place of the noise's variance, this gives weighted least squares its standard errors."""

    @classmethod
    def of(cls, loss: AnyLoss, half: Estimate, fences: list[Fence], step: Step) -> "Weighted":
        weighed, unknowns = step.weighed, loss.freedom(step.weighed.moments, step.estimate)[1]
        rows, slope = weighed.effective_rows, weighed.slope(step.law.freedom)
        fitted = rows / max(rows - unknowns, 1)
        # Huber's correction for few rows grows as the weights vary.
        few_rows = fitted * (1 + FEW_ROWS * (1 / slope - 1) * (unknowns + 2) / rows) ** 2
        variance = few_rows * weighed.pulls / weighed.weight / slope**2  # Huber's sandwich
        weights, mean_loss = weights_of(step.law)
        return cls(
            half,
            fences,
            step.estimate,
            weights,
            weighed.moments,
            mean_loss * fitted,
            step.law.freedom,
            variance,
        )
