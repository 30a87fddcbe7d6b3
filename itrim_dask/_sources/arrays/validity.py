"""The attributes that say which values are valid and that xarray does not apply: CF's limits and `nodata`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

LIMITS = ("valid_range", "valid_min", "valid_max")
NODATA = ("nodata", "nodatavals")


def numbers_in(value: Any) -> NDArray[Any]:
    """Return an attribute's numbers. It has none if it is absent or holds anything else."""
    try:
        numbers = np.ravel(value.replace(",", " ").split() if isinstance(value, str) else value)
        numbers = numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers[numbers == numbers]


def scaling_of(attrs: Mapping[str, Any]) -> tuple[float, float] | None:
    """Return CF's scale and offset, if there are usable ones. Decoding reports any others."""
    try:
        scale = float(np.ravel(attrs.get("scale_factor", 1))[0])
        offset = float(np.ravel(attrs.get("add_offset", 0))[0])
    except (TypeError, ValueError, IndexError):
        return None
    return (scale, offset) if scale and (scale, offset) != (1, 0) else None


def is_unsigned(dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> bool:
    """Whether unsigned integers are stored as signed ones."""
    return dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"


def nodata_of(dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> list[float]:
    """Return the stored values that a raster calls `nodata`."""
    # xarray overlooks the `missing_value` of such integers.
    keys = (*NODATA, "missing_value") if is_unsigned(dtype, attrs) else NODATA
    codes = [code for key in keys for code in numbers_in(attrs.get(key)).tolist() if abs(code) < np.inf]
    wrapped = [code - 256**dtype.itemsize for code in codes] if is_unsigned(dtype, attrs) else []
    return codes + wrapped


def limits_of(dtype: np.dtype[Any], attrs: Mapping[str, Any]) -> tuple[float, float] | None:
    """Return the least and the greatest valid value after unpacking. `dtype` is the stored type."""
    pair, least, most = (numbers_in(attrs.get(key)) for key in LIMITS)
    given = [pair[:1], pair[1:]] if len(pair) == 2 else [least[:1], most[:1]]
    low, high = (
        float(one[0]) if len(one) else end for one, end in zip(given, (-np.inf, np.inf), strict=True)
    )
    if is_unsigned(dtype, attrs):
        is_wrapped = (len(one) and one.dtype.kind == "i" and one[0] < 0 for one in given)
        low, high = np.add([low, high], [256.0**dtype.itemsize * wraps for wraps in is_wrapped]).tolist()
    if low > high or (low, high) == (-np.inf, np.inf):
        return None
    if not (scaling := scaling_of(attrs)):
        return low, high
    margin = 0.5 * (dtype.kind != "f")  # so that no rounding puts a limit itself outside
    first, last = sorted(limit * scaling[0] + scaling[1] for limit in (low - margin, high + margin))
    if dtype.kind == "f" or not any(len(one) and one.dtype.kind == "f" for one in given):
        return first, last
    # CF wants the limits packed. Floats beside packed integers may be either, so both readings are valid.
    margin *= abs(scaling[0])
    return min(first, low - margin), max(last, high + margin)
