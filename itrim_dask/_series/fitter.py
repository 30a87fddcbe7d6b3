"""The kernel's Python side: its settings, and series of NumPy arrays in and fits out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._estimators.parameters import check_rate, seed_of
from .._kernels.block import Floats, Ints
from ..errors import InputError
from . import record
from .prior import Prior
from .students import students

RANDOM_NUMBERS = 4096
LINE = 8  # floats in a cache line
NO_SIGMA = np.empty(0)
# Residuals beyond this many deviations take no part in the correlation. A nearer limit would lower it.
KEPT_WITHIN = 3.3


class Series(NamedTuple):
    """Many series, end to end. All arrays are contiguous, and NaN or infinity marks a missing row."""

    x: Floats
    """A row for each feature: as long as `y`, or if `is_shared`, as one series."""
    y: Floats
    sigma: Floats
    """As long as `y`, or `NO_SIGMA`."""
    borders: Ints
    """Series `s` is `y[borders[s] : borders[s + 1]]`."""
    is_shared: bool = False

    @property
    def longest(self) -> int:
        return int(np.diff(self.borders).max(initial=0))


@dataclass(frozen=True)
class Fitter:
    """How each series is fitted and judged."""

    alpha: float | str = "auto"
    false_alarm_rate: float = 0.001
    seed: int = 0
    fit_intercept: bool = True
    nan_policy: str = "omit"

    @classmethod
    def checked(
        cls,
        alpha: Any,
        false_alarm_rate: Any,
        random_state: Any,
        fit_intercept: Any = True,
        nan_policy: Any = "omit",
    ) -> "Fitter":
        if nan_policy not in ("omit", "raise"):
            raise InputError(f'nan_policy must be "omit" or "raise", not {nan_policy!r}.')
        if not isinstance(fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {fit_intercept!r}.")
        is_share = isinstance(alpha, Real) and not isinstance(alpha, bool) and 0 < float(alpha) <= 1
        if not (is_share or (isinstance(alpha, str) and alpha == "auto")):
            raise InputError(
                f'alpha must be "auto", or the share of values to keep, above 0 and at most 1, not {alpha!r}.'
            )
        is_generator = isinstance(random_state, np.random.RandomState | np.random.Generator | None)
        if not (is_generator or (isinstance(random_state, Integral) and int(random_state) >= 0)):
            raise InputError(f"random_state must be a whole number, 0 or more, not {random_state!r}.")
        return cls(
            float(alpha) if is_share else alpha,
            check_rate(false_alarm_rate),
            seed_of(random_state),
            bool(fit_intercept),
            nan_policy,
        )

    @property
    def cutoff(self) -> float:
        """The score above which a value is an outlier."""
        return -float(special.ndtri(self.false_alarm_rate / 2))

    def fit(
        self,
        series: Series,
        *,
        is_ordered: bool = False,
        packing: float = 0.0,
        loan: tuple[Sequence[Prior], Floats] | None = None,
    ) -> Floats:
        """Return a `record` for each series, without its number of outliers.

        Rows are sorted first, unless `is_ordered`: by time, or for a mean by value.
        `packing` is the step between the values that the target can take, if that is known.
        For short series, `loan` holds the priors and the records of their own fits.
        """
        from .kernel import algebra, reweighting, trimming
        from .kernel.series import AUTO, fit_series

        terms, rows = len(series.x) + 1, series.longest + 1
        records = np.full((len(series.borders) - 1, record.width(terms)), loan[1] if loan else np.nan)
        if loan and self.alpha == 1:  # least squares keeps the scale and the errors of the textbook
            return records
        # Without an intercept, the kernel knows only the other terms.
        free = terms - (not self.fit_intercept)
        own = records if self.fit_intercept else records.compress(record.without_intercept(terms), axis=1)
        for prior in loan[0] if loan else [Prior(0.0, 0)]:
            fit_series(
                *series,
                is_ordered,
                AUTO if self.alpha == "auto" else float(self.alpha),
                packing,
                _uniform(self.seed),
                reweighting.make_tables(),
                prior[:],
                prior.bounds() if loan else np.empty((0, 0)),
                _aligned(terms + 1, rows),
                _aligned(free + 1, trimming.largest_sample(free)),
                _aligned(algebra.VECTORS, rows),
                np.empty((free + 1, free)),
                np.empty((3, free)),
                np.empty(terms + 1),
                np.empty((2, rows), np.int64),
                own,
            )
        if not self.fit_intercept:
            records[own[:, record.FREEDOM] > 0] = 0.0
            records[:, record.without_intercept(terms)] = own
        records[:, record.inflations(terms)] = 1.0
        return records

    def correlate(self, series: Series, records: Floats, fitted: Floats) -> None:
        """Note in `records` how alike neighbouring residuals are. The rows must be in order of time."""
        from .kernel.correlation import correlate_series

        reach, rows = np.inf if self.alpha == 1 else KEPT_WITHIN, series.longest + 1
        scratch = _aligned(2 * len(series.x) + 3, rows), np.empty(rows, np.int64)
        correlate_series(*series, fitted, reach, *scratch, records)

    def judge(self, series: Series, records: Floats, tests: int = 1) -> tuple[Floats, Floats]:
        """Each row's fitted value, and its score with the sign of its residual. NaN where there is none.

        The score is the residual over its standard deviation, shrunk in a short series as far as
        Student's t lies beyond the normal law at this rate. So one cutoff serves series of any length.
        It is shrunk further if a row's score will be the largest of several `tests`.
        """
        from .kernel.judging import judge_series

        fitted, deviates = np.empty(len(series.y)), np.empty(len(series.y))
        shrinkage = self.cutoff / students((self.false_alarm_rate / tests,))[0]
        judge_series(
            *series, np.ascontiguousarray(records), shrinkage, np.empty(series.longest), fitted, deviates
        )
        return fitted, deviates


def gap_refusal(place: str) -> InputError:
    return InputError(
        f'{place} has a missing value, and nan_policy is "raise". Correct it, or use nan_policy="omit".'
    )


def _aligned(rows: int, columns: int) -> Floats:
    """Scratch of at least this size whose rows start on cache lines, which speeds vector instructions."""
    columns = -(-columns // LINE) * LINE
    room = np.empty(rows * columns + LINE)
    start = -(room.ctypes.data // room.itemsize) % LINE
    return room[start : start + rows * columns].reshape(rows, columns)


@lru_cache(maxsize=8)
def _uniform(seed: int) -> Floats:
    """Every series draws the same numbers, so its fit does not depend on which others come with it."""
    return np.random.default_rng(seed).random(RANDOM_NUMBERS)
