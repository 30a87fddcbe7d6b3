"""Carry a Dask array's annotations, such as `retries` or `resources`, in a plain mapping of tasks.

Annotations belong to the layers of a `HighLevelGraph`. A source's graph is a mapping that others copy and
extend, so the layers travel in it as one more entry, and are put back just before the tasks run.
"""

import uuid
from collections.abc import Mapping
from typing import Any

from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode
from dask.typing import Key


class _Layers:
    """The layers of an annotated graph, as a value among tasks."""

    def __init__(self, graph: HighLevelGraph) -> None:
        self.graph = graph


def is_annotated(graph: HighLevelGraph) -> bool:
    return any(layer.annotations for layer in graph.layers.values())


def carried(graph: HighLevelGraph) -> dict[Key, Any]:
    """The entry from which `with_annotations` restores these layers."""
    key = f"itrim-layers-{uuid.uuid4().hex}"
    return {key: DataNode(key, _Layers(graph))}


def with_annotations(tasks: Mapping[Key, Any], name: str) -> Any:
    """The graph to run: `tasks` itself, or the layers that it carries and the rest as the layer `name`."""
    found = {
        key: task.value.graph
        for key, task in tasks.items()
        if isinstance(task, DataNode) and isinstance(task.value, _Layers)
    }
    if not found:
        return tasks
    below = HighLevelGraph.merge(*found.values())
    taken = {*below, *found}
    rest = {key: task for key, task in tasks.items() if key not in taken}
    return HighLevelGraph({**below.layers, name: rest}, {**below.dependencies, name: set(below.layers)})
