"""Open Zarr stores and `.npy` files. Only metadata is read."""

import os
import posixpath
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import fsspec
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ObjectStore, StorePath, ZipStore

from ..._internals import unwrapped
from ..._stores.locations import resolve
from ..._stores.quiet import quiet
from ...errors import InputError, NotFoundError
from ..options import ReadOptions
from ..stamps import is_stamped, stamp
from .dataset import LONE_NAME, MOST_NAMES_SHOWN, Arrays, Group
from .files import Origin, digest
from .npy import NpyGrid
from .variables import Variable, relate
from .zarr_grid import ZarrGrid
from .zarr_stores import is_unlistable, listing

_METADATA = ("zarr.json", ".zgroup", ".zarray")
_DIMENSIONS = "_ARRAY_DIMENSIONS"
_IN_ARCHIVE = "It has none. Unpack it, or choose files in it with a URL like 'zip://*.csv::data.zip'."


class UnknownFormatError(InputError):
    """Something is there, but it is neither Zarr nor `.npy`."""


def open_location(location: str, options: ReadOptions) -> Arrays:
    origin = Origin(location, options.storage_options)
    with origin.reading("the data", InputError):
        fs, path = resolve(location, options.storage_options)
        fs.invalidate_cache()
        archive = re.fullmatch(r"(.*?\.zip)(?:/(.*))?", path, re.IGNORECASE)
        if archive and fs.isfile(archive[1]):
            return _open_zip(fs, archive[1], archive[2] or "", origin, options)
        if path.partition("?")[0].lower().endswith(".npy") and fs.isfile(path):
            return _open_npy(fs, path, origin, options)
        if isinstance(fs, LocalFileSystem):
            if os.path.isfile(path) and zipfile.is_zipfile(path):
                return _open_zip(fs, path, "", origin, options)
            store: Store | None = LocalStore(path, read_only=True) if os.path.isdir(path) else None
        else:
            store = FsspecStore.from_url(location, dict(options.storage_options or {}), read_only=True)
            store.fs.invalidate_cache()
        node = None if store is None else node_at(store, "")
        if node is None:
            raise _not_zarr(fs, path, origin)
        return open_node(node, options, origin)


def node_at(store: Store, path: str) -> Any:
    """The group or array at a path, or None. Consolidated metadata is not used: it may be stale."""
    try:
        return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
    except (FileNotFoundError, zarr.errors.ContainsArrayError, zarr.errors.NodeTypeValidationError):
        try:
            return zarr.open_array(store, path=path, mode="r")
        except FileNotFoundError:
            return None


def node_of(value: Any) -> Any:
    """The array or group in a store of Zarr, fsspec or obstore. Any other value is returned as it is."""
    store, path = (value.store, value.path) if isinstance(value, StorePath) else (value, "")
    if isinstance(value, fsspec.FSMap):
        store = FsspecStore.from_mapper(value, read_only=True)
    elif type(value).__module__.startswith("obstore"):
        store = ObjectStore(value, read_only=True)
    if not isinstance(store, Store):
        return value
    with Origin(f"the {type(value).__name__}").reading("the Zarr metadata", InputError):
        node = node_at(store, path)
    if node is None:
        raise NotFoundError(f"There is no Zarr array or group in the {type(value).__name__}.")
    return node


def _not_zarr(fs: Any, path: str, origin: Origin) -> InputError:
    if not fs.exists(path):
        if isinstance(fs, LocalFileSystem):
            with suppress(FileNotFoundError, NotADirectoryError):
                os.stat(path)  # `exists` hides a lack of permission, and this reports it
        return NotFoundError(
            f"{origin} does not exist.{_neighbours(fs, posixpath.dirname(path), 'Beside it')}"
        )
    if isinstance(fs, LocalFileSystem) and not (os.path.isfile(path) or os.path.isdir(path)):
        return InputError(f"{origin} is a pipe or a device, which can be read only once. Save it to a file.")
    return UnknownFormatError(
        f"{origin} is not a Zarr array or group, nor a .npy, NetCDF, Parquet or CSV file."
        f"{_neighbours(fs, path, 'In it') if fs.isdir(path) else ''}"
    )


def _neighbours(fs: Any, folder: str, where: str) -> str:
    try:
        names = sorted(posixpath.basename(name.rstrip("/")) for name in fs.ls(folder, detail=False))
    except (OSError, ValueError):
        return ""
    names = [name for name in names if name != "zarr.json" and not name.startswith(".")]
    more = ", and more" if len(names) > MOST_NAMES_SHOWN else ""
    return f" {where} are: {', '.join(names[:MOST_NAMES_SHOWN])}{more}." if names else ""


def _open_npy(fs: Any, path: str, origin: Origin, options: ReadOptions) -> Arrays:
    grid = NpyGrid.open(fs, path, origin)

    def identity() -> str:
        with origin.reading("the file's details"):
            fs.invalidate_cache(path)
            return digest([grid.shape, str(grid.dtype), stamp(fs.info(path))])

    group = Group({LONE_NAME: Variable.unnamed(LONE_NAME, grid)})
    return Arrays(
        str(origin), group, identity, options, proves_rows=lambda: is_stamped(fs.info(path)), is_lone=True
    )


