"""How the checks see a block of rows under one fitted model: its Gaussian law, or its learned laws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks.base import Faults, Laws, Rows
from .._checks.fit import distance_faults, feature_faults
from .._engine.scoring import Flags, Scorer
from .._kernels.block import Block, Floats, Ints, Mask
from .._losses.sigma import Scaling
from .._noise.columns import Columns
from .._noise.equalising import Equalising
from .._noise.gaussian import Centre, Line
from .._noise.limits import column_values, ordinary_values
from .._noise.stored import Noise


@dataclass(frozen=True)
class ModelReference:
    """The `Reference` of an estimator."""

    columns: Columns
    noise: Noise
    rate: float
    scorer: Scorer | None
    """The fit's Gaussian law with its cutoff for `rate`. An `OutlierScreen` has none."""
    fit: Line | Centre | None
    cell_cutoff: float
    """The cutoff of the learned laws, if there are any."""
    keep_missing: bool = False
    scaling: Scaling | None = None
    """Divides rows by their sigmas, if they have any."""

    @property
    def is_learned(self) -> bool:
        return self.noise.kind == "learned"

    @property
    def cutoff(self) -> float:
        return self.cell_cutoff if self.is_learned or not self.scorer else self.scorer.cutoff

    def rows(self, block: Block, start: int) -> Iterator[Rows]:
        for first, x, y in block.stored_tiles(0) if len(block) else [(0, block.x, block.y)]:
            sigma = None if block.sigma is None else block.sigma[first : first + len(x)]
            yield _ModelRows(self, Block(x, y, sigma=sigma), start + first)

    def as_fitted(self, block: Block, start: int) -> Block:
        """Return the block as the fit read it."""
        return self.scaled(self.noise.limits.applied(block) if self.noise.limits else block, start)

    def scaled(self, block: Block, start: int) -> Block:
        return self.scaling(block, start) if self.scaling else block

    @cached_property
    def equalising(self) -> Equalising | None:
        return Equalising(self.fit, self.noise.typical_sigma) if self.scaling and self.fit else None

    @cached_property
    def feature_ranges(self) -> tuple[Floats, Floats]:
        """The ends of each feature's ordinary values, and those of its plausible ones."""
        assert self.noise.screen
        given = self.noise.screen, self.columns, self.cell_cutoff
        return ordinary_values(*given)[:, :-1], column_values(*given)[:, :-1]


