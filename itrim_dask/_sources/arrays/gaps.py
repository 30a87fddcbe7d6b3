"""Mask the cells of an array that `na_values` declares missing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sentinels import is_sentinel, sentinels
from .rows import Convert
from .validity import is_unsigned, scaling_of
from .variables import Variable


@dataclass(frozen=True)
class WithGaps:
    """A conversion that first masks the sentinels, and whatever lies within `tolerance` of one."""

    convert: Convert
    numbers: Sequence[float]
    tolerance: float = 0

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        data = np.ma.getdata(values)
        gaps = is_sentinel(data, self.numbers)
        for number in self.numbers if self.tolerance else ():
            gaps |= np.abs(data - np.float64(number)) < self.tolerance
        return self.convert(np.ma.array(values, mask=gaps) if gaps.any() else values)


def with_gaps(convert: Convert, variable: Variable, na_values: Sequence[str]) -> Convert:
    """`convert`, with the sentinels missing. In a packed array, they are stored or unpacked values."""
    numbers, dtype = sentinels(na_values), variable.grid.dtype
    if not numbers or dtype.kind not in "iuf":
        return convert
    if packing := scaling_of(variable.attrs):
        scale, offset = packing
        packed = [(number - offset) / scale for number in numbers]
        numbers += (code if dtype.kind == "f" else round(code) for code in packed if np.isfinite(code))
    elif packing := scaling_of(variable.encoding):  # xarray has unpacked it
        scale, offset = packing
        if np.dtype(variable.encoding.get("dtype", float)).kind != "f":
            numbers += [number * scale + offset for number in numbers if number == int(number)]
            return WithGaps(convert, numbers, abs(scale) / 2)
        numbers += [number * scale + offset for number in numbers]
    if is_unsigned(dtype, variable.attrs):
        numbers += [number - 256**dtype.itemsize for number in numbers]
    return WithGaps(convert, numbers)
