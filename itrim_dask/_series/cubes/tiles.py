"""Fit and judge one tile of a cube: some of its pixels, at all their steps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.block import Floats, Ints
from ..._sources.arrays.times import Time
from ...errors import InputError
from .. import record
from ..fitter import NO_SIGMA, Fitter, Series, gap_refusal
from .terms import Terms

# Pixels go to the kernel in batches of this many values, which stay in the cache while they are transposed.
BATCH_VALUES = 2**16


class Tile(NamedTuple):
    """Real numbers, in the cube's order of dimensions. Sigmas and features may have axes of length 1."""

    corner: tuple[int, ...]
    """Where it starts in the cube."""
    values: NDArray[Any]
    sigma: NDArray[Any] | None
    features: Sequence[NDArray[Any]]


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
        return cls(dims, dims.index(time.dim), terms, times, fitter, has_sigma, packing)

    @property
    def width(self) -> int:
        return record.width(len(self.terms.names))

    def tile(self, corner: tuple[int, ...], values: NDArray[Any], *others: NDArray[Any]) -> Tile:
        """From the cube's operands: the values, the sigmas if there are any, and the features."""
        return Tile(corner, values, others[0] if self.has_sigma else None, others[self.has_sigma :])

    def fit(self, tile: Tile) -> Floats:
        """The records, along a last axis that follows the tile's other dimensions."""
        self._check_sigma(tile)
        self._check_gaps(tile)
        space = np.delete(tile.values.shape, self.axis)
        records = np.empty((math.prod(space), self.width))
        order = np.argsort(self.times, kind="stable") if self.terms.uses_time else slice(None)
        is_plain = self.terms.is_mean and not self.has_sigma
        for pixels, series in self._batches(tile, order, is_sorted=is_plain):
            fits = self.fitter.fit(series, is_ordered=is_plain or self.terms.uses_time, packing=self.packing)
            deviates = self.fitter.judge(series, fits)[1].reshape(len(fits), -1)
            fits[:, record.N_OUTLIERS] = np.count_nonzero(np.abs(deviates) > self.fitter.cutoff, axis=1)
            records[pixels] = fits
        return records.reshape(*space, self.width)

    def judge(self, tile: Tile, records: Floats, dtype: Any = np.float64) -> tuple[Floats, Floats]:
        """The fitted values and the signed scores, in the tile's shape."""
        self._check_sigma(tile)
        records, n = records.reshape(-1, self.width), len(self.times)
        results = np.empty((2, n, len(records)), dtype)
        for pixels, series in self._batches(tile, slice(None)):
            for out, values in zip(results, self.fitter.judge(series, records[pixels]), strict=True):
                with np.errstate(over="ignore"):
                    out[:, pixels] = values.reshape(-1, n).T
        shaped = results.reshape(2, n, *np.delete(tile.values.shape, self.axis))
        fitted, deviates = np.moveaxis(shaped, 1, self.axis + 1)
        return fitted, deviates

    def pixels(self, tile: Tile, chosen: Ints) -> tuple[Self, Tile]:
        """A tile of only these pixels, counted in C order, and the fitter for it."""
        arrays = [one for one in (tile.values, tile.sigma, *tile.features) if one is not None]
        fitter = replace(self, dims=("pixel", self.dims[self.axis]), axis=1)
        return fitter, fitter.tile(
            (0, 0), *(self._by_pixel(one, tile.values.shape)[chosen] for one in arrays)
        )

    def _batches(
        self, tile: Tile, order: Ints | slice, is_sorted: bool = False
    ) -> Iterator[tuple[slice, Series]]:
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
            y = np.array(values[pixels, order], order="C")
            if is_sorted:
                y.sort()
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
        for one in (tile.values, tile.sigma, *tile.features) if self.fitter.nan_policy == "raise" else ():
            if one is not None and not (present := np.isfinite(one)).all():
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


def packing_step(dtype: Any, attrs: Mapping[str, Any]) -> float:
    """The step between the values that packed integers stand for, or 0."""
    return abs(float(np.ravel(attrs.get("scale_factor", 0))[0])) if np.dtype(dtype).kind in "iu" else 0.0


def _flat(values: NDArray[Any]) -> Floats:
    return np.ascontiguousarray(values, np.float64).ravel()
