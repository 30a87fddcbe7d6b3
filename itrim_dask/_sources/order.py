"""Dask shuffles that leave the order of rows open, so that `X` and `y` cannot be matched by position."""

import sys
from typing import Any

from dask.base import is_dask_collection
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key

from .._internals import open_shuffle_test
from ..errors import InputError
from .libraries import is_frame


def require_same_order(X: Any, y: Any) -> None:
    """Each selection of a shuffled frame's columns is shuffled anew, unless both are cut from one array."""
    if _open_shuffles(X) != _open_shuffles(y):
        raise InputError(
            "X or y comes from a shuffle, sort or merge of a Dask data frame, which may order its rows "
            "differently each time, so they cannot be matched. Pass columns of one data frame "
            "(frame[names] and frame['y']), or persist() the frame first."
        )


def _open_shuffles(value: Any) -> set[Key]:
    """One key for each shuffle that keeps rows in the order in which they happen to arrive."""
    if not is_dask_collection(value) or "dask.dataframe" not in sys.modules:
        return set()
    graph = (value.optimize() if is_frame(value) else value).__dask_graph__()
    layers = [graph]
    if isinstance(graph, HighLevelGraph):  # the tasks of a data frame are never in a lazy layer
        layers = [layer for layer in graph.layers.values() if isinstance(layer, MaterializedLayer)]
    is_open_shuffle = open_shuffle_test()
    return {key for layer in layers for key, task in layer.items() if is_open_shuffle(task)}
