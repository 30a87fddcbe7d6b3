"""The scope of `--along` on a cube: a fit for each pixel, and then a pass over the tiles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks.base import Faults
from ..._checks.judge import Judge
from ..._estimators.with_noise import Fitted
from ..._kernels.block import Floats, Ints
from ..._series.cubes.judging import pixels_of, residuals_of, rows_of, tile_columns
from ..._series.reference import SeriesReference
from ..._series.spilling import Shelf
from ..._sources.arrays.layout import layout_of
from ..._sources.base import Dataset, RowLayout
from ..._stores.folder import Folder
from ..._stores.locations import Location, shown
from ..._stores.output import FIT
from ..._stores.overlap import Footprint
from ...errors import InputError
from ..fits.description import Description
from ..fits.pixels import CubeFits, Maps, Records, Tiles
from ..fits.saved import check_replaceable, copy_fits, save_zarr
from ..ledger import Ledger
from ..outputs.base import Output, Staged
from ..outputs.tiles import TileOutput
from ..request import Request
from ..spreads import series_lines
from ..tally import Tally, Unit
from ..traces import Trace, named, traces_of
from ..workspace import Run
from .base import Judged, WritePass
from .series import SeriesFitted, SeriesScope


class Pixels(SeriesScope):
    def __init__(self, request: Request, dataset: Dataset, save: Location | None) -> None:
        super().__init__(request, dataset)
        if request.contents.drop:
            raise InputError("A cube cannot lose single values. Use --mask in place of --drop.")
        if save is not None:
            place = Folder.at(save, request.read.storage_options)
            check_replaceable(f"--save {shown(save)}", place, is_cube=True)
        self.fits = CubeFits(dataset, request)
        cube = self.fits.cube
        self.columns = [cube.variable.name, *cube.features, *filter(None, [request.sigma])]
        self.block_columns = tile_columns(len(cube.features))
        self._maps: tuple[Maps, Staged] | None = None
        self._written: Folder | None = None
        """The output that holds the maps, with the counts of this source, if there is one."""

    def output(self, ledger: Ledger) -> Output:
        cube, contents = self.fits.cube, self.request.contents
        layout = RowLayout(cube.dims, cube.shape, cube.coords, (), (), {}, cube.mapping(cube.coords))
        if contents.mask:
            others = [variable for variable in cube.group.variables.values() if variable is not cube.variable]
            variables = [replace(one, has_dim_names=True) for one in (cube.variable, *others)]
            data = layout_of(variables, {}, cube.group.attrs, copying=True)
            layout = replace(layout, other_arrays=data.other_arrays, attrs=data.attrs)
        self._maps, self._written = self.fits.maps(f"{FIT}/", ledger.own.separator), ledger.own.staged
        real = np.result_type(cube.operands[0].dtype, np.float32)
        return TileOutput(ledger, layout, self.fits.tiling.tile, real, self.labels, contents)

    def fit(self, shelf: Shelf) -> SeriesFitted:
        description, records, checksum, far = self.fits.fit(shelf)
        shelf.count_passes(
            len(shelf.ran & ({"fit", "refit"} if self.fits.reader.reads_source else {"regroup"}))
        )
        return SeriesFitted(description, checksum, far_fraction=far, fits=records)

    def write_pass(self, fitted: Any, ledger: Ledger) -> WritePass:
        assert self._maps
        fits, judge = self.fits, self.judge(fitted)
        tiles = replace(fits.tiles, fitter=replace(fits.tiles.fitter, fitter=judge.reference.noise.fitter))
        # Nothing else is lost with a gap in a lone cube, so those that the user has named are no news.
        expects_gaps = len(self.columns) == 1 and bool(self.request.read.na_values)
        work = _TileJudge(
            judge, tiles, fitted.fits, self._maps[0], ledger.own, expects_gaps, self.request.context or 0
        )
        reads, graph = fits.reader.tasks(ledger.folder)
        units = (Unit(number, box, fits.cube.shape) for number, box in enumerate(fits.tiling.boxes()))
        entries = [(unit, *read) for unit, read in zip(units, reads, strict=True)]
        return WritePass(work, entries, graph, fits.reader.reads_source)

    def stage_fits(self, fitted: Fitted, tally: Tally, ledger: Ledger) -> Staged:
        assert self._maps
        return self._maps[1] | Staged({FIT: self.fits.attrs(fitted.model)})

    def describe(self, metadata: dict[str, Any]) -> dict[str, Any]:
        cube = self.fits.cube
        for line in metadata["worst_rows"]:
            line["position"] = dict(
                zip(cube.dims, map(int, np.unravel_index(line["row"], cube.shape)), strict=True)
            )
        n_context = (self.request.context or 0) * math.prod(cube.space.values())
        metadata |= {name: metadata[name] - n_context for name in ("n_rows", "n_missing")}
        if traces := metadata.get("worst_series"):
            space, time = cube.space, cube.time

            def name(pixel: int) -> str:
                return ", ".join(map("{} = {}".format, space, np.unravel_index(pixel, [*space.values()])))

            metadata["worst_series"] = named(
                traces, name, *self.labels, origin=time.first, calendar=time.calendar
            )
        return super().describe(metadata)

    def recall(self, document: Mapping[str, Any], out: Location) -> SeriesFitted:
        self._written = Folder.at(out, self.request.read.storage_options)
        return SeriesFitted(Description(document))

    def save(self, fitted: Any, location: Location, source: Footprint) -> None:
        stage = partial(self.fits.stage, fitted.model, fitted.fits)
        if self._written:
            stage = partial(copy_fits, self._written / FIT)
        save_zarr(location, self.request.read.storage_options, source, stage)


@dataclass(frozen=True)
class _TileJudge:
    """Judges one tile, and writes its maps with the counts of its flags."""

    judge: Judge[SeriesReference]
    tiles: Tiles
    records: Records
    maps: Maps
    run: Run
    expects_gaps: bool
    n_context: int

    def __call__(self, unit: Unit, *stored: NDArray[Any]) -> Judged:
        fitter, shape = self.tiles.fitter, unit.sizes
        tile, records = self.tiles.of(unit.box, stored), self.records(unit.number, self.tiles.space(unit.box))
        fits, habits = np.split(records.reshape(-1, self.tiles.width), [fitter.width], axis=1)
        residuals = residuals_of(fitter, tile, fits, habits if self.tiles.has_habits else None)
        verdict, gaps = self.judge.verdict(residuals, 0), residuals.gaps
        if self.n_context:  # these steps count as missing, until `describe` takes them off
            verdict = verdict.without(np.indices(shape, sparse=True)[fitter.axis] < self.n_context, shape)

        valid, outliers = (one.reshape(shape).sum(fitter.axis) for one in (~verdict.missing, verdict.outlier))
        self.maps.write(self.run, unit.number, records, n_samples=valid, n_outliers=outliers)
        n_vacant = (
            verdict.missing.sum()
            if self.expects_gaps
            else gaps[0].all(fitter.axis).sum() * shape[fitter.axis]
        )

        def sample(rows: Ints) -> Floats:
            cells = np.array([own.flat[rows] for own in residuals.values], np.float64)
            sigma = 1 if tile.sigma is None else np.broadcast_to(tile.sigma, shape).flat[rows]
            places = list(np.unravel_index(unit.source_rows(rows), unit.shape))
            places[fitter.axis] *= 0
            pixels, columns = np.ravel_multi_index(places, unit.shape), self.judge.reference.columns
            return series_lines(columns, cells, sigma, pixels, residuals.records(rows)[:, None])

        facts = {"checksum": self.tiles.checksum(stored), "n_vacant": int(n_vacant)}
        traces = self._traces(unit, tile.values, verdict.faults) if self.tiles.has_habits else []
        return Judged(verdict, stored[0], {**facts, "traces": traces}, sample)

    def _traces(self, unit: Unit, values: NDArray[Any], faults: Faults) -> list[Trace]:
        fitter, faults = self.tiles.fitter, faults.take(faults.column == 0)
        pixels = pixels_of(unit.source_rows(faults.row), unit.shape, fitter.axis)

        def read(pixel: int, column: int) -> tuple[Ints, Floats, Floats]:
            rows = rows_of(
                pixels_of(faults.row[pixels == pixel][:1], unit.sizes, fitter.axis), unit.sizes, fitter
            )
            return rows, fitter.clock[fitter.order], values.flat[rows]

        return traces_of(faults, pixels, read)
