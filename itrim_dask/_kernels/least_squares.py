"""Least squares from moments whose last column is the target."""

import numpy as np

from .block import Floats, Ints
from .moments import Moments

# A sum that is smaller than its terms by more than this has lost half its digits to cancellation.
CANCELLED = 1e-8


class LeastSquares:
    """The normal equations of some moments, solved about the means.

    The slopes and the fitted value at the mean row are then separate problems, and an offset in a
    column costs no digits. That holds without an intercept too, if the columns can make a constant.
    """

    def __init__(self, moments: Moments, fit_intercept: bool) -> None:
        self.weight = moments.weight
        self.mean = moments.mean[:-1]
        self.rms = moments.rms()[:-1]
        self.factor = moments.factor(len(self.mean))
        self.undetermined: Ints = self.factor.dependent
        """The columns whose coefficients these rows say nothing about."""
        self.constant: Floats | None = None
        """Coefficients (intercept last) that fit 1 to every row, if any do."""
        if fit_intercept:
            self.constant = np.append(np.zeros_like(self.mean), 1.0)
            return
        null = self.factor.null
        size = np.abs(self.mean) + self.rms
        nonzero = np.flatnonzero(np.abs(self.mean @ null) > CANCELLED * (size @ np.abs(null)))
        if len(nonzero):
            combination = null[:, nonzero[0]]
            self.constant = np.append(combination / (self.mean @ combination), 0.0)
            self.undetermined = np.delete(self.factor.dependent, nonzero[0])

    @property
    def rank(self) -> int:
        has_intercept = self.constant is not None and self.constant[-1] != 0
        return len(self.mean) - len(self.undetermined) + int(has_intercept)

    def solve(self, cross: Floats, mean_residual: float) -> Floats:
        """Coefficients (intercept last) for residuals with this mean and these centred cross products."""
        slopes = self.factor.solve(cross)
        rest = mean_residual - self.mean @ slopes
        if self.constant is not None:
            return np.append(slopes, 0.0) + rest * self.constant
        towards = self.factor.solve(self.mean)  # Sherman and Morrison's update, for the mean's share
        return np.append(slopes + towards * (rest / (1 / self.weight + self.mean @ towards)), 0.0)

    def unit_errors(self) -> Floats:
        """Standard errors (intercept last) for noise of variance 1. NaN where undetermined."""
        errors = np.hypot.reduce(self.root(), axis=1, initial=0.0)
        errors[self.undetermined] = np.nan
        return errors

    def root(self) -> Floats:
        """A matrix that, times its transpose, is the inverse Gram matrix of features and intercept."""
        root = np.zeros((len(self.mean) + 1, len(self.factor.independent)))
        root[self.factor.independent] = self.factor.whiten
        pull = self.mean @ root[:-1]
        if self.constant is not None:
            root = np.column_stack(
                [root - np.outer(self.constant, pull), self.constant / np.sqrt(self.weight)]
            )
        elif pull.any():
            length = np.linalg.norm(pull)
            along = root @ (pull / length)
            across = root - np.outer(along, pull / length)
            root = np.column_stack([across, along / np.hypot(1, np.sqrt(self.weight) * length)])
        return root


def newton_correction(root: Floats, step: Floats, moments: Moments, bent: Moments, longest: float) -> Floats:
    """Newton's step less the `step` of weighted least squares, if the Hessian is `moments` less `bent`.

    `root` is that of `moments`. In no direction does the step grow by more than the factor `longest`.
    """

    def gram(part: Moments, other: Floats) -> Floats:
        """`root.T @ X.T @ W @ X @ other`, taken about the mean."""
        mean = np.append(part.mean[:-1], 1.0)
        centred = root[:-1].T @ (part.scatter()[:-1, :-1] @ other[:-1])
        return centred + part.weight * np.multiply.outer(mean @ root, mean @ other)

    bends, axes = np.linalg.eigh(gram(bent, root))
    factors = 1 / np.maximum(1 - bends, 1 / longest) - 1
    return root @ (axes @ (factors * (gram(moments, step) @ axes)))