class _ModelRows(Rows):
    def __init__(self, model: ModelReference, block: Block, start: int) -> None:
        self._model, self._block, self._start = model, block, start
        self.cutoff, self.columns = model.cutoff, model.columns.numeric
        self._fitted = model.scorer.flags(model.as_fitted(block, start), start) if model.scorer else None

    @cached_property
    def cells(self) -> Floats:
        return self._model.columns.cells(self._block.x, self._block.y)

    @cached_property
    def _gaussian(self) -> Flags | None:
        """The flags of the Gaussian law, if it judges. It also judges rows that were kept out of the fit."""
        model = self._model
        if model.is_learned or not model.scorer:
            return None
        if model.noise.limits:
            return model.scorer.flags(model.scaled(self._block, self._start), self._start)
        return self._fitted

    @cached_property
    def _even(self) -> Block:
        """The rows as the learned laws take them: with equal sigmas."""
        return self._model.equalising.applied(self._block) if self._model.equalising else self._block

    @cached_property
    def missing(self) -> Mask:
        model = self._model
        if self._gaussian and not (model.keep_missing and self._gaussian.missing.any()):
            return self._gaussian.missing
        x, y = self._even.x, self._even.y
        return model.columns.empty(x, y) if model.keep_missing else ~model.columns.complete(x, y)

    def _laws_of(self, rows: Ints) -> Laws | None:
        model = self._model
        if not (model.noise.screen and len(rows)):
            return None
        which = slice(None) if len(rows) == len(self._block) else rows
        x, y = self._even.x[which], None if self._even.y is None else self._even.y[which]
        return Laws(model.noise.screen, model.cell_cutoff, rows, self.columns, model.columns.cells(x, y))

    def _predictions(self, laws: Laws) -> Floats | None:
        """Return the regression's prediction for the rows of `laws`, if they have a law for its residual."""
        fit, x = self._model.fit, self._even.x
        if not (laws.screen.target and isinstance(fit, Line)):
            return None
        return fit.fitted(x if len(laws.rows) == len(x) else x[laws.rows])

    @cached_property
    def _scoring_laws(self) -> Laws | None:
        """Beside the Gaussian law, they score only the valid rows that have gaps."""
        valid = ~self.missing
        return self._laws_of(np.flatnonzero(valid & self._gaussian.missing if self._gaussian else valid))

    def cell_laws(self, outliers: Ints | None = None) -> Laws | None:
        if outliers is None or not self._model.noise.screen:
            return self._scoring_laws
        if self._gaussian and isinstance(self._model.fit, Line):
            outliers = self._outside(np.intersect1d(outliers, self._odd, True), self._model.feature_ranges[1])
        return self._laws_of(outliers)

    relation_laws = cell_laws

    @cached_property
    def _odd(self) -> Ints:
        """The Gaussian law may have millions of outliers. It blames their target but in these rows, which
        have a gap or a feature that is not ordinary."""
        assert self._gaussian
        suspects = np.flatnonzero((self._gaussian.outlier | self._gaussian.missing) & ~self.missing)
        return self._outside(suspects, self._model.feature_ranges[0])

    def _tiles(self, rows: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield these rows' numbers, features and targets, in pieces that stay small with indicators."""
        x, y = self._even.x[rows], np.zeros(len(rows)) if self._even.y is None else self._even.y[rows]
        for first, piece, _ in Block(x).tiles(0):
            yield rows[first : first + len(piece)], piece, y[first : first + len(piece)]

    def _outside(self, rows: Ints, ends: Floats) -> Ints:
        """Return those of `rows` that have a gap, or a feature beyond these ends."""
        found = (
            own[~(((x >= ends[0]) & (x <= ends[1])).all(axis=1) & np.isfinite(y))]
            for own, x, y in self._tiles(rows)
        )
        return np.concatenate([rows[:0], *found])

    def fit_scores(self) -> Floats | None:
        score = self._gaussian.score if self._gaussian else None
        if (laws := self._scoring_laws) and (fitted := self._predictions(laws)) is not None:
            learned = self.scored_by(laws, laws.screen.residual_scores(laws.cells, fitted))
            return learned if score is None else np.fmax(score, learned)
        return score

    def fit_faults(self, outliers: Ints, found: Faults) -> Faults:
        model, fit, rows = self._model, self._model.fit, found.unexplained(outliers)
        if not isinstance(fit, Line):
            tiles = self._tiles(rows)
            return Faults.joined(distance_faults(own, x, fit, model.rate) for own, x, _ in tiles if fit)
        assert self._even.y is not None
        target, faults = self.columns[-1:], Faults.joined([])
        if (laws := self.cell_laws(rows)) and (fitted := self._predictions(laws)) is not None:
            scores = laws.screen.residual_scores(laws.cells, fitted).astype(np.float64)
            faults = Faults.of(scores[None] > laws.cutoff, laws.rows, target, laws.cells[-1:])
        if self._gaussian and model.noise.screen:
            ends = model.feature_ranges[0]
            tiles = self._tiles(np.intersect1d(faults.unexplained(rows), self._odd, True))
            features = [feature_faults(own, x, y - fit.fitted(x), fit.coef, *ends) for own, x, y in tiles]
            faults = Faults.joined([faults, *features])
        rest = [
            Faults.of(np.ones((1, len(own))), own, target, y[None], fit.fitted(x))
            for own, x, y in self._tiles(faults.unexplained(rows))
        ]
        return Faults.joined([faults, *rest])

    def completed(self, faults: Faults) -> Faults:
        model, expected = self._model, faults.expected.copy()
        unknown = np.flatnonzero(np.isnan(expected) & np.isin(faults.column, self.columns))
        if laws := self._laws_of(np.unique(faults.row[unknown])):
            row, column = faults.row[unknown], faults.column[unknown]
            values = laws.screen.expected(laws.cells, self._predictions(laws), laws.mask(faults))
            expected[unknown] = values[np.searchsorted(self.columns, column), np.searchsorted(laws.rows, row)]
            if model.equalising:
                expected[unknown] = model.equalising.undone(self._block, row, column, expected[unknown])
        faults = replace(faults, expected=expected)
        if model.equalising:
            faults = self._in_own_values(faults)
        return replace(faults, column=model.columns.owner[faults.column])

    def _in_own_values(self, faults: Faults) -> Faults:
        """Report the cells as the source has them, and not as they are with equal sigmas."""
        is_number = np.isin(faults.column, self.columns)
        own = self.cells[np.searchsorted(self.columns, faults.column * is_number), faults.row]
        faults = replace(faults, value=np.where(is_number, own, faults.value))
        # A faulty feature spoils the prediction, and with it the equalised target.
        is_target = faults.column == self._block.x.shape[1]
        return faults.take(~(is_target & np.isin(faults.row, faults.row[~is_target])))

    def kept(self, score: Floats) -> Mask:
        return self._fitted.kept if self._fitted else score <= self.cutoff

    def gaps(self) -> tuple[Ints, Ints]:
        block, columns, suspects = self._block, self._model.columns, self.missing
        if self._model.keep_missing:
            suspects = ~columns.complete(block.x, block.y)
            suspects |= block.sigma is not None and ~np.isfinite(block.sigma)
        return columns.gaps(block, np.flatnonzero(suspects))
