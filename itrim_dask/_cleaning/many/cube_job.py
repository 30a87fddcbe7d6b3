"""`clean --along`: each task flags one tile, and writes it as one chunk of every array."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Floats, Mask
from ..._many.cubes.tiles import Tile
from ..._many.pooled import Scoring
from ..._sources.arrays.grid import Box
from ..._sources.arrays.layout import layout_of
from ..._sources.base import Dataset
from ..._stores.output import DATA, FIT, FLAG_TYPES
from ..._stores.zarr_format import ArraySpec, check_names
from ...errors import SourceChangedError
from ..tally import WORST_ROWS, Tally, add_tallies
from ..workspace import Run
from ..zarr_copies import with_null
from ..zarr_group import Whole, finish_group, flag_specs, own_names, stored_spec, whole_spec
from .cube_fits import CubeFits, Maps, Records, Tiles
from .job import KEPT_SCORE, ManyJob, RunShelf


@dataclass(frozen=True)
class Masked:
    """The cube's copy under `data`."""

    spec: ArraySpec
    null: Any
    masks_gaps: bool

    def values(self, stored: NDArray[Any], decoded: NDArray[Any], outlier: Mask) -> NDArray[Any]:
        blank = outlier | np.isnan(decoded if self.masks_gaps else stored)
        with np.errstate(invalid="ignore"):
            values = np.array(stored, self.spec.dtype)
        values[blank] = self.null
        return values


@dataclass(frozen=True)
class TileWriter:
    """Picklable."""

    run: Run
    tiles: Tiles
    scoring: Scoring
    records: Records
    flags: Mapping[str, ArraySpec]
    maps: Maps
    masked: Masked | None

    def __call__(self, index: int, box: Box, checksum: int | None, *stored: NDArray[Any]) -> bytes:
        """Returns the tile's `Tally`, and its number of values without a fit, as JSON."""
        if checksum is not None and checksum != self.tiles.checksum(stored):
            raise SourceChangedError(
                "The source changed between the fit and the write, so no output was written. "
                "Run the job again when nothing is rewriting its values."
            )
        tile, records = self.tiles.of(box, stored), self.records(index, self.tiles.space(box))
        fitter = replace(self.tiles.fitter, fitter=self.scoring.fitter)
        fitted, deviates = fitter.judge(tile, records)
        score = self.scoring.scores(deviates)
        gaps = [~np.isfinite(one) for one in (tile.values, tile.sigma, *tile.features) if one is not None]
        missing = np.isnan(fitter.times).reshape([-1 if at == fitter.axis else 1 for at in range(len(box))])
        for gap in gaps:
            missing = missing | gap
        outlier, kept = score > self.scoring.cutoff, score <= KEPT_SCORE

        flags = {"outlier": outlier, "missing": missing, "kept": kept, "score": score, "reason": outlier}
        for flag, spec in self.flags.items():
            values = (
                flags[flag]
                if flag in flags
                else np.where(outlier, tile.values if flag == "value" else fitted, np.nan)
            )
            with np.errstate(over="ignore"):
                self.run.stage(spec.key(index), spec.encode_box(values))
        if self.masked:
            spec = self.masked.spec
            self.run.stage(
                spec.key(index), spec.encode_box(self.masked.values(stored[0], tile.values, outlier))
            )
        self.maps.write(
            self.run,
            index,
            records,
            n_samples=(~missing).sum(fitter.axis),
            n_outliers=outlier.sum(fitter.axis),
        )

        n_missing, n_outliers = int(missing.sum()), int(outlier.sum())
        counts = {str(at): int(gap.sum()) * (score.size // gap.size) for at, gap in enumerate(gaps)}
        tally = Tally(
            score.size,
            n_missing,
            int(kept.sum()),
            n_outliers,
            0,
            0,
            {},
            (),
            (),
            {"0": n_outliers},
            counts,
            self._worst(tile, score, fitted, outlier),
        )
        return json.dumps([asdict(tally), int(np.isnan(score).sum()) - n_missing]).encode()

    def _worst(self, tile: Tile, score: Floats, fitted: Floats, outlier: Mask) -> list[tuple[Any, ...]]:
        cells = np.nonzero(outlier)
        worst = np.argsort(-score[cells], kind="stable")[:WORST_ROWS]
        cells = tuple(positions[worst] for positions in cells)
        rows = np.ravel_multi_index(tuple(map(np.add, cells, tile.corner)), self.tiles.shape)
        lines = (score[cells], rows, np.zeros_like(rows), tile.values[cells], fitted[cells])
        return list(zip(*(array.tolist() for array in lines), strict=True))


class CubeJob(ManyJob):
    def _fit_and_write(self, shelf: RunShelf, dataset: Dataset, identity: str) -> dict[str, Any]:
        fits = CubeFits(dataset, self.request, self.saved, shelf)
        run, cube = shelf.own, fits.cube
        maps, whole = fits.maps(f"{FIT}/", run.separator)
        flags, coords = self._flags(fits, run)
        masked, copies, groups = self._data(fits, run) if self.contents.mask else (None, [], {})
        check_names(
            (spec.path.rpartition("/")[2] for spec, _ in (*coords, *copies)), run.folder, "Rename it."
        )

        fits.fit()
        self.model = fits.description
        writer = TileWriter(run, fits.tiles, self._scoring(), fits.records, flags, maps, masked)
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
        metadata["flag_arrays"] = {flag: spec.path for flag, spec in flags.items()}
        specs = [*flags.values(), *maps.specs.values(), *([masked.spec] if masked else [])]
        groups = {"": {}, FIT: fits.attrs(), **groups}
        return finish_group(
            run, groups, specs, [*whole, *coords, *copies], (), metadata, self._ticker("assemble")
        )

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
