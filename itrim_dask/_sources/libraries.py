"""Recognise other libraries' objects, without importing a library that the caller has not imported."""

import sys


def is_instance(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def is_frame(value: object) -> bool:
    """Whether this is a pandas or Dask data frame or series."""
    return any(is_instance(value, module, "DataFrame", "Series") for module in ("pandas", "dask.dataframe"))


def has_labels(value: object) -> bool:
    """Whether this is one column whose `name` is the user's."""
    series = any(is_instance(value, module, "Series") for module in ("pandas", "dask.dataframe"))
    return series or is_instance(value, "xarray", "DataArray")
