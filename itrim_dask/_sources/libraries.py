"""Recognise other libraries' objects, without importing a library that the caller has not imported."""

import sys
from typing import Any

# These are tables, though they lack Arrow's interface: a module, and then its classes.
_READ_THROUGH_ARROW = (
    ("polars", "LazyFrame"),
    ("pyarrow.dataset", "Dataset", "Scanner"),
    ("pyarrow.parquet", "ParquetFile", "ParquetDataset"),
    ("deltalake", "DeltaTable"),
)


def is_instance(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def is_frame(value: object) -> bool:
    """Whether this is a pandas or Dask data frame or series."""
    return any(is_instance(value, module, "DataFrame", "Series") for module in ("pandas", "dask.dataframe"))


def is_arrow(value: object) -> bool:
    """Whether this is a table or column of polars, Arrow or another library with Arrow's interface."""
    if any(is_instance(value, *names) for names in _READ_THROUGH_ARROW):
        return True
    if is_instance(value, "polars", "Series") and value.dtype.is_nested():  # type: ignore[attr-defined]
        return False  # a matrix, which NumPy converts
    exports = hasattr(type(value), "__arrow_c_stream__") or hasattr(type(value), "__arrow_c_array__")
    is_array = hasattr(type(value), "__array_interface__") or is_instance(
        value, "xarray", "DataArray", "Dataset", "Variable"
    )
    return exports and not is_array and not is_frame(value)


def has_labels(value: object) -> bool:
    """Whether this is one column whose `name` is the user's."""
    series = any(is_instance(value, module, "Series") for module in ("pandas", "dask.dataframe"))
    return series or is_instance(value, "xarray", "DataArray")


def meta_of(frame: Any) -> Any:
    """An empty pandas frame or series with the types of a Dask one."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)
