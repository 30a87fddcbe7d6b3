from itertools import permutations

import numpy as np
import pytest

from itrim_dask import TrimmedRegression
from itrim_dask._kernels.block import Block
from itrim_dask._kernels.checksum import block_checksum
from itrim_dask.errors import SourceChangedError
from tests import oracle


@pytest.mark.parametrize("values", [(1.0, -1.0), (0.0, 1.0), (1.0, 2.0), (0.1, 0.7)])
def test_every_arrangement_of_the_same_cells_has_its_own_checksum(values):
    cells = np.array(values)[np.array(sorted(set(permutations([0, 0, 0, 0, 1, 1, 1, 1]))))]
    for shape in ((8, 1), (4, 2), (2, 4)):
        tables = [np.column_stack([np.ones(shape[0]), each.reshape(shape)]) for each in cells]
        assert len({block_checksum(Block(x), 0) for x in tables}) == len(cells)
        assert len({block_checksum(Block(x[:, :-1], x[:, -1]), 0) for x in tables}) == len(cells)


def test_features_reordered_beside_a_constant_column_stop_the_fit():
    X, y, _ = oracle.paper_regression(20_000, 2)
    source = oracle.Counted(oracle.with_ones(X), 2000)

    def reorder(event):
        if event.pass_number == 2 and event.chunks_done == 0:
            source.values[[5, 6]] = source.values[[6, 5]]

    with pytest.raises(SourceChangedError):
        TrimmedRegression(fit_intercept=False, memory="64kB", progress=reorder).fit(source.array, y)
