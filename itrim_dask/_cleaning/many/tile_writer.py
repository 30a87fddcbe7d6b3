"""Flag one tile of a cube, and write it as one chunk of every array of the output."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.scoring import Flags
from ..._kernels.block import Floats, Mask
from ..._series.cubes.tiles import Tile
from ..._series.pooled import Scoring
from ..._sources.arrays.grid import Box
from ..._stores.zarr_format import ArraySpec
from ...errors import SourceChangedError
from ..fits.pixels import Maps, Records, Tiles
from ..tally import WORST_ROWS, Tally
from ..workspace import Run
from .job import KEPT_SCORE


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
        fitted, deviates = replace(self.tiles.fitter, fitter=self.scoring.fitter).judge(tile, records)
        score, axis = self.scoring.scores(deviates), self.tiles.fitter.axis
        gaps = [~np.isfinite(one) for one in (tile.values, tile.sigma, *tile.features) if one is not None]
        no_time = np.isnan(self.tiles.fitter.times).reshape(
            [-1 if at == axis else 1 for at in range(len(box))]
        )
        flags = Flags(
            score > self.scoring.cutoff, reduce(np.logical_or, gaps, no_time), score <= KEPT_SCORE, score
        )

        self._write_flags(index, flags, tile.values, fitted)
        if self.masked:
            self._write(self.masked.spec, index, self.masked.values(stored[0], tile.values, flags.outlier))
        counts = {"n_samples": (~flags.missing).sum(axis), "n_outliers": flags.outlier.sum(axis)}
        self.maps.write(self.run, index, records, **counts)
        tally = _tally(flags, gaps, self._worst(tile, score, fitted, flags.outlier))
        return json.dumps([asdict(tally), int(np.isnan(score).sum()) - tally.n_missing]).encode()

    def _write_flags(self, index: int, flags: Flags, values: NDArray[Any], fitted: Floats) -> None:
        for flag, own in {**vars(flags), "reason": flags.outlier}.items():
            self._write(self.flags[flag], index, own)
        for flag, own in (("value", values), ("expected", fitted)):
            self._write(self.flags[flag], index, np.where(flags.outlier, own, np.nan))

    def _write(self, spec: ArraySpec, index: int, values: NDArray[Any]) -> None:
        with np.errstate(over="ignore"):  # a huge score becomes an infinite one
            self.run.stage(spec.key(index), spec.encode_box(values))

    def _worst(self, tile: Tile, score: Floats, fitted: Floats, outlier: Mask) -> list[tuple[Any, ...]]:
        cells = np.nonzero(outlier)
        worst = np.argsort(-score[cells], kind="stable")[:WORST_ROWS]
        cells = tuple(positions[worst] for positions in cells)
        rows = np.ravel_multi_index(tuple(map(np.add, cells, tile.corner)), self.tiles.shape)
        lines = (score[cells], rows, np.zeros_like(rows), tile.values[cells], fitted[cells])
        return list(zip(*(array.tolist() for array in lines), strict=True))


def _tally(flags: Flags, gaps: Sequence[Mask], worst: Sequence[Sequence[Any]]) -> Tally:
    """Its columns are the cube's operands, and the first is to blame for every outlier."""
    size, n_outliers = flags.score.size, int(flags.outlier.sum())
    return Tally(
        n_rows=size,
        n_missing=int(flags.missing.sum()),
        n_kept=int(flags.kept.sum()),
        n_outliers=n_outliers,
        checksum=0,
        unseen={},
        nullable=(),
        clean_rows=(),
        reasons={"0": n_outliers},
        gaps={str(at): int(gap.sum()) * (size // gap.size) for at, gap in enumerate(gaps)},
        worst=worst,
    )
