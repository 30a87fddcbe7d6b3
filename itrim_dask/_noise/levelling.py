"""Rows with known uncertainties, as they would be if all had the same. Laws are learned on those."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Block, Floats
from .gaussian import Centre, Line
from .screen import Faults


@dataclass(frozen=True)
class Levelling:
    """Stretches each row's residual from the `fit` by `typical` over the row's own sigma."""

    fit: Line | Centre
    typical: float

    def levelled(self, block: Block) -> Block:
        assert block.sigma is not None
        with np.errstate(all="ignore"):
            ratio = np.where(np.isfinite(block.sigma), self.typical / block.sigma, np.nan)
            block = replace(block, sigma=np.full(len(block), self.typical))
            if isinstance(self.fit, Line):
                fitted = np.concatenate([[], *(self.fit.fitted(x) for _, x, _ in block.stored_tiles(0))])
                return replace(block, y=fitted + (block.y - fitted) * ratio)
            centre = self.fit.location
            return replace(block, x=centre + (np.asarray(block.x) - centre) * ratio[:, None])

    def restored(self, faults: Faults, x: Floats, y: Floats | None, sigma: Floats) -> Faults:
        """The faults that were found in these rows once levelled, in the rows' own values."""
        row, column = faults.row, faults.column
        ratio = sigma[row] / self.typical
        if isinstance(self.fit, Centre):
            centre = self.fit.location[column]
            return Faults(row, column, x[row, column], centre + (faults.expected - centre) * ratio)
        assert y is not None
        is_target, fitted = column == x.shape[1], self.fit.fitted(x)[row]
        value = np.where(is_target, y[row], faults.value)
        expected = np.where(is_target, fitted + (faults.expected - fitted) * ratio, faults.expected)
        # A faulty feature spoils the prediction, and with it the levelled target.
        return Faults(row, column, value, expected).take(~(is_target & np.isin(row, row[~is_target])))
