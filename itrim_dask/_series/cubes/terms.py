"""The terms of a cube's fit: a polynomial and seasons in the coordinate of the fitted dimension."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._kernels.block import Floats
from ..._sources.arrays.times import Time
from ...errors import InputError

# Plain powers of a higher degree are too nearly collinear to be told apart.
MOST_DEGREE = 6
# So are the powers of numbers that lie this many times their span from 0, as years do.
FAR_FROM_ZERO = 4
# A pixel's record grows with the square of the terms, and takes a megabyte with this many.
MOST_TERMS = 500


@dataclass(frozen=True)
class Terms:
    degree: int = 0
    periods: tuple[float, ...] = ()
    features: tuple[str, ...] = ()
    origin: str | float | None = None
    """Where time is 0: a date, or a value of the coordinate. Set by `anchored`."""
    calendar: str | None = None

    @classmethod
    def checked(cls, degree: Any, periods: Any, features: Sequence[str]) -> Self:
        if isinstance(degree, bool) or not (isinstance(degree, Integral) and 0 <= int(degree) <= MOST_DEGREE):
            raise InputError(f"degree must be a whole number from 0 to {MOST_DEGREE}, not {degree!r}.")
        terms = cls(int(degree), _periods(periods), tuple(features))
        if len(terms.names) > MOST_TERMS:
            raise InputError(
                f"A series takes up to {MOST_TERMS} terms, and these make {len(terms.names):,}, with two for "
                "each period. Give fewer periods or features."
            )
        if twice := [name for name in features if terms.names.count(name) > 1]:
            raise InputError(f"There is already a term named {twice[0]!r}. Give the feature another name.")
        return terms

    @classmethod
    def from_document(cls, time: Mapping[str, Any], features: Sequence[str] = ()) -> Self:
        return cls(time["degree"], tuple(time["periods"]), tuple(features), time["origin"], time["calendar"])

    def document(self) -> dict[str, Any]:
        """Return the terms of time, as saved fits hold them."""
        return {name: value for name, value in asdict(self).items() if name != "features"}

    @property
    def uses_time(self) -> bool:
        return bool(self.degree or self.periods)

    @property
    def is_mean(self) -> bool:
        return not (self.uses_time or self.features)

    @property
    def names(self) -> list[str]:
        powers = ["time" if power == 1 else f"time^{power}" for power in range(1, self.degree + 1)]
        waves = [f"{wave}({period:.10g})" for period in self.periods for wave in ("cos", "sin")]
        return ["intercept", *powers, *waves, *self.features]

    @property
    def attrs(self) -> dict[str, Any]:
        """What a reader needs to evaluate the terms of time."""
        if self.calendar is None:
            return {} if self.origin is None else {"origin": self.origin}
        return {"origin": self.origin, "calendar": self.calendar, "time_units": f"days since {self.origin}"}

    def anchored(self, time: Time) -> Self:
        """Return the terms with the origin for this time: its first date, or for numbers 0."""
        if not self.uses_time:
            return self
        time.check()
        known = time.values[time.known]
        if not len(known):
            raise InputError(f"The coordinate {time.name or time.dim!r} has no valid value. Correct it.")
        if time.calendar is not None:
            return replace(self, origin=time.first, calendar=time.calendar)
        first, last = known.min(), known.max()
        is_far = self.degree > 1 and min(abs(first), abs(last)) > FAR_FROM_ZERO * (last - first)
        return replace(self, origin=float(first) if is_far else 0.0)

    def times(self, time: Time) -> Floats:
        """Return the time as numbers from the origin. Dates and durations count in days."""
        if time.calendar != self.calendar:
            raise InputError(
                f"The fits count time in {_described(self.calendar)}, but the coordinate "
                f"{time.name!r} holds {_described(time.calendar)}. Convert it, or fit again."
            )
        return time.since(self.origin or 0)

    def of_time(self, times: Floats) -> Floats:
        """A row for each term of time."""
        rows = [times**power for power in range(1, self.degree + 1)]
        for period in self.periods:
            angles = 2 * np.pi * (times % period / period)
            # A wave that is sampled at its zeros must be zero, and not a rounding error that can be fitted.
            rows += [np.where(abs(wave) < 1e-12, 0.0, wave) for wave in (np.cos(angles), np.sin(angles))]
        return np.array(rows).reshape(len(rows), len(times))


def _periods(given: Any) -> tuple[float, ...]:
    items = given.split(",") if isinstance(given, str) else () if given is None else given
    try:
        periods = tuple(map(_period, items if isinstance(items, Iterable) else [items]))
    except (TypeError, ValueError):
        periods = (math.nan,)
    if not all(0 < period < math.inf for period in periods) or len(set(periods)) < len(periods):
        raise InputError(
            "periods must be different numbers above 0, in days for dates and otherwise in the coordinate's "
            f"unit, such as [365.25]; not {given!r}."
        )
    return periods


def _period(value: Any) -> float:
    is_number = isinstance(value, Real | str) and not isinstance(value, np.timedelta64)
    return float(value) if is_number else pd.Timedelta(value) / pd.Timedelta(days=1)


def _described(calendar: str | None) -> str:
    return "numbers" if calendar is None else f"dates of the {calendar} calendar"
