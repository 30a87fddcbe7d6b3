"""The fits of a stored cube: making them tile by tile, or taking saved ones, and writing them as maps."""

import io
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks.neighbours import habits
from ..._kernels.block import WORD, Floats
from ..._kernels.rows import scramble
from ..._series import record
from ..._series.cubes.judging import learn_habits
from ..._series.cubes.maps import TERM, map_attrs, maps_of, p_values
from ..._series.cubes.terms import Terms
from ..._series.cubes.tiles import Lenders, Tile, TileFitter, packing_step
from ..._series.cubes.tiling import plan_tiles
from ..._series.fitter import Fitter
from ..._series.pooled import LEARNING_RATE, SAMPLE_VALUES, Scoring, of_fitted
from ..._series.prior import Prior
from ..._series.shared_laws import cell_laws, count_far, far_fraction, second_opinion
from ..._series.spilling import Shelf, run_all
from ..._sources.arrays.grid import Box, ReadBox, box_shape
from ..._sources.base import Dataset, StoredArray
from ..._stores.folder import Folder
from ..._stores.zarr_format import ArraySpec, flat_positions
from ...errors import InputError
from ..outputs.base import Staged
from ..outputs.zarr_group import coordinates_attribute, own_names, whole_spec
from ..request import Request
from ..scopes.cube import Cube, TileReader
from ..workspace import Run
from .description import Description, count_records
from .finding import DESCRIPTION
from .matching import layout_of_fits, matched
from .saved import FIELDS, HABITS, RECORD, Saved

SAMPLE_PIXELS = 2000
Records = Callable[[int, Box], Floats]
"""Picklable. The records of a tile, given its number and its box in the maps. Any habits follow each."""


@dataclass(frozen=True, eq=False)
class Tiles:
    """Turns what a task has read into a tile. Picklable."""

    fitter: TileFitter
    shape: tuple[int, ...]
    decoders: Sequence[Callable[[NDArray[Any]], NDArray[Any]]]
    is_checked: bool
    """Whether tiles are read from the source twice, which may change in between."""
    has_habits: bool

    @property
    def width(self) -> int:
        return self.fitter.width + self.has_habits * habits.WIDTH

    def of(self, box: Box, stored: Sequence[NDArray[Any]]) -> Tile:
        decoded = (decode(values) for decode, values in zip(self.decoders, stored, strict=True))
        return self.fitter.tile(tuple(side.start for side in box), *decoded)

    def space(self, sides: Sequence[Any]) -> tuple[Any, ...]:
        """Without the fitted dimension."""
        return (*sides[: self.fitter.axis], *sides[self.fitter.axis + 1 :])

    def checksum(self, stored: Sequence[NDArray[Any]]) -> int:
        """Of the cube's values only if they are read twice."""
        return sum(
            zlib.crc32(np.ascontiguousarray(one).view(np.uint8).data) for one in stored[not self.is_checked :]
        )


