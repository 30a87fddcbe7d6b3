"""Sentinels: the numbers, such as -999, that `na_values` declares to stand for a missing value."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NetCDF's default fill value and the largest floats, which people type rounded: 9.97e36, -3.4e38.
_LONG_FILLS = (9.969209968386869e36, float(np.finfo(np.float32).max), float(np.finfo(np.float64).max))


def sentinels(na_values: Iterable[str]) -> list[float]:
    """The numbers that these spellings stand for. Words stand for none."""
    found: list[float] = []
    for spelling in na_values:
        with suppress(ValueError):
            number = float(spelling.replace("−", "-"))
            found.append(number)
            found += (math.copysign(fill, number) for fill in _LONG_FILLS if _rounds_to(fill, abs(number)))
    return [number for number in dict.fromkeys(found) if math.isfinite(number)]


def _rounds_to(exact: float, typed: float) -> bool:
    return any(float(f"{exact:.{digits}e}") == typed for digits in range(1, 17))


def is_sentinel(values: NDArray[Any], numbers: Sequence[float]) -> NDArray[np.bool_]:
    """Which values equal one of the numbers, at their own precision: no float32 equals the double -999.9."""
    if values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        # The largest 64-bit integers round up as doubles.
        whole = [int(n) for n in numbers if n == int(n) and limits.min <= n <= float(limits.max)]
        return np.isin(values, np.array([min(n, limits.max) for n in whole], values.dtype))
    with np.errstate(over="ignore", under="ignore"):
        # A double may have been a float32 in an earlier file.
        codes = np.concatenate([numbers, np.array(numbers, np.float32)]).astype(values.dtype)
    return np.isin(values, codes[(codes != 0) | (np.tile(numbers, 2) == 0)])
