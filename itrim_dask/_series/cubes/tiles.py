"""Fit and judge one tile of a cube: some of its pixels, at all their steps."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints, Mask
from ..._sources.arrays.grid import Box
from ..._sources.arrays.times import Time
from ...errors import InputError
from .. import record
from ..fitter import NO_SIGMA, Fitter, Series, gap_refusal
from ..prior import SHORT, Prior, is_short, learn_priors
from .terms import Terms

# Pixels go to the kernel in batches of this many values, which stay in the cache while they are transposed.
BATCH_VALUES = 2**16
# The prior is learned from this many pixels of a short cube. Longer series have precise scales, so fewer
# of them will do. They take at most this many values.
SHORT_LENDERS, LONG_LENDERS, LENDER_VALUES = 20_000, 400, 2**20


class Tile(NamedTuple):
    """Real numbers, in the cube's order of dimensions. Sigmas and features may have axes of length 1."""

    corner: tuple[int, ...]
    """Where it starts in the cube."""
    values: NDArray[Any]
    sigma: NDArray[Any] | None
    features: Sequence[NDArray[Any]]

    @property
    def operands(self) -> list[NDArray[Any]]:
        return [one for one in (self.values, self.sigma, *self.features) if one is not None]


@dataclass(frozen=True, eq=False)
class TileFitter:
    """All that is the same for every tile. Picklable."""

    dims: tuple[str, ...]
    axis: int
    terms: Terms
    times: Floats
    fitter: Fitter
    has_sigma: bool
    packing: float
    order: Ints | slice
    """Puts the steps in order of time."""
    clock: Floats
    """The time of each step even if no term uses it, or else its number."""

    @classmethod
    def of(
        cls,
        dims: tuple[str, ...],
        time: Time,
        terms: Terms,
        fitter: Fitter,
        has_sigma: bool,
        packing: float,
    ) -> Self:
        """`time` is that of the fitted dimension."""
        if not len(time.values):
            raise InputError(f"There is nothing to fit: the dimension {time.dim!r} has length 0.")
        times = terms.times(time) if terms.uses_time else np.zeros(len(time.values))
        clock = time.since()
        steps = np.argsort(clock, kind="stable")
        order = steps if (np.diff(steps) < 0).any() else slice(None)
        return cls(dims, dims.index(time.dim), terms, times, fitter, has_sigma, packing, order, clock)

    @property
    def width(self) -> int:
        return record.width(len(self.terms.names))

    def tile(self, corner: tuple[int, ...], values: NDArray[Any], *others: NDArray[Any]) -> Tile:
        """From the cube's operands: the values, the sigmas if there are any, and the features."""
        return Tile(corner, values, others[0] if self.has_sigma else None, others[self.has_sigma :])

    def fit(self, tile: Tile, loan: tuple[Sequence[Prior], Floats] | None = None) -> Floats:
        """Return the records, along a last axis that follows the tile's other dimensions."""
        self._check_sigma(tile)
        self._check_gaps(tile)
        space = np.delete(tile.values.shape, self.axis)
        records = np.empty((math.prod(space), self.width))
        is_plain = self.terms.is_mean and not self.has_sigma
        for pixels, series in self.batches(tile, self.order):
            own = (loan[0], loan[1][pixels]) if loan else None
            is_ordered = is_plain or self.terms.uses_time
            y = np.sort(series.y.reshape(-1, len(self.times))).ravel() if is_plain else series.y
            fits = self.fitter.fit(
                series._replace(y=y), is_ordered=is_ordered, packing=self.packing, loan=own
            )
            fitted, deviates = self.fitter.judge(series, fits)
            outlying = np.abs(deviates.reshape(len(fits), -1)) > self.fitter.cutoff
            fits[:, record.N_OUTLIERS] = np.count_nonzero(outlying, axis=1)
            self.fitter.correlate(series, fits, fitted)
            records[pixels] = fits
        return records.reshape(*space, self.width)

    @property
    def is_long(self) -> bool:
        """Whether only gaps can make a series short."""
        return len(self.times) > len(self.terms.names) + SHORT

    def is_short(self, records: Floats) -> Mask:
        return is_short(records, len(self.terms.names))

    def borrow(self, tile: Tile, records: Floats, priors: Sequence[Prior]) -> Floats:
        """Return the tile's `records` with the short series fitted again under the priors."""
        flat = records.reshape(-1, self.width).copy()
        if priors and len(short := np.flatnonzero(self.is_short(flat))):
            fitter, pixels = self.pixels(tile, short)
            flat[short] = fitter.fit(pixels, (priors, flat[short]))
        return flat.reshape(records.shape)

    def lattice(self, shape: Sequence[int]) -> Box:
        """Choose the pixels from which the prior is learned, by the cube's shape alone."""
        steps, space = len(self.times), np.delete(shape, self.axis)
        most = max(min(LONG_LENDERS if self.is_long else SHORT_LENDERS, LENDER_VALUES // steps), 1)
        stride = max(1, int((space.prod() / most) ** (1 / max(int((space > 1).sum()), 1)))) | 1
        while np.ceil(space / stride).prod() > most:
            stride += 2  # an even one would see a single colour of a sensor's mosaic
        sides = [slice(min(stride, size) // 2, None, stride) for size in space.tolist()]
        return (*sides[: self.axis], slice(0, None, 1), *sides[self.axis :])

    def judge(self, tile: Tile, records: Floats, dtype: Any = np.float64) -> tuple[Floats, Floats]:
        """The fitted values and the signed scores, in the tile's shape."""
        self._check_sigma(tile)
        records, n = records.reshape(-1, self.width), len(self.times)
        results = np.empty((2, n, len(records)), dtype)
        for pixels, series in self.batches(tile, slice(None)):
            for out, values in zip(results, self.fitter.judge(series, records[pixels]), strict=True):
                with np.errstate(over="ignore"):
                    out[:, pixels] = values.reshape(-1, n).T
        shaped = results.reshape(2, n, *np.delete(tile.values.shape, self.axis))
        fitted, deviates = np.moveaxis(shaped, 1, self.axis + 1)
        return fitted, deviates

    def pixels(self, tile: Tile, chosen: Ints) -> tuple[Self, Tile]:
        """A tile of only these pixels, counted in C order, and the fitter for it."""
        fitter = self.of_pixels()
        return fitter, fitter.tile(
            (0, 0), *(self._by_pixel(one, tile.values.shape)[chosen] for one in tile.operands)
        )

    def lenders(self, tile: Tile, lattice: Box) -> NDArray[Any]:
        """Return the tile's pixels that are on the cube's lattice, as (operands, pixels, steps)."""
        sides = zip(lattice, tile.corner, strict=True)
        box = tuple(slice((side.start - at) % side.step, None, side.step) for side, at in sides)
        whole = (np.broadcast_to(one, tile.values.shape)[box] for one in tile.operands)
        return np.array([self._by_pixel(one, one.shape) for one in whole], np.float64)

    def of_pixels(self) -> Self:
        return replace(self, dims=("pixel", self.dims[self.axis]), axis=1)

    def batches(self, tile: Tile, order: Ints | slice) -> Iterator[tuple[slice, Series]]:
        """Yield a few pixels at a time, with their steps in this `order`."""
        n, shape = len(self.times), tile.values.shape
        is_shared = all(feature.size == feature.shape[self.axis] for feature in tile.features)
        values = self._by_pixel(tile.values, shape)
        sigma = None if tile.sigma is None else self._by_pixel(tile.sigma, shape)
        own = [
            np.broadcast_to(one.ravel(), (1, n)) if is_shared else self._by_pixel(one, shape)
            for one in tile.features
        ]
        of_time, step = self.terms.of_time(self.times[order]), max(1, BATCH_VALUES // max(n, 1))
        for start in range(0, len(values), step):
            pixels = slice(start, start + step)
            y = values[pixels, order]
            x = np.empty((len(of_time) + len(own), 1 if is_shared else len(y), n))
            x[: len(of_time)] = of_time[:, None]
            for row, feature in zip(x[len(of_time) :], own, strict=True):
                row[:] = feature[:, order] if is_shared else feature[pixels, order]
            weights = NO_SIGMA if sigma is None else _flat(sigma[pixels, order])
            rows = x.reshape(len(x), x.shape[1] * n)
            yield pixels, Series(rows, _flat(y), weights, np.arange(len(y) + 1) * n, is_shared)

    def _by_pixel(self, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        """As (pixels, steps). Time first or last, as cubes are usually stored, needs no copy."""
        steps = np.moveaxis(np.broadcast_to(array, shape), self.axis, 0)
        return steps.reshape(len(steps), math.prod(steps.shape[1:])).T

    def _check_gaps(self, tile: Tile) -> None:
        for one in tile.operands if self.fitter.nan_policy == "raise" else ():
            if not (present := np.isfinite(one)).all():
                raise gap_refusal(
                    f"The position ({self._place(tile, np.unravel_index(present.argmin(), one.shape))})"
                )

    def _place(self, tile: Tile, at: tuple[Any, ...]) -> str:
        return ", ".join(
            f"{dim}={index}" for dim, index in zip(self.dims, np.add(tile.corner, at), strict=True)
        )

    def _check_sigma(self, tile: Tile) -> None:
        """A value that is missing needs no sigma."""
        if tile.sigma is None or not (tile.sigma <= 0).any():
            return
        wrong = (tile.sigma <= 0) & np.isfinite(tile.values)
        if wrong.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            raise InputError(
                f"sigma must be above 0, but is {np.broadcast_to(tile.sigma, wrong.shape)[at]:g} at position "
                f"({self._place(tile, at)}). Correct it, or make it NaN to leave the value out."
            )


@dataclass(frozen=True, eq=False)
class Lenders:
    """The pixels from which a cube's prior is learned, once a short series needs it."""

    fitter: TileFitter
    read: Callable[[], NDArray[Any]]
    """Returns their operands, as `TileFitter.lenders` does."""

    @cached_property
    def priors(self) -> list[Prior]:
        fitter = self.fitter.of_pixels()
        tile = fitter.tile((0, 0), *self.read())
        if tile.sigma is not None:  # a wrong one is reported by its own tile, with its position
            tile = tile._replace(sigma=np.where(tile.sigma > 0, tile.sigma, np.nan))
        records = fitter.fit(tile)
        return learn_priors(records, len(fitter.terms.names), partial(fitter.borrow, tile, records))


def packing_step(dtype: Any, attrs: Mapping[str, Any]) -> float:
    """The step between the values that packed integers stand for, or 0."""
    return abs(float(np.ravel(attrs.get("scale_factor", 0))[0])) if np.dtype(dtype).kind in "iu" else 0.0


def _flat(values: NDArray[Any]) -> Floats:
    return np.ascontiguousarray(values, np.float64).ravel()