class CubeFits:
    """The plan for a cube's fits: its terms, its tiles, and how those are read."""

    def __init__(self, dataset: Dataset, request: Request) -> None:
        self.cube = cube = Cube(dataset, request)
        self._request, saved = request, request.saved
        if saved:
            terms, time = matched(saved, cube)
        else:
            time = cube.time
            terms = Terms.checked(request.degree, request.periods, cube.features).anchored(time)
        stored = {"dtype": cube.variable.grid.dtype, **cube.variable.attrs, **cube.variable.encoding}
        packing = packing_step(stored["dtype"], stored)
        fitter = TileFitter.of(cube.dims, time, terms, request.fitter, request.sigma is not None, packing)
        shapes = [operand.shape for operand in cube.operands]
        self.tiling = plan_tiles(shapes, cube.axis, cube.operands[0].edges, fitter.width, request.memory)
        self.reader = TileReader(cube.operands, self.tiling, request.memory)
        decoders = [operand.decoder(request.read.na_values) for operand in cube.operands]
        self.tiles = Tiles(fitter, cube.shape, decoders, self.reader.reads_source, request.has_habits)

    def fit(self, shelf: Shelf) -> tuple[Description, Records, int | None, float | None]:
        """Return the new fits or the saved ones, the checksum of the values, and the share of bad ones if
        they are too many to flag."""
        request = self._request
        self.reader.regroup(shelf)
        if saved := request.saved:
            return saved.description, saved_records(saved, self.tiles.space(self.cube.dims)), None, None
        reads, graph = self.reader.tasks(shelf.folder)
        entries = [
            (index, box, *read)
            for index, (box, read) in enumerate(zip(self.tiling.boxes(), reads, strict=True))
        ]

        def run(stage: str, priors: Sequence[Prior], tiles: Sequence[int]) -> dict[int, dict[str, Any]]:
            work = partial(_fit, shelf, self.tiles, priors)
            results = shelf.run(stage, work, [entries[at] for at in tiles], graph)
            return {at: dict(np.load(io.BytesIO(one))) for at, one in zip(tiles, results, strict=True)}

        by_tile = run("fit", [], range(len(entries)))
        lenders = Lenders(self.tiles.fitter, partial(np.hstack, [one["lenders"] for one in by_tile.values()]))
        if (short := [at for at, one in by_tile.items() if one["has_short"]]) and lenders.priors:
            by_tile |= run("refit", lenders.priors, short)
        found = list(by_tile.values())
        records, deviates = (np.concatenate([one[name] for one in found]) for name in ("records", "deviates"))
        is_fitted = np.concatenate([one["is_fitted"] for one in found])
        scoring = Scoring.learned(
            [of_fitted(deviates, is_fitted)], request.noise, request.fitter.false_alarm_rate
        )
        cube, terms = self.cube, self.tiles.fitter.terms
        names = ["location"] if terms.is_mean else terms.names
        estimates = {
            **dict(zip(names, record.estimates(records, len(names))[0].T, strict=True)),
            "scale": records[:, record.SCALE],
        }
        facts = {
            "method": "mean" if terms.is_mean else "regression",
            "along": cube.dims[cube.axis],
            "target": cube.variable.name,
            "features": cube.features,
            "terms": terms.names,
            "time": terms.document(),
            "layout": layout_of_fits(cube, terms),
        }
        counts = np.sum([one["counts"] for one in found], axis=0).tolist()
        description = request.model.fitted(facts, counts, estimates, scoring)
        if cube.features and request.uses_laws:
            description = description.with_screen(cell_laws(np.hstack([one["cells"] for one in found])))
        far = far_fraction(np.sum([one["far"] for one in found], axis=0).tolist(), request.fitter)
        shelved = partial(_shelved, shelf.folder, self.tiles.width)
        return description, shelved, sum(int(one["checksum"]) for one in found) % WORD, far

    def maps(self, prefix: str, separator: str) -> tuple["Maps", Staged]:
        """Return how to write the fits under `prefix`, and their arrays with the coordinates to copy."""
        cube, fitter, space = self.cube, self.tiles.fitter, self.tiles.space
        sample = _arrays(np.ones(self.tiles.width), fitter.terms)
        if taken := {*sample, TERM, *FIELDS.values()}.intersection(cube.dims):
            raise InputError(
                f"The fits have an array {taken.pop()!r}, and the source such a dimension. Rename it."
            )
        coords = [coord for coord in cube.coords if cube.dims[cube.axis] not in coord.dims]
        names = own_names([coord.name for coord in coords], {*sample, TERM})
        whole = [(whole_spec(coord, prefix + names[coord.name], separator), coord.read) for coord in coords]
        listed, specs = coordinates_attribute([spec for spec, _ in whole]), {}
        for name, values in sample.items():
            dims = (*space(cube.dims), *[FIELDS.get(name, TERM)] * values.ndim)
            shape, chunks = ((*space(sizes), *values.shape) for sizes in (cube.shape, self.tiling.tile))
            attrs = {**listed, **cube.mapping(coords), **map_attrs(name, fitter.terms, cube.variable.attrs)}
            fill = np.nan if values.dtype.kind == "f" else -1
            specs[name] = ArraySpec(prefix + name, dims, shape, chunks, values.dtype, fill, attrs, separator)
        if not fitter.terms.is_mean:
            labels = np.array(fitter.terms.names, "T")
            term = StoredArray(
                TERM, (TERM,), labels.shape, labels.dtype, {}, "", partial(_rows, fitter.terms.names)
            )
            whole.append((whole_spec(term, prefix + TERM, separator), term.read))
        return Maps(specs, fitter.terms), Staged({}, list(specs.values()), whole)

    def attrs(self, description: Description) -> dict[str, Any]:
        return {
            "along": description["along"],
            **self.tiles.fitter.terms.attrs,
            DESCRIPTION: description.itrim_fit,
        }

    def stage(self, description: Description, records: Records, run: Run, prefix: str) -> Staged:
        """Write the fits on their own."""
        maps, staged = self.maps(prefix, run.separator)
        boxes = enumerate(map(self.tiles.space, self.tiling.boxes()))
        run_all([(_write_maps, run, maps, records, *tile) for tile in boxes])
        return staged | Staged({prefix.rstrip("/"): self.attrs(description)})


@dataclass(frozen=True)
class Maps:
    specs: Mapping[str, ArraySpec]
    terms: Terms

    def write(self, run: Run, index: int, records: Floats, **counts: NDArray[Any]) -> None:
        """One tile's chunks. `counts` replace the maps of those names."""
        for name, values in {**_arrays(records, self.terms), **counts}.items():
            run.stage(self.specs[name].key(index), self.specs[name].encode_box(np.asarray(values)))


