"""The two ways in: Python objects become a `Source`, and stored data becomes a `Dataset`.

Each reader is imported when it is needed: Zarr and Dask's arrays take longer to load than a small fit takes.
"""

import os
from collections.abc import Sequence
from glob import has_magic
from typing import Any, cast

from .._stores.locations import resolve, shown
from ..errors import InputError, NotFoundError
from . import tables
from .base import CHUNK_BYTES, Dataset, Schema, Source, TableDataset
from .libraries import is_frame, is_instance
from .masks import as_numpy, has_mask
from .names import natural
from .options import ReadOptions
from .tables.listing import has_table_name, list_table
from .tables.walking import Entries, find_files


def as_source(
    X: Any, y: Any = None, *, like: Schema | None = None, chunk_bytes: int = CHUNK_BYTES, text: bool = True
) -> Source:
    """Any array or data frame, with its target. `like` is the schema of the model that will be applied.

    Without `text`, a frame's named columns of text and categories are left out.
    """
    from .arrays.dask_grid import has_unknown_chunks
    from .arrays.objects import array_source, target_source

    X, y = tables.with_arrow_as_pandas(X), tables.with_arrow_as_pandas(y)
    if is_frame(X):
        from .tables.frames import frame_source

        y = as_numpy(y) if has_mask(y) else y
        # These may be packed, masked or annotated, so they are read as they are beside an array.
        is_array = is_instance(y, "zarr", "Array") or is_instance(y, "xarray", "DataArray", "Variable")
        is_array |= is_instance(y, "dask.array", "Array") and not has_unknown_chunks(y)
        return frame_source(
            X, y, like=like, chunk_bytes=chunk_bytes, decode=target_source if is_array else None, text=text
        )
    if is_frame(y):
        from .tables.frame_target import numeric_target

        y = numeric_target(y)
    return array_source(X, y, like, chunk_bytes)


def open_dataset(location: Any, options: ReadOptions) -> Dataset:
    """A path or fsspec URL, an open Zarr array or group, an xarray object, an array or a data frame."""
    if not isinstance(location, str | os.PathLike):
        from .arrays.objects import open_object

        is_table = tables.is_table(location, options)
        return tables.open_table(location, options) if is_table else open_object(location, options)
    text = os.fspath(location)
    if has_table_name(text) and (listing := list_table(text, options)):
        return tables.open_listing(listing, options)
    from .arrays.netcdf import has_netcdf_name
    from .arrays.stored import UnknownFormatError, open_location

    if has_netcdf_name(text.partition("::")[0]) and (found := _netcdf(text, options)):
        return found
    try:
        if not (listing := list_table(text, options)):
            return open_location(text, options)
    except (NotFoundError, UnknownFormatError):
        if found := _netcdf(text, options):
            return found
        raise
    return tables.open_listing(listing, options)


def _netcdf(location: str, options: ReadOptions) -> Dataset | None:
    """The NetCDF files at a path, in a folder or matching a pattern. None if there is something else."""
    from .arrays.netcdf import open_netcdf

    fs, _, files = find_netcdf(location, options)
    return open_netcdf(fs, files, location, options) if files else None


def find_netcdf(location: str, options: ReadOptions) -> tuple[Any, str, Entries]:
    """Return the file system, the folder that the search began in, and the NetCDF files in their order."""
    from .arrays.files import Origin
    from .arrays.netcdf import has_netcdf_content, has_netcdf_name

    fs, path = resolve(location, options.storage_options)
    plain = shown(f"://{path}")[3:]  # without a URL's query
    with Origin(location, options.storage_options).reading("the list of files", InputError):
        root, files = find_files(fs, path, plain)
        if not files and has_magic(plain) and has_netcdf_name(path):
            raise NotFoundError(f"No file matches {shown(location)}. Check the pattern.")
        names = [file for file in files if has_netcdf_name(file)]
        if not names and files and has_netcdf_content(fs, next(iter(files))):
            names = list(files)
    return fs, root, {name: files[name] for name in sorted(names, key=natural)}


def index_as_columns(source: Any, names: Sequence[str | None]) -> Any:
    """Return a pandas frame with those of these names that are levels of its index as columns."""
    if not is_instance(source, "pandas", "DataFrame"):
        return source
    levels = [name for name in names if name and name in source.index.names and name not in source]
    return source.reset_index(levels) if levels else source


def with_labels(
    dataset: Any,
    source: Any,
    by: Sequence[str],
    sigma: str | None,
    as_text: Sequence[str],
    known: Any = None,
    time: str | None = None,
) -> Source:
    """A selection of `dataset`, as `LabelledBlock`s with these keys and sigmas.

    The keys in `as_text` are read as they are written, in a format without types. `known` is the Arrow
    table of the keys of saved fits, whose types then say how to read such a format.
    """
    if not isinstance(dataset, TableDataset):
        return cast(Source, dataset.with_labels(source, by, sigma))
    from .tables import labelled

    table: Any = dataset
    return labelled.with_labels(
        table,
        source,
        table.find(by),
        sigma and table.find([sigma])[0],
        table.find(as_text),
        known,
        time and table.find([time])[0],
    )
