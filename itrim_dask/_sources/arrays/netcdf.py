"""NetCDF files, opened by xarray. Their values stay as they are stored, and are decoded as Zarr's are."""

import posixpath
import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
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
from .netcdf_series import joined
from .objects import stored_chunks
from .variables import Variable, relate

_NAME = re.compile(r"\.(nc[34]?|cdf|netcdf)$", re.IGNORECASE)
_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF"
_UNDECODED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False)


def has_netcdf_name(path: str) -> bool:
    return _NAME.search(shown(f"://{path}")) is not None  # without a URL's query


def has_netcdf_content(fs: Any, path: str) -> bool:
    return _magic(fs, path) in (*_CLASSIC, _HDF5)


def _magic(fs: Any, path: str) -> bytes:
    return fs.cat_file(path, 0, 4)[:4]


@dataclass(frozen=True, eq=False)
class _FileVariable:
    """A lazy variable of xarray, whose failures name its file. A worker opens the file anew."""

    name: str
    variable: Any
    origin: Origin
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        with self.origin.reading(f"the variable {self.name!r}"):
            return self.variable[box].to_numpy()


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
                datasets = _open_file(fs, path, info, origin, stack)
                roots.append(_group(datasets, "/", origin))
            unlimited |= set(datasets["/"].encoding.get("unlimited_dims", ()))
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


def _open_file(
    fs: Any, path: str, info: Mapping[str, Any], origin: Origin, stack: ExitStack
) -> dict[str, Any]:
    """The file's groups as datasets of xarray, by path."""
    import xarray as xr

    magic, is_local = _magic(fs, path), isinstance(fs, LocalFileSystem)
    if magic not in (*_CLASSIC, _HDF5):
        raise InputError(f"{origin} is not a NetCDF file, whatever its name says. Check how it was made.")
    # The NetCDF library opens only paths. The two others read through fsspec.
    engine = "netcdf4" if is_local else "h5netcdf" if magic == _HDF5 else "scipy"
    _require(engine, origin)
    file = path if is_local else stack.enter_context(fs.open(path))
    settings: dict[str, Any] = {"engine": engine, "cache": False, **_UNDECODED}
    datasets = (
        xr.open_groups(file, **settings) if magic == _HDF5 else {"/": xr.open_dataset(file, **settings)}
    )
    for dataset in datasets.values():
        stack.callback(dataset.close)
    # The library reads the lost end of a classic file as zeros.
    if magic in _CLASSIC and (info.get("size") or np.inf) < _stored_bytes(datasets["/"]):
        raise InputError(f"{origin} is cut short: its variables take more than its size. Copy it again.")
    return datasets


def _stored_bytes(dataset: Any) -> int:
    return sum(v.nbytes for v in dataset.variables.values() if v.dtype.kind in "iufS")


def _require(engine: str, origin: Origin) -> None:
    for module in {"netcdf4": ["netCDF4"], "h5netcdf": ["h5netcdf", "h5py"]}.get(engine, []):
        try:
            import_module(module)
        except ImportError:
            raise InputError(
                f'Reading {origin} needs {module}. Install the netcdf extra: pip install ".[netcdf]".'
            ) from None


def _group(datasets: Mapping[str, Any], path: str, origin: Origin) -> Group:
    dataset, prefix = datasets[path], f"{path[1:]}/".lstrip("/")
    variables = [
        _variable(f"{prefix}{name}", variable, origin) for name, variable in dataset.variables.items()
    ]
    related = relate(variables, dataset.attrs)
    inner = [name for name in datasets if name != path and posixpath.dirname(name) == path]
    subgroups = {name[1:]: partial(_group, datasets, name, origin) for name in inner}
    return Group({variable.name: related[variable.name] for variable in variables}, dataset.attrs, subgroups)


def _variable(name: str, variable: Any, origin: Origin) -> Variable:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    grid = SlicedGrid(_FileVariable(name, variable, origin, variable.shape, dtype), stored_chunks(variable))
    return Variable(name, grid, tuple(map(str, variable.dims)), variable.attrs)
