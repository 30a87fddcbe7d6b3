"""Masked arrays of other libraries as NumPy's, since `numpy.asarray` drops a mask in silence."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .libraries import is_instance

_UNMASKED = {float, int, bool, str, type(None), np.ndarray, np.float64, np.float32, np.int64}


def as_numpy(value: Any) -> NDArray[Any]:
    """The value as a plain NumPy array, or as a masked one if it or any part of it has a mask."""
    if isinstance(value, list | tuple):
        return np.ma.stack(list(map(as_numpy, value))) if has_mask(value) else np.asarray(value)
    if is_instance(value, "pint", "Quantity"):
        return as_numpy(value.magnitude)
    mask = _foreign_mask(value)
    if not hasattr(value, "__array__") and (
        mask is not None or is_instance(value, "astropy.nddata", "NDData")
    ):
        value = value.data
    array = np.asanyarray(value)  # a variable of netCDF4, for one, gives a masked array
    if mask is None and not isinstance(array, np.ma.MaskedArray):
        return np.asarray(array)
    gaps = np.ma.getmask(array) if isinstance(array, np.ma.MaskedArray) else np.False_
    if mask is not None:
        gaps = gaps | np.broadcast_to(np.asarray(mask).astype(bool), array.shape)  # any bit of a flag counts
    return np.ma.array(np.asarray(array), mask=gaps)


def has_mask(value: Any) -> bool:
    """Whether the value, or anything in nested lists, has a mask."""
    if isinstance(value, list | tuple):
        return not {*map(type, value)} <= _UNMASKED and any(map(has_mask, value))
    is_masked = isinstance(value, np.ma.MaskedArray) or is_instance(value, "netCDF4", "Variable")
    return is_masked or _foreign_mask(value) is not None


def _foreign_mask(value: Any) -> Any:
    """The `mask` of astropy's `Masked`, `NDData` and their like. In pandas or netCDF4, it is none."""
    if isinstance(value, np.ma.MaskedArray) or type(value).__module__.startswith(
        ("xarray", "pandas", "dask", "netCDF4")
    ):
        return None
    mask = getattr(value, "mask", None)
    return mask if isinstance(mask, bool) or hasattr(mask, "dtype") else None
