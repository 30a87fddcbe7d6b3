"""Choose the feed for a source."""

import os
from typing import Any

from ..._sources.arrays.netcdf import has_netcdf_name
from ..._sources.arrays.stored import UnknownFormatError
from ..._sources.opening import find_netcdf
from ..._sources.tables.listing import Listing, list_table
from ..._sources.tables.walking import find_files
from ..._stores.history import History
from ..._stores.locations import resolve, shown
from ...errors import InputError, NotFoundError
from ..job import parquet_refusal
from ..request import Request
from .feed import Feed
from .netcdf_feed import NetcdfFeed
from .table_feed import TableFeed
from .zarr_feed import ZarrFeed


def open_feed(source: Any, request: Request, history: History) -> Feed:
    if not isinstance(source, str | os.PathLike):
        raise InputError("--incremental tells new data by its files. Give the source as a path or a URL.")
    location = os.fspath(source)
    try:
        feed = _open_feed(location, request, history)
    except (NotFoundError, UnknownFormatError):
        # A folder that has been emptied has nothing new, but one that is absent may be a lost mount.
        fs, path = resolve(location, request.read.storage_options)
        root, files = find_files(fs, path, path)
        if files or not history.n_entries or not fs.isdir(root):
            raise
        return TableFeed(request, history, Listing(fs, root, {}, "parquet", shown(location)))
    if request.parquet and not isinstance(feed, TableFeed):
        raise parquet_refusal(shown(location))
    return feed


def _open_feed(location: str, request: Request, history: History) -> Feed:
    if not has_netcdf_name(location) and (listing := list_table(location, request.read)):
        return TableFeed(request, history, listing)
    fs, root, files = find_netcdf(location, request.read)
    if files:
        return NetcdfFeed(request, history, location, fs, root, files)
    return ZarrFeed(request, history, location)
