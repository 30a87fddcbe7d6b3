"""Reduce the maps of a cube's fits to small images, one stored chunk at a time."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._cleaning.fits.saved import Saved
from .._dask.tasks import reduce_tasks
from .._kernels.block import Floats
from .._sources.arrays.grid import Box, ReadBox
from .._stores.zarr_format import flat_positions

MOST_SIDE, WORST = 320, 12


@dataclass(frozen=True)
class Images:
    """Of the last two dimensions that are longer than 1. Any others are averaged."""

    dims: tuple[str, ...]
    estimates: Floats
    """An image for each term, and then that of the scale."""
    rates: Floats
    worst: Floats
    """The pixels with the most outliers: their outliers, valid values and flat positions, as three rows."""


def read_images(saved: Saved, n_terms: int) -> Images:
    names = (
        "location" if saved.description["method"] == "mean" else "coef",
        "scale",
        "n_samples",
        "n_outliers",
    )
    reads, scale = {name: saved.variable(name).grid.reader() for name in names}, saved.variable("scale")
    shape, edges = scale.grid.shape, scale.grid.edges or ()
    axes = [axis for axis, size in enumerate(shape) if size > 1][-2:]
    sides = [[slice(*pair) for pair in itertools.pairwise(axis.tolist())] for axis in edges]
    work = partial(_sums, reads, n_terms, shape, axes)
    sums, counts, worst = reduce_tasks(work, [(box,) for box in itertools.product(*sides)], _merge)
    with np.errstate(invalid="ignore", divide="ignore"):
        images = (sums / counts).reshape(len(sums), *(_coarse(shape[axis])[1] for axis in axes))
    return Images(tuple(scale.dims[axis] for axis in axes), images[:-1], images[-1], worst)


def _coarse(size: int) -> tuple[int, int]:
    """The pixels in each of an image's along one side, and their number."""
    step = math.ceil(size / MOST_SIDE)
    return step, math.ceil(size / step)


def _sums(
    reads: Mapping[str, ReadBox], n_terms: int, shape: tuple[int, ...], axes: Sequence[int], box: Box
) -> tuple[Floats, Floats, Floats]:
    positions = flat_positions(box, shape)
    cells, size = np.zeros(len(positions), int), 1
    for axis in axes:
        step, count = _coarse(shape[axis])
        cells, size = cells * count + np.unravel_index(positions, shape)[axis] // step, size * count
    scale, valid, outliers = (np.ravel(reads[name](box)) for name in ("scale", "n_samples", "n_outliers"))
    terms = reads["coef"]((*box, slice(0, n_terms))) if "coef" in reads else reads["location"](box)
    maps = [*np.reshape(terms, (-1, n_terms)).T, scale]
    sums = [np.bincount(cells, np.where(np.isfinite(one), one, 0), size) for one in (*maps, outliers)]
    counts = [np.bincount(cells, one, size) for one in (*map(np.isfinite, maps), valid)]
    return np.array(sums), np.array(counts), _worst(np.array([outliers, valid, positions], float))


def _worst(pixels: Floats) -> Floats:
    pixels = pixels[:, pixels[0] > 0]
    return pixels[:, np.lexsort((pixels[2], -pixels[0]))[:WORST]]


def _merge(parts: list[tuple[Floats, Floats, Floats]]) -> tuple[Floats, Floats, Floats]:
    sums, counts, worst = zip(*parts, strict=True)
    return np.sum(sums, axis=0), np.sum(counts, axis=0), _worst(np.hstack(worst))
