"""A Zarr output that grows along one dimension.

Readers take the arrays' lengths from the metadata, so new steps stay unseen until that is replaced.
Steps that are to be rewritten are first hidden in the same way.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._sources.arrays.dataset import Arrays
from ..._sources.arrays.grid import Grid
from ..._sources.arrays.spliced import Constant, Converted, Spliced, Steps
from ..._sources.arrays.values import unmasked
from ..._sources.arrays.variables import Variable
from ..._stores.folder import Folder
from ..._stores.output import DATA, FIT
from ..._stores.zarr_format import METADATA, ArraySpec, metadata_files, spec_from_metadata
from ...errors import InputError
from ..outputs.zarr import ROW
from .changes import Changes, Stage
from .chunks import Rewrite, stage_chunks

# A chunk has about this many values. A cube's has at most this many steps, as a batch rewrites the last.
CHUNK_VALUES, CUBE_STEPS = 2**16, 32
_POSITIONS = f"{DATA}/{ROW}"
Extent = tuple[int, int]
"""Steps, and the rows that `drop` has left of them."""


@dataclass(frozen=True)
class Layout:
    """The groups and arrays of a Zarr output, without its fits."""

    groups: Mapping[str, Mapping[str, Any]]
    specs: Mapping[str, ArraySpec]

    @classmethod
    def at(cls, folder: Folder) -> "Layout | None":
        root = folder.read_json(METADATA) or {}
        nodes = root.get("consolidated_metadata", {}).get("metadata", {})
        nodes = {
            path: node
            for path, node in nodes.items()
            if path.partition("/")[0] != FIT or "shape" in nodes[FIT]
        }
        groups = {path: node["attributes"] for path, node in nodes.items() if "shape" not in node}
        specs = {path: spec_from_metadata(path, node) for path, node in nodes.items() if "shape" in node}
        return cls({"": root["attributes"], **groups}, specs) if specs else None

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self.groups[""]["itrim"]

    def axis(self, spec: ArraySpec, dim: str) -> tuple[int, int] | None:
        """Return the axis along which an array grows, and which number of an `Extent` counts it."""
        if self.metadata["drop"] and spec.path.startswith(f"{DATA}/"):
            return (0, 1) if spec.dims[:1] == self.specs[_POSITIONS].dims else None
        return (spec.dims.index(dim), 0) if dim in spec.dims else None

    def step_rows(self, dim: str) -> int:
        """Return the number of rows in one step along `dim`."""
        flags = self.specs["score"]
        return math.prod(size for own, size in zip(flags.dims, flags.shape, strict=True) if own != dim)

    def files(self, metadata: Mapping[str, Any]) -> dict[str, bytes]:
        own = {**metadata, "flag_arrays": self.metadata["flag_arrays"]}
        return metadata_files({**self.groups, "": {"itrim": own}}, list(self.specs.values()))


@dataclass(frozen=True)
class Splice:
    """One batch's place in the output: what lies before it, what it replaces, and what lies after it."""

    dim: str
    before: Extent
    replaces: Extent
    after: Extent


@dataclass(frozen=True)
class NewSteps:
    extent: Extent
    grids: Callable[[ArraySpec, int | None], tuple[ArraySpec, Grid]]
    """Receives an array of the output and its growing axis. Returns its new description and values."""


def judged_steps(job: Arrays, layout: Layout, dim: str, first: int, n_context: int) -> NewSteps:
    """Return the steps of a job's output, without the context before them. They go to the step `first`."""
    flags = layout.specs["score"]
    step_rows, n_steps = layout.step_rows(dim), flags.shape[flags.dims.index(dim)]

    def grids(spec: ArraySpec, axis: int | None) -> tuple[ArraySpec, Grid]:
        own = layout.specs.get(spec.path)
        if own is None or own.dims != spec.dims or not np.can_cast(own.dtype, spec.dtype):
            raise InputError(
                f"The array {spec.path!r} of the output cannot hold this batch. Begin a new output."
            )
        grid = job.find(spec.path).variable.grid
        if spec.path == _POSITIONS and layout.metadata["drop"]:
            grid = Converted(grid, partial(np.add, first * step_rows), grid.dtype)
        elif "flag_meanings" in spec.attrs and spec.path in layout.metadata["flag_arrays"].values():
            spec, grid = _recoded(spec, own, grid)
        return spec, grid if axis is None else Spliced([(grid, range(n_context, grid.shape[axis]))], axis)

    n_kept = layout.specs[_POSITIONS].shape[0] if layout.metadata["drop"] else 0
    return NewSteps((n_steps - n_context, n_kept), grids)