def _arrays(records: Floats, terms: Terms) -> dict[str, Any]:
    records, own = np.split(records, [record.width(len(terms.names))], axis=-1)
    stored = {RECORD: records, HABITS: own} if own.shape[-1] else {RECORD: records}
    return {**maps_of(records, terms), "p_value": p_values(records, terms), **stored}


def _write_maps(run: Run, maps: Maps, records: Records, index: int, box: Box) -> None:
    maps.write(run, index, records(index, box))


def _rows(labels: Sequence[str], start: int, stop: int) -> NDArray[Any]:
    return np.array(labels[start:stop], "T")


def _fit(
    shelf: Shelf, tiles: Tiles, priors: Sequence[Prior], index: int, box: Box, *stored: NDArray[Any]
) -> bytes:
    """Shelve a tile's records. Return its counts, its checksum, and its share of the samples."""
    tile = tiles.of(box, stored)
    records = tiles.fitter.borrow(tile, tiles.fitter.fit(tile), priors).reshape(-1, tiles.fitter.width)
    own = learn_habits(tiles.fitter, tile, records) if tiles.has_habits else records[:, :0]
    is_fitted = own[:, habits.HAS_FIT] == 1 if tiles.has_habits else np.ones(len(records), bool)
    shelf.write(f"records-{index}.spill", np.hstack([records, own]).reshape(-1).view(np.uint8))

    # The sample goes by positions in the whole cube, so that tiles do not matter.
    n_pixels, steps = math.prod(tiles.space(tiles.shape)), len(tiles.fitter.times)
    pixels, stride = (
        flat_positions(tiles.space(box), tiles.space(tiles.shape)),
        max(1, n_pixels // SAMPLE_PIXELS),
    )
    chosen = np.flatnonzero(scramble(pixels) % np.uint64(stride) == 0)
    fitter, sample = replace(tiles.fitter, fitter=Fitter(false_alarm_rate=LEARNING_RATE)).pixels(tile, chosen)
    cells = scramble((pixels[chosen, None] * steps + np.arange(steps)).ravel() + n_pixels)
    thinned = cells % np.uint64(max(1, n_pixels // stride * steps // SAMPLE_VALUES)) == 0
    deviates = fitter.judge(sample, records[chosen])[1].ravel()[thinned]
    columns = [*sample.features, sample.values] if sample.features else []
    result = io.BytesIO()
    np.savez(
        result,
        counts=count_records(records[:, None], is_fitted[:, None]),
        checksum=tiles.checksum(stored),
        records=records[chosen],
        deviates=deviates,
        is_fitted=is_fitted[chosen].repeat(steps)[thinned],
        cells=np.array([one.ravel()[thinned] for one in columns], float),
        far=_count_far(replace(fitter, fitter=tiles.fitter.fitter), sample, records[chosen]),
        lenders=tiles.fitter.lenders(tile, tiles.fitter.lattice(tiles.shape)),
        has_short=tiles.fitter.is_short(records).any(),
    )
    return result.getvalue()


def _count_far(fitter: TileFitter, sample: Tile, records: Floats) -> list[int]:
    if not (other := second_opinion(fitter.fitter)) or not len(records):
        return [0, 0, 0]
    second = replace(fitter, fitter=other)
    own, deviates = fitter.judge(sample, records)[1], second.judge(sample, second.fit(sample))[1]
    return count_far(
        own.ravel(), deviates.ravel(), np.repeat(np.arange(len(own)), own.shape[1]), fitter.fitter
    )


def _shelved(folder: Folder, width: int, index: int, box: Box) -> Floats:
    return np.frombuffer(folder.read(f"records-{index}.spill")).reshape(*box_shape(box), width)


def saved_records(saved: Saved, dims: Sequence[str]) -> Records:
    """For maps with these dimensions, which the saved ones may have in another order."""
    variables = [saved.variable(name) for name in (RECORD, HABITS)[: 1 + saved.description.has_habits]]
    readers = [(one.grid.reader(), one.grid.shape[-1]) for one in variables]
    axes = [dims.index(dim) for dim in variables[0].dims[:-1]]
    return partial(_saved, readers, axes, len(saved.description["terms"]))


def _saved(
    readers: Sequence[tuple[ReadBox, int]], axes: Sequence[int], terms: int, index: int, box: Box
) -> Floats:
    records, *own = (read((*(box[axis] for axis in axes), slice(0, width))) for read, width in readers)
    records = np.concatenate([record.widened(records, terms), *own], axis=-1)
    return records.transpose(*np.argsort(axes).tolist(), len(axes))
