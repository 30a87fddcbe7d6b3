"""Parquet, CSV and data frames. Importing this package loads neither Arrow nor pandas."""

import os
from typing import Any

from ..base import TableDataset
from ..libraries import is_arrow, is_frame
from ..options import ReadOptions
from .listing import Listing, list_table


def with_arrow_as_pandas(value: Any) -> Any:
    """A polars or Arrow object as a pandas frame or series, and anything else as it is."""
    if not is_arrow(value):
        return value
    from .interchange import as_pandas

    return as_pandas(value)


def is_table(location: Any, options: ReadOptions) -> bool:
    """Whether `open_table` is the reader for this path, URL or object."""
    if isinstance(location, str | os.PathLike):
        return list_table(location, options) is not None
    return is_frame(location) or is_arrow(location)


def open_table(location: Any, options: ReadOptions) -> TableDataset:
    """Open something that `is_table` accepts."""
    if not isinstance(location, str | os.PathLike):
        from .frames import open_frame

        return open_frame(location, options)
    listing = list_table(location, options, required=True)
    assert listing is not None
    return open_listing(listing, options)


def open_listing(listing: Listing, options: ReadOptions) -> TableDataset:
    if listing.format == "parquet":
        from .parquet import ParquetDataset

        return ParquetDataset(listing, options)
    from .csv.dataset import CsvDataset

    return CsvDataset(listing, options)