def _recoded(spec: ArraySpec, own: ArraySpec, grid: Grid) -> tuple[ArraySpec, Grid]:
    """Jobs may judge different columns, so a name gets the output's code for it, or the next free one."""
    codes = dict(zip(spec.attrs["flag_meanings"].split(), spec.attrs["flag_values"], strict=True))
    lookup = np.zeros(max(own.attrs["flag_values"]) + 1, spec.dtype)
    for code, name in zip(own.attrs["flag_values"], own.attrs["flag_meanings"].split(), strict=True):
        lookup[code] = codes.setdefault(name, max(codes.values()) + 1)
    attrs = {**spec.attrs, "flag_values": list(codes.values()), "flag_meanings": " ".join(codes)}
    return replace(spec, attrs=attrs), Converted(grid, lookup.take, spec.dtype)


def missing_steps(variables: Mapping[str, Variable], n_steps: int) -> NewSteps:
    """Return the steps of a held batch, which keep nothing but their coordinates."""
    bounds = {one.attrs.get("bounds") for one in variables.values()}
    coordinates = {
        one.stem: one.grid for one in variables.values() if one.is_coordinate or one.stem in bounds
    }

    def grids(spec: ArraySpec, axis: int | None) -> tuple[ArraySpec, Grid]:
        shape = tuple(n_steps if at == axis else size for at, size in enumerate(spec.shape))
        if (own := coordinates.get(spec.path.rpartition("/")[2])) and own.shape == shape:
            return spec, Converted(own, unmasked, spec.dtype)
        nulls = [spec.attrs[key] for key in ("_FillValue", "missing_value") if key in spec.attrs]
        null = np.nan if spec.dtype.kind == "f" else np.ravel([*nulls, spec.fill_value][0])[0]
        return spec, Constant(shape, True if spec.path == "missing" else null, spec.dtype)

    return NewSteps((n_steps, 0), grids)


def emptied(job: Layout, dim: str, separator: str, *, is_cube: bool) -> Layout:
    """Return the layout of a new output like this job's, with no steps and with chunks that are short."""
    specs = {}
    for path, spec in job.specs.items():
        shape, chunks = list(spec.shape), list(spec.chunks)
        if found := job.axis(spec, dim):
            axis = found[0]
            shape[axis], chunks[axis] = 0, 1
            steps = max(1, CHUNK_VALUES // math.prod(chunks))
            chunks[axis] = min(steps, CUBE_STEPS) if is_cube and math.prod(chunks) > 1 else steps
        specs[path] = replace(spec, shape=tuple(shape), chunks=tuple(chunks), separator=separator)
    return Layout(job.groups, specs)


def stage_steps(
    changes: Changes, layout: Layout, old: Arrays | None, splice: Splice, new: NewSteps
) -> Layout:
    """Stage the chunks that change, and return the output's new layout. A new output has no `old` arrays."""
    hidden, specs, rewrites = dict(layout.specs), dict(layout.specs), []
    for path, spec in layout.specs.items():
        if (found := layout.axis(spec, splice.dim)) is None:
            rewrites += [] if old else [Rewrite(*new.grids(spec, None))]
            continue
        axis, which = found
        before, gone, after, added = (
            one[which] for one in (splice.before, splice.replaces, splice.after, new.extent)
        )
        spec, grid = new.grids(spec, axis)
        parts: list[tuple[Grid, Steps]] = [(grid, range(added))]
        shift = new.extent[0] - splice.replaces[0] if which and path == _POSITIONS else 0
        if old:
            own = later = old.find(path).variable.grid
            if shift:
                later = Converted(own, partial(np.add, shift * layout.step_rows(splice.dim)), own.dtype)
            parts = [(own, range(before)), *parts, (later, range(before + gone, before + gone + after))]
        hidden[path], specs[path] = _resized(spec, axis, before), _resized(spec, axis, before + added + after)
        steps = range(before, before + added + after * bool(added != gone or shift))
        rewrites.append(Rewrite(specs[path], Spliced(parts, axis), axis, steps))
    stage_chunks(changes, "", rewrites)
    if old and (any(splice.replaces) or any(splice.after)):
        for name, content in (
            Layout(layout.groups, hidden).files({**layout.metadata, "complete": False}).items()
        ):
            changes.write(Stage.OPENING, name, content)
    return Layout(layout.groups, specs)


def _resized(spec: ArraySpec, axis: int, length: int) -> ArraySpec:
    return replace(spec, shape=(*spec.shape[:axis], length, *spec.shape[axis + 1 :]))
