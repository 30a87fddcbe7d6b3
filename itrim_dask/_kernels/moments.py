"""The statistics that workers reduce: count, sums and products of rows about a centre."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .block import Floats, Ints
from .coded import Coded
from .compiled import loops
from .linalg import COLLINEAR, EPSILON, Factor, factorise, minus
from .records import stored_as
from .rows import Rows, stratified

# Rows enough to place a centre within the bulk.
CENTRE_ROWS = 255
# Within this many deviations of zero, centring would gain under two digits, and is skipped.
NEAR_ZERO = 4.0
# Below this unexplained share of its variance, a column costs a Gram matrix half its digits.
NEARLY_COLLINEAR = 1e-8
# For more columns than this, BLAS makes a Gram matrix quicker than the compiled loop.
COMPILED_WIDTH = 48
# Beyond this many columns, it matters whether a Gram matrix is copied.
LARGE_MATRIX = 200


@stored_as("Frame", "centre reference shear")
@dataclass(frozen=True)
class Frame:
    """The origin of some moments. Near the kept rows, it keeps their digits from cancelling."""

    centre: Floats
    reference: Floats | None = None
    """Regression only: the last column is the residual of these coefficients (intercept last)."""
    shear: Floats | None = None
    """Strictly upper triangular. Moments are of `x + x @ shear`; see `sheared_frame`."""

    def place(self, x: Floats) -> Floats:
        """Return the features in this frame. The result is valid until the next call."""
        width = x.shape[1]
        placed = minus(x, self.centre[:width])
        if self.shear is None:
            return placed
        columns = np.flatnonzero(self.shear.any(axis=0))
        placed = placed.copy()
        placed[:, columns] += placed @ self.shear[:width, columns]
        return placed

    def unshear(self, sums: Floats) -> Floats:
        return sums if self.shear is None else sums - sums @ self.shear


@stored_as("Moments", "frame count weight total products", weight="count")
@dataclass(frozen=True)
class Moments:
    """Weighted sums of some rows and of their products, in a frame."""

    frame: Frame
    count: int
    """The rows that were summed."""
    weight: float
    """The sum of their weights: `count`, if they have none."""
    sums: Floats
    products: Floats
    """The Gram matrix, which is sparse for many levels. The mean has only its trace, without axes."""

    @property
    def mean(self) -> Floats:
        return self.frame.centre + self.frame.unshear(self.sums / self.weight)

    @property
    def finite(self) -> bool:
        """No product is larger than both squares, so those tell."""
        return bool(np.isfinite(self.products.diagonal() if self.products.ndim else self.products).all())

    def lines(self, rows: Ints) -> Floats:
        """Return some rows of the Gram matrix as a dense array."""
        part: Any = self.products[rows]
        return part.toarray() if sparse.issparse(part) else part

    def _sheared_scatter(self) -> Floats:
        return self.products - np.outer(self.sums / self.weight, self.sums)

    def scatter(self) -> Floats:
        """Return the Gram matrix about the mean."""
        return self.frame.unshear(self.frame.unshear(self._sheared_scatter()).T)

    def rms(self) -> Floats:
        """Return each column's root mean square about the centre."""
        squares = self.frame.unshear(self.frame.unshear(self.products).T).diagonal()
        return np.sqrt(np.abs(squares) / self.weight)

    def squares(self, mix: Floats) -> float:
        """Sum the squares of `(x - mean) @ mix`, without the cancellation that `scatter` may have."""
        if self.frame.shear is not None:
            mix = mix - self.frame.shear @ mix
        if mix.ndim == 1 and len(mix) > LARGE_MATRIX:
            return float(mix @ self.products @ mix - (mix @ self.sums) * (mix @ self.sums / self.weight))
        return float(np.sum(mix * (self._sheared_scatter() @ mix)))

    def factor(self, columns: int, resolution: float = COLLINEAR) -> Factor:
        """Factorise the scatter of the first `columns` columns, ignoring what rounding explains."""
        rounding, shear = np.abs(self.mean), self.frame.shear
        if shear is not None:
            rounding += 2 * (rounding + self.rms()) @ np.abs(shear)
        noise = resolution * np.abs(self.products.diagonal()) + self.weight * (2 * EPSILON * rounding) ** 2
        factor = factorise(self._sheared_scatter()[:columns, :columns], noise[:columns])
        if shear is None:
            return factor
        whiten = factor.whiten + shear[np.ix_(factor.independent, factor.independent)] @ factor.whiten
        return replace(factor, whiten=whiten, null=factor.null + shear[:columns, :columns] @ factor.null)

    def all_apart(self, share: float) -> bool:
        """Whether the earlier columns leave over `share` of each one's squares unexplained. It is quick."""
        squares = self.products.diagonal()
        if not (self.finite and squares.all()):
            return False
        lower, failed = lapack.dpotrf(self._sheared_scatter().T, lower=True, overwrite_a=True, clean=False)
        return not failed and bool((lower.diagonal() ** 2 > share * squares).all())

    def moved(self, frame: Frame) -> "Moments":
        """Return these moments about another centre. Neither frame has a shear, unless they are the same."""
        step = self.frame.centre - frame.centre
        if not step.any():
            return self
        sums = self.sums + self.weight * step
        if self.products.ndim:
            products = self.products + np.outer(step, self.sums) + np.outer(sums, step)
        else:
            products = self.products + step @ (self.sums + sums)
        return Moments(frame, self.count, self.weight, sums, np.asarray(products))

    def minus(self, part: "Moments") -> "Moments":
        """Take out the moments of some rows, in the same frame. Large ones cancel the digits of the rest."""
        sums, products = self.sums - part.sums, _array(self.products - part.products)
        return Moments(self.frame, self.count - part.count, self.weight - part.weight, sums, products)

    def plus(self, other: "Moments") -> "Moments":
        if other.weight > self.weight:
            return other.plus(self)
        if not other.count and not other.weight and other.frame is self.frame:
            return self
        with np.errstate(all="ignore"):  # an overflow is reported when the moments are used
            other = other.moved(self.frame)
            sums, products = self.sums + other.sums, _array(self.products + other.products)
        return Moments(self.frame, self.count + other.count, self.weight + other.weight, sums, products)


