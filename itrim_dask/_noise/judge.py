"""Flag a block's rows by the Gaussian law of a fit or by learned laws, and say why."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._engine.scoring import Flags, Scorer
from .._kernels.block import Block, Floats, Ints, Mask
from .._kernels.coded import Features
from .._kernels.rows import valid_mask
from .._losses.sigma import Scaling
from .columns import Columns
from .gaussian import Centre, Line
from .levelling import Levelling
from .limits import Limits, column_values, ordinary_values
from .screen import Faults, Screen


@dataclass(frozen=True)
class Noise:
    """How a model judges rows."""

    kind: str
    """"gaussian" or "learned"."""
    why: str
    screen: Screen | None = None
    limits: Limits | None = None
    """Rows with a cell beyond these were kept out of the fit."""
    typical_sigma: float = 1.0
    """Rows with sigmas are levelled to this one before the laws see them."""


@dataclass(frozen=True)
class Verdict(Flags):
    faults: Faults
    """The faulty cells of the outliers. Rows count from the block's first, and columns by their names."""
    gaps: tuple[Ints, Ints]
    """The row and the column of each missing cell."""


@dataclass(frozen=True)
class Judge:
    columns: Columns
    noise: Noise
    rate: float
    scorer: Scorer | None
    """Of the fit, if there is one, with its cutoff for `rate`."""
    fit: Line | Centre | None
    cell_cutoff: float
    """That of the learned laws, if there are any."""
    keep_missing: bool = False
    scaling: Scaling | None = None
    """Set if the rows have sigmas."""

    @property
    def cutoff(self) -> float:
        """The score above which a row is an outlier."""
        return self.cell_cutoff if self.noise.kind == "learned" or not self.scorer else self.scorer.cutoff

    def as_fitted(self, block: Block, start: int) -> Block:
        """The block as the fit read it."""
        return self._scaled(self.noise.limits.applied(block) if self.noise.limits else block, start)

    def _scaled(self, block: Block, start: int) -> Block:
        return self.scaling(block, start) if self.scaling else block

    @property
    def _levelling(self) -> Levelling | None:
        return Levelling(self.fit, self.noise.typical_sigma) if self.scaling and self.fit else None

    def _levelled(self, block: Block) -> Block:
        return self._levelling.levelled(block) if self._levelling else block

    def flags(self, block: Block, start: int) -> Flags:
        learned = self.noise.kind == "learned"
        fit = self.scorer and self.scorer.flags(self.as_fitted(block, start), start)
        if fit and not (learned or self.noise.limits or (self.keep_missing and fit.missing.any())):
            return fit
        if fit and not learned:
            whole = self.noise.limits and self.scorer and self.scorer.flags(self._scaled(block, start), start)
            score = (whole or fit).score
        else:
            score = np.full(len(block), np.nan)
        for at, x, y in self._levelled(block).stored_tiles(0):
            self._score_cells(x, y, score[at : at + len(x)])
        outlier, missing = score > self.cutoff, np.isnan(score)
        return Flags(outlier, missing, fit.kept if fit else ~(outlier | missing), score)

    def _score_cells(self, x: Features, y: Floats | None, score: Floats) -> None:
        """Fill in the scores that the learned laws give."""
        if not (screen := self.noise.screen):
            return
        rows: slice | Ints = slice(None)
        if self.noise.kind == "gaussian":
            rows = np.flatnonzero(np.isnan(score) & self.keep_missing)
        elif not self.keep_missing and (complete := valid_mask(x, y)) is not None:
            rows = np.flatnonzero(complete)
        x, y = x[rows], None if y is None else y[rows]
        found = screen.scores(self.columns.cells(x, y), self._fitted(x))
        if len(self.columns.numeric) < len(self.columns.owner):  # a level alone is a cell too
            empty = np.flatnonzero(np.isnan(found))
            found[empty[~self.columns.absent(x[empty]).all(axis=1)]] = 0
        score[rows] = found + (self.cutoff - self.cell_cutoff)

    def _fitted(self, x: Features) -> Floats | None:
        return self.fit.fitted(x) if isinstance(self.fit, Line) else None

    def verdict(self, block: Block, start: int) -> Verdict:
        flags = self.flags(block, start)
        parts, outliers = [], np.flatnonzero(flags.outlier)
        y, sigma = (None if values is None else values[outliers] for values in (block.y, block.sigma))
        for at, x, target in Block(block.x[outliers], y).tiles(0):
            found = self._faults_with(x, target, None if sigma is None else sigma[at : at + len(x)])
            parts.append(
                replace(found, row=outliers[at + found.row], column=self.columns.owner[found.column])
            )
        suspects = flags.missing
        if self.keep_missing:
            suspects = ~self.columns.complete(block.x, block.y)
            suspects |= block.sigma is not None and ~np.isfinite(block.sigma)
        gaps = self.columns.gaps(block, np.flatnonzero(suspects))
        return Verdict(**vars(flags), faults=Faults.joined(parts), gaps=gaps)

    def _faults_with(self, x: Floats, y: Floats | None, sigma: Floats | None) -> Faults:
        if sigma is None or not (levelling := self._levelling):
            return self._faults(x, y)
        even = levelling.levelled(Block(x, y, sigma=sigma))
        with np.errstate(all="ignore"):
            return levelling.restored(self._faults(np.asarray(even.x), even.y), x, y, sigma)

    def _faults(self, x: Floats, y: Floats | None) -> Faults:
        """The cells to blame in outliers: by the learned laws, and where they find none, by the fit."""
        parts, rest = [], np.ones(len(x), dtype=bool)

        def blame(rows: Ints, find: Callable[[Floats, Floats | None], Faults]) -> None:
            if len(rows := rows[rest[rows]]):
                found = find(x[rows], None if y is None else y[rows])
                parts.append(replace(found, row=rows[found.row]))
                rest[rows[found.row]] = False

        screen, fit, everything = self.noise.screen, self.fit, np.arange(len(x))
        if screen and self.noise.kind == "gaussian" and isinstance(fit, Line) and y is not None:
            # It may have millions of outliers, and blames their target unless a feature is odd or missing.
            ordinary = ordinary_values(screen, self.columns, self.cell_cutoff)[:, :-1]
            plausible = column_values(screen, self.columns, self.cell_cutoff)[:, :-1]
            odd = np.flatnonzero(_outside(x, y, *ordinary))
            blame(odd[_outside(x[odd], y[odd], *plausible)], self._learned_faults)
            blame(odd, partial(fit.feature_faults, *ordinary))
        elif screen:
            blame(everything, self._learned_faults)
        if fit:
            blame(everything, partial(fit.faults, rate=self.rate))
        return Faults.joined(parts)

    def _learned_faults(self, x: Floats, y: Floats | None) -> Faults:
        assert self.noise.screen
        found = self.noise.screen.faults(self.columns.cells(x, y), self._fitted(x), self.cell_cutoff)
        return replace(found, column=self.columns.numeric[found.column])


def _outside(x: Floats, y: Floats, low: Floats, high: Floats) -> Mask:
    """The rows with a gap, or with a feature out of its range."""
    return ~(((x >= low) & (x <= high)).all(axis=1) & np.isfinite(y))
