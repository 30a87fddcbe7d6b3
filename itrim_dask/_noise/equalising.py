"""Rows with known uncertainties, as they would be if all had the same. Laws are learned on those."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.block import Block, Floats, Ints
from .gaussian import Centre, Line


@dataclass(frozen=True)
class Equalising:
    """Stretches each row's residual from the `fit` by `typical` over the row's own sigma."""

    fit: Line | Centre
    typical: float

    def applied(self, block: Block) -> Block:
        assert block.sigma is not None
        with np.errstate(all="ignore"):
            ratio = np.where(np.isfinite(block.sigma), self.typical / block.sigma, np.nan)
            block = replace(block, sigma=np.full(len(block), self.typical))
            if isinstance(self.fit, Line):
                fitted = np.concatenate([[], *(self.fit.fitted(x) for _, x, _ in block.stored_tiles(0))])
                return replace(block, y=fitted + (block.y - fitted) * ratio)
            centre = self.fit.location
            return replace(block, x=centre + (np.asarray(block.x) - centre) * ratio[:, None])

    def undone(self, block: Block, row: Ints, column: Ints, values: Floats) -> Floats:
        """Turn equalised `values` for these cells of a block into values for the rows' own sigmas."""
        assert block.sigma is not None
        with np.errstate(all="ignore"):
            ratio = block.sigma[row] / self.typical
            if isinstance(self.fit, Centre):
                return self.fit.location[column] + (values - self.fit.location[column]) * ratio
            fitted = self.fit.fitted(block.x[row])
            return np.where(column == block.x.shape[1], fitted + (values - fitted) * ratio, values)