def _array(products: Any) -> Floats:
    """Make an array again of the sum of two without axes, which NumPy gives as a scalar."""
    return products if products.ndim else np.asarray(products)


def squares_of(moments: Moments) -> Floats:
    """Return the size of each column's sum of squares, and last the weight, as that of a column of ones."""
    squares = moments.products.diagonal() if moments.products.ndim == 2 else moments.products
    return np.abs(np.append(squares, moments.weight))


def add(parts: Sequence[Moments]) -> Moments:
    return reduce(Moments.plus, parts)


def compiled_moments(rows: Rows, index: Ints, frame: Frame, weights: Floats | None = None) -> Moments | None:
    """Return the moments of the rows `index`, or None if the compiled loop does not serve them."""
    compiled = loops()
    if (
        not compiled
        or isinstance(rows.x, Coded)
        or frame.shear is not None
        or rows.x.shape[1] > COMPILED_WIDTH
    ):
        return None
    sums, products = compiled.gram(rows.x, rows.y, weights, index, frame.centre, frame.reference)
    return Moments(
        frame, len(index), float(len(index) if weights is None else weights[index].sum()), sums, products
    )


def sheared_frame(sample: Moments, columns: int, unexplained: float = NEARLY_COLLINEAR) -> Frame:
    """Return a frame that takes from each nearly collinear column what the earlier ones explain.

    A Gram matrix squares the condition number. Start and end times, or powers of a year, would be lost
    in its rounding, though the data tells them apart. Their remainders about the mean are not.
    """
    if not sample.finite or sample.count < 2 * columns:
        return sample.frame
    factor = sample.factor(columns, unexplained)
    shear = np.zeros(sample.products.shape)
    shear[:columns, factor.dependent] = factor.null
    np.fill_diagonal(shear, 0)
    if not shear.any():
        return sample.frame
    centre = np.append(sample.mean[:columns], sample.frame.centre[columns:])
    return replace(sample.frame, centre=centre, shear=shear)


def centre_of(x: Floats) -> Floats:
    """Return each column's lower median, or zero if that is near enough.

    It is a value of the data, so that sums of whole numbers and of equal values stay exact.
    """
    x = x[stratified(len(x), CENTRE_ROWS)]
    middle = (len(x) - 1) // 2
    centre = np.partition(x, middle, axis=0)[middle]
    with np.errstate(over="ignore"):
        deviation = np.partition(np.abs(x - centre), middle, axis=0)[middle]
        return np.where(np.abs(centre) <= NEAR_ZERO * deviation, 0.0, centre)
