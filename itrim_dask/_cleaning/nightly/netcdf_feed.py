"""A folder or a pattern of NetCDF files, as batches."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from fsspec import AbstractFileSystem

from ..._sources.arrays.gaps import with_gaps
from ..._sources.arrays.grid import OneStep
from ..._sources.arrays.netcdf import has_netcdf_start, open_netcdf
from ..._sources.arrays.spliced import Converted
from ..._sources.arrays.times import converted, holds_dates, time_rank
from ..._sources.arrays.validity import LIMITS
from ..._sources.arrays.values import STORED, Decoder, without
from ..._sources.arrays.variables import Variable
from ..._sources.names import natural
from ..._sources.tables.walking import Entries
from ..._stores.history import History
from ...errors import InputError
from ..request import Request
from .array_feed import ArrayFeed, StepArrays, Variables
from .feed import Batch, file_batches, is_being_written

_DIFFERS_BY_FILE = {"scale_factor", "add_offset", *LIMITS}


class NetcdfFeed(ArrayFeed):
    def __init__(
        self,
        request: Request,
        history: History,
        location: str,
        fs: AbstractFileSystem,
        root: str,
        files: Entries,
    ) -> None:
        super().__init__(request, history)
        self._location, self._fs, self._batches = location, fs, file_batches(root, files)

    def batches(self) -> list[Batch]:
        return self._batches

    def is_unfinished(self, batch: Batch) -> bool:
        return is_being_written(self._fs, batch.files, partial(self._is_whole, batch), self._open_files)

    def _is_whole(self, batch: Batch, head: bytes, tail: bytes) -> bool:
        """Only opening a NetCDF file shows whether it has its end."""
        try:
            open_netcdf(self._fs, batch.files, self._location, self.request.read).close()
        except InputError:
            return len(head) == 4 and not has_netcdf_start(head)
        return True

    def _steps(self, batch: Batch, stack: ExitStack) -> tuple[StepArrays, range]:
        read = self.request.read
        dataset = stack.enter_context(open_netcdf(self._fs, batch.files, self._location, read))
        variables = self._arrays(dataset)
        bounded = {one.attrs.get("bounds"): one.attrs for one in variables.values() if one.kind == "date"}
        variables = {
            name: _decoded(one, bounded.get(name), read.na_values) for name, one in variables.items()
        }
        variables = dict(_with_steps(variables, self.request.along))
        arrays = StepArrays(
            self._location, variables, dataset.group_of("").attrs, self._dimension(variables), read
        )
        return arrays, range(arrays.n_steps)

    def _first_step(self, batch: Batch) -> int:
        extents = self.history.extents().items()
        return sum(steps for name, (steps, _) in extents if natural(name) < natural(batch.name))


def _decoded(one: Variable, bounded: Mapping[str, Any] | None, na_values: Any) -> Variable:
    """Undo what each file may choose for itself: the epoch of its dates, and the packing of its values.

    `bounded` are the attributes of the time whose bounds this array holds.
    """
    one = replace(
        one, attrs={**{k: v for k, v in (bounded or {}).items() if k in ("units", "calendar")}, **one.attrs}
    )
    attrs, dtype, units = without(one.attrs, STORED), one.grid.dtype, str(one.attrs.get("units"))
    if dtype.kind == "O":
        return replace(one, grid=Converted(one.grid, np.asarray, np.dtypes.StringDType()), fill_value=None)
    if one.kind == "date" and converted(0, units, units) is None:  # months have no length in seconds
        attrs, real = {**attrs, "units": "seconds since 1970-01-01"}, np.dtype(np.float64)
    elif one.kind == "number" and not one.is_coordinate and _DIFFERS_BY_FILE & {*one.attrs}:
        real = np.result_type(dtype, np.float32)
    else:
        return one
    decode = with_gaps(Decoder.of(one.name, dtype, one.attrs), one, na_values if one.kind == "number" else ())
    return replace(one, grid=Converted(one.grid, decode, real), attrs=attrs, fill_value=None)


def _with_steps(variables: Variables, along: str | None) -> Variables:
    """Make a file that holds a single moment a batch of one step."""
    dims = {dim for one in variables.values() for dim in one.dims}
    moments = [one for one in variables.values() if not one.dims and (holds_dates(one) or one.name == along)]
    bounds = {one.attrs.get("bounds") for one in moments}
    has_axis = any(
        holds_dates(one) and len(one.dims) == 1 and one.name not in bounds for one in variables.values()
    )
    if along in dims or not moments or has_axis:
        return variables
    time = min(moments, key=lambda one: (one.name != along, time_rank(one)))
    return {
        name: replace(one, grid=OneStep(one.grid), dims=(time.stem, *one.dims), is_coordinate=one is time)
        if one is time or name in bounds or (one.dims and not one.is_coordinate)
        else one
        for name, one in variables.items()
    }
