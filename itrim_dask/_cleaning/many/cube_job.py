"""`clean --along`: regroup the cube if need be, fit each tile, and then flag each tile."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._sources.arrays.layout import layout_of
from ..._sources.base import Dataset
from ..._stores.output import DATA, FIT, FLAG_TYPES
from ..._stores.zarr_format import ArraySpec, check_names
from ..fits.pixels import CubeFits
from ..outputs.zarr_copies import with_null
from ..outputs.zarr_group import Whole, finish_group, flag_specs, own_names, stored_spec, whole_spec
from ..tally import Tally, add_tallies
from ..workspace import Run
from .job import ManyJob, RunShelf
from .tile_writer import Masked, TileWriter


class CubeJob(ManyJob):
    def _fit_and_write(self, shelf: RunShelf, dataset: Dataset, identity: str) -> dict[str, Any]:
        fits = CubeFits(dataset, self.request, self.saved, shelf)
        run = shelf.own
        maps, whole = fits.maps(f"{FIT}/", run.separator)
        flags, coords = self._flags(fits, run)
        masked, copies, groups = self._data(fits, run) if self.contents.mask else (None, [], {})
        check_names(
            (spec.path.rpartition("/")[2] for spec, _ in (*coords, *copies)), run.folder, "Rename it."
        )

        fits.fit()
        self.model = fits.description
        writer = TileWriter(run, fits.tiles, self._scoring(), fits.records, flags, maps, masked)
        metadata = self._flag_tiles(shelf, fits, writer)
        metadata["flag_arrays"] = {flag: spec.path for flag, spec in flags.items()}
        specs = [*flags.values(), *maps.specs.values(), *([masked.spec] if masked else [])]
        groups = {"": {}, FIT: fits.attrs(), **groups}
        return finish_group(
            run, groups, specs, [*whole, *coords, *copies], (), metadata, self._ticker("assemble")
        )

    def _flag_tiles(self, shelf: RunShelf, fits: CubeFits, writer: TileWriter) -> dict[str, Any]:
        """Returns the findings."""
        cube = fits.cube
        reads, graph = fits.reader.tasks()
        tiles = enumerate(zip(fits.tiling.boxes(), fits.checksums, reads, strict=True))
        receipts = shelf.run(
            "write", writer, [(at, box, checksum, *read) for at, (box, checksum, read) in tiles], graph
        )
        reading = {"fit", "write"} if fits.reader.reads_source else {"regroup"}
        self.n_passes = len(shelf.ran & reading)

        found = list(map(json.loads, receipts))
        tally = add_tallies([Tally(**counts) for counts, _ in found])
        names = [operand.variable.name for operand in cube.operands]
        metadata = self._with_unjudged(self._findings(tally, names, None), sum(count for _, count in found))
        for line in metadata["worst_rows"]:
            line["position"] = dict(
                zip(cube.dims, map(int, np.unravel_index(line["row"], cube.shape)), strict=True)
            )
        return metadata

    def _flags(self, fits: CubeFits, run: Run) -> tuple[dict[str, ArraySpec], list[Whole]]:
        """The flags, and their coordinates."""
        cube = fits.cube
        names = own_names([coord.name for coord in cube.coords], {*FLAG_TYPES, DATA, FIT})
        coords = [(whole_spec(coord, names[coord.name], run.separator), coord.read) for coord in cube.coords]
        meanings = {"flag_values": [0, 1], "flag_meanings": f"none {'_'.join(cube.variable.name.split())}"}
        specs = flag_specs(
            cube.dims, cube.shape, fits.tiling.tile, [spec for spec, _ in coords], meanings, run.separator
        )
        # Wider types would make the flags several times as large as the cube.
        real = np.result_type(cube.operands[0].dtype, np.float32)
        narrow: dict[str, Any] = {
            "score": np.dtype(np.float32),
            "reason": np.dtype(np.int8),
            "value": real,
            "expected": real,
        }
        return {
            flag: replace(spec, dtype=narrow.get(flag, spec.dtype)) for flag, spec in specs.items()
        }, coords

    def _data(self, fits: CubeFits, run: Run) -> tuple[Masked, list[Whole], dict[str, Mapping[str, Any]]]:
        """The masked cube, the group's other arrays, and the group with its attributes."""
        cube = fits.cube
        others = [variable for variable in cube.group.variables.values() if variable is not cube.variable]
        layout = layout_of(
            [replace(one, has_dim_names=True) for one in (cube.variable, *others)],
            {},
            cube.group.attrs,
            copying=True,
        )
        own, *rest = layout.other_arrays
        dtype, null, attrs = with_null(own)
        spec = stored_spec(own, f"{DATA}/{own.name}", run.separator)
        fill = spec.fill_value if attrs is own.attrs else null
        spec = replace(spec, chunks=fits.tiling.tile, dtype=dtype, attrs=attrs, fill_value=fill)
        copies = [(whole_spec(array, f"{DATA}/{array.name}", run.separator), array.read) for array in rest]
        return Masked(spec, null, self.contents.masks_gaps), copies, {DATA: layout.attrs}
