"""NetCDF files, opened by xarray. Their values stay as they are stored, and are decoded as Zarr's are."""

import posixpath
import re
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache, partial
from importlib import import_module
from typing import Any

import numpy as np
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import NDArray

from ..._stores.locations import shown
from ...errors import InputError
from ..options import ReadOptions
from ..stamps import is_stamped, stamp
from .dataset import Arrays, Group
from .files import Origin, digest
from .grid import Box, SlicedGrid
from .netcdf_classic import is_cut_short
from .netcdf_series import joined
from .objects import stored_chunks
from .variables import Variable, relate

Groups = Callable[[], dict[str, Any]]
"""Picklable. Gives a file's groups as lazy datasets of xarray, by path."""

# Open at once in a process. A classic file from a URL is held whole.
MOST_REMOTE_FILES = 8
_NAME = re.compile(r"\.(nc[34]?|cdf|netcdf)$", re.IGNORECASE)
_CDF5, _HDF5 = b"CDF\x05", b"\x89HDF"
_CLASSIC = (b"CDF\x01", b"CDF\x02", _CDF5)
# The NetCDF and HDF5 libraries crash if two threads are in them, and xarray reads metadata without its lock.
_LIBRARY = threading.RLock()
# In memory, the library refuses a file that ends within a block of this size after its header.
_HEADER_BLOCK = 4096
_UNDECODED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False)


def has_netcdf_name(path: str) -> bool:
    return _NAME.search(shown(f"://{path}")) is not None  # without a URL's query


def has_netcdf_content(fs: Any, path: str) -> bool:
    return has_netcdf_start(_magic(fs, path))


def has_netcdf_start(head: bytes) -> bool:
    return head in (*_CLASSIC, _HDF5)


def _magic(fs: Any, path: str) -> bytes:
    return fs.cat_file(path, 0, 4)[:4]


@dataclass(frozen=True)
class _RemoteFile:
    """A file that each process opens for itself, since xarray cannot pickle every open one."""

    fs: Any = field(repr=False, compare=False)
    path: str = field(repr=False)
    magic: bytes
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> dict[str, Any]:
        return _open_remote(self)


@lru_cache(MOST_REMOTE_FILES)
def _open_remote(file: _RemoteFile) -> dict[str, Any]:
    if file.magic == _HDF5:
        with _LIBRARY:
            return _open(file.fs.open(file.path), "h5netcdf", True)
    try:
        import netCDF4
    except ImportError:
        return _open(file.fs.open(file.path), "scipy", False)
    from xarray.backends import NetCDF4DataStore

    content = file.fs.cat_file(file.path) + bytes(_HEADER_BLOCK)
    with _LIBRARY, netCDF4.Dataset("in memory", memory=content) as held:
        return {"/": _open(NetCDF4DataStore(held), "store", False)["/"].load()}


def _open(file: Any, engine: str, has_groups: bool) -> dict[str, Any]:
    """A file's groups as datasets of xarray, by path."""
    import xarray as xr

    settings: dict[str, Any] = {"engine": engine, "cache": False, **_UNDECODED}
    # An index is loaded whole, and would travel to the workers with each variable.
    settings["create_default_indexes"] = False
    return xr.open_groups(file, **settings) if has_groups else {"/": xr.open_dataset(file, **settings)}


@dataclass(frozen=True, eq=False)
class _FileVariable:
    """A variable that reads when it is sliced, and whose failures name its file."""

    groups: Groups
    group: str
    name: str
    origin: Origin
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        with self.origin.reading(f"the variable {self.name!r}"):
            variable = self.groups()[self.group].variables[self.name]
            with _LIBRARY:
                return variable[box].to_numpy()


def open_netcdf(
    fs: Any, files: Mapping[str, Mapping[str, Any]], location: str, options: ReadOptions
) -> Arrays:
    """One file with its groups, or the root groups of several as one. `files` gives each one's details."""
    place = Origin(location, options.storage_options)
    with ExitStack() as stack:
        roots, unlimited = [], set()
        for path, info in files.items():
            origin = place if len(files) == 1 else place.beside(posixpath.basename(path))
            with origin.reading("NetCDF", InputError):
                groups = _open_file(fs, path, info, origin, stack)
                roots.append(_group(groups, "/", origin))
                unlimited |= set(groups()["/"].encoding.get("unlimited_dims", ()))
        root = roots[0] if len(roots) == 1 else joined(roots, unlimited, place, options)
        # The stamps are those from before the files were opened, so a later change shows.
        identity = digest([(path, stamp(info)) for path, info in files.items()])
        return Arrays(
            str(place),
            root,
            lambda: identity,
            options,
            proves_rows=lambda: all(map(is_stamped, files.values())),
            close=stack.pop_all().close,
        )


def _open_file(fs: Any, path: str, info: Mapping[str, Any], origin: Origin, stack: ExitStack) -> Groups:
    magic = _magic(fs, path)
    if magic not in (*_CLASSIC, _HDF5):
        raise InputError(f"{origin} is not a NetCDF file, whatever its name says. Check how it was made.")
    if magic in _CLASSIC and info.get("size"):
        with fs.open(path, block_size=16 * _HEADER_BLOCK) as file:
            if is_cut_short(file, info["size"]):
                raise InputError(f"{origin} is cut short: it ends before its last value. Copy it again.")
    if isinstance(fs, LocalFileSystem):
        _require(["netCDF4"], origin)
        with _LIBRARY:
            datasets = _open(path, "netcdf4", magic == _HDF5)
        stack.callback(_close, datasets)
        return datasets.copy
    # The NetCDF library opens only paths and bytes, and SciPy knows only the two oldest formats.
    _require({_HDF5: ["h5netcdf", "h5py"], _CDF5: ["netCDF4"]}.get(magic, []), origin)
    stack.callback(_open_remote.cache_clear)
    return _RemoteFile(fs, path, magic)


def _close(datasets: Mapping[str, Any]) -> None:
    with _LIBRARY:
        for dataset in datasets.values():
            dataset.close()


def _require(modules: Sequence[str], origin: Origin) -> None:
    for module in modules:
        try:
            import_module(module)
        except ImportError:
            raise InputError(
                f'Reading {origin} needs {module}. Install the netcdf extra: pip install ".[netcdf]".'
            ) from None


def _group(groups: Groups, path: str, origin: Origin) -> Group:
    datasets = groups()
    dataset = datasets[path]
    variables = [
        _variable(groups, path, name, variable, origin) for name, variable in dataset.variables.items()
    ]
    related = relate(variables, dataset.attrs)
    inner = [name for name in datasets if name != path and posixpath.dirname(name) == path]
    subgroups = {name[1:]: partial(_group, groups, name, origin) for name in inner}
    return Group({variable.name: related[variable.name] for variable in variables}, dataset.attrs, subgroups)


def _variable(groups: Groups, group: str, name: str, variable: Any, origin: Origin) -> Variable:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    grid = SlicedGrid(
        _FileVariable(groups, group, name, origin, variable.shape, dtype), stored_chunks(variable)
    )
    return Variable(posixpath.join(group, name)[1:], grid, tuple(map(str, variable.dims)), variable.attrs)