def _open_zip(fs: Any, archive: str, inner: str, origin: Origin, options: ReadOptions) -> Arrays:
    with fs.open(archive) as file, zipfile.ZipFile(file) as opened:
        names = set(opened.namelist())
    # Zipping a store's folder, rather than its contents, puts everything one level down.
    roots = {posixpath.dirname(name) for name in names if posixpath.basename(name) in _METADATA}
    tops = sorted(root for root in roots if "/" not in root)
    if inner not in roots and "" not in roots and len(tops) == 1:
        inner = posixpath.join(tops[0], inner).rstrip("/")
    if inner not in roots:
        found = f"It has: {', '.join(sorted(roots - {''})[:MOST_NAMES_SHOWN])}." if roots else _IN_ARCHIVE
        raise NotFoundError(f"There is no Zarr array or group at {origin}. {found}")
    store: Store
    if isinstance(fs, LocalFileSystem):
        store = ZipStore(archive, mode="r")
    else:
        protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
        zipped = fsspec.filesystem(
            "zip", fo=archive, target_protocol=protocol, target_options=fs.storage_options
        )
        absent = (
            FileNotFoundError,
            IsADirectoryError,
            NotADirectoryError,
            KeyError,
        )  # older fsspec: KeyError
        wrapped = AsyncFileSystemWrapper(zipped, asynchronous=True)
        store = FsspecStore(wrapped, read_only=True, path="", allowed_exceptions=absent)
    return open_node(node_at(store, inner), options, origin, close=store.close)


def origin_of(node: Any) -> Origin:
    store = unwrapped(node.store)
    if isinstance(store, FsspecStore):
        protocol = store.fs.protocol if isinstance(store.fs.protocol, str) else store.fs.protocol[0]
        url = store.path if "://" in store.path else f"{protocol}://{store.path}"
        return Origin(url, store.fs.storage_options)
    if isinstance(store, LocalStore | ZipStore):
        return Origin(os.fspath(store.root if isinstance(store, LocalStore) else store.path))
    return Origin(f"a {type(store).__name__}")


def open_node(
    node: Any, options: ReadOptions, origin: Origin | None = None, close: Callable[[], None] | None = None
) -> Arrays:
    """An array or group. `origin` is given for a store that was opened here, and not by the caller."""
    if options.absent_chunks not in ("fill", "missing", "error"):
        raise InputError(
            f'absent_chunks must be "fill", "missing" or "error", not {options.absent_chunks!r}.'
        )
    place = origin or origin_of(node)
    variable = partial(zarr_variable, origin=place, absent_chunks=options.absent_chunks, peek=bool(origin))
    is_lone = isinstance(node, zarr.Array)
    root = (
        Group({LONE_NAME: variable(LONE_NAME, node)}) if is_lone else _read_group(node, "", variable, place)
    )
    root = replace(root, is_inner=bool(node.path) or ".zarr/" in str(place).rstrip("/"))
    # The lengths at opening count too, as rows appended since then are left out.
    opened = [(v.name, v.grid.shape, str(v.grid.dtype), v.dims, v.attrs) for v in root.variables.values()]

    def identity() -> str:
        with place.reading("the listing"):
            return digest([opened, listing(node.store, node.path)[0]])

    @cache
    def proves_rows() -> bool:
        with place.reading("the listing"):
            return listing(node.store, node.path)[1]

    return Arrays(str(place), root, identity, options, proves_rows=proves_rows, is_lone=is_lone, close=close)


def _read_group(node: Any, prefix: str, variable: Callable[[str, Any], Variable], origin: Origin) -> Group:
    with origin.reading("the Zarr metadata", InputError):
        members = {f"{prefix}{name}": member for name, member in _members(node, origin)}
        arrays = [variable(name, array) for name, array in members.items() if isinstance(array, zarr.Array)]
    subgroups = {
        name: partial(_read_group, member, f"{name}/", variable, origin)
        for name, member in sorted(members.items())
        if isinstance(member, zarr.Group)
    }
    attrs = dict(node.attrs)
    return Group(relate(arrays, attrs), attrs, subgroups)


def _members(node: Any, origin: Origin) -> list[tuple[str, Any]]:
    """The members as they are now. Consolidated metadata adds only names that cannot be listed."""
    reopen = partial(zarr.open_group, node.store, path=node.path, mode="r")
    fresh = node if node.metadata.consolidated_metadata is None else reopen(use_consolidated=False)
    is_listed = node.store.supports_listing
    try:
        with quiet():  # Zarr warns of each file in a group that is not a member
            members = list(fresh.members()) if is_listed else []
    except Exception as error:
        if not is_unlistable(error):
            raise
        members, is_listed = [], False
    if members:
        return members
    known = reopen().metadata.consolidated_metadata
    if known is None and not is_listed:
        raise InputError(
            f"The arrays of {origin} cannot be found, as it has no listing and no consolidated "
            "metadata. Run zarr.consolidate_metadata on it, or give the URL of one array."
        )
    return [(name, fresh[name]) for name in (known.metadata if known else ()) if name in fresh]


def zarr_variable(
    name: str, array: Any, origin: Origin, absent_chunks: str = "fill", peek: bool = False
) -> Variable:
    grid = ZarrGrid(name, array, origin, absent_chunks, peek=peek)
    attrs = dict(array.attrs)
    dims = attrs.pop(_DIMENSIONS, None)
    if array.metadata.zarr_format == 3:
        dims = array.metadata.dimension_names or dims
    elif dims is not None and array.fill_value is not None and grid.dtype.kind in "iuf":
        attrs["_FillValue"] = array.fill_value  # format 2 has one field for both, in xarray's convention
    if dims is None or len(dims) != array.ndim or None in dims:
        return Variable.unnamed(name, grid, attrs, array.fill_value)
    return Variable(name, grid, tuple(dims), attrs, array.fill_value)
