"""An N-dimensional array that is read box by box, wherever it lives."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from numpy.typing import NDArray

from ..._kernels.block import Ints
from ..masks import as_numpy

Box = tuple[slice, ...]
ReadBox = Callable[[Box], NDArray[Any]]
Edges = tuple[Ints, ...]


@dataclass
class Graph:
    """The tasks that the chunks of one source share."""

    tasks: dict[Key, Any] = field(default_factory=dict)
    private: set[Key] = field(default_factory=set)
    """Dask chunks that no other task needs, which can be computed inside the task that reads them."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    _held: dict[int, TaskRef] = field(default_factory=dict)

    def add(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """A task of its own, which runs once however many chunks use it."""
        key = (f"itrim-read-{self.token}", len(self.tasks), uuid.uuid4().hex[:8])
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def hold(self, value: object) -> TaskRef:
        """An object that is costly to pickle, sent to each worker once."""
        if id(value) not in self._held:
            key = (f"itrim-store-{self.token}", len(self._held))
            self.tasks[key] = DataNode(key, value)
            self._held[id(value)] = TaskRef(key)
        return self._held[id(value)]


class Grid(ABC):
    """An array whose shape is fixed now."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    lazy = True
    is_masked = False
    edges: Edges | None = None
    """The borders of its stored chunks or shards along each axis. None if all boxes cost alike."""
    inner_edges: Edges | None = None
    """The borders of the chunks inside shards."""
    cuts_freely = False
    """Whether boxes that share a stored chunk read it only once between them."""
    census_is_a_pass = False
    """Whether counting its absent chunks reads all of its data."""

    @property
    def has_holes(self) -> bool:
        """Whether some of its values are missing without a stored value that says so."""
        return self.is_masked

    @abstractmethod
    def reader(self) -> ReadBox:
        """A picklable function that reads any box."""

    def task(self, box: Box, graph: Graph) -> Any:
        """A small task that evaluates to the box, or the box's values themselves."""
        return Task(None, self.reader(), box)

    def for_copying(self) -> "Grid":
        """The same values, in a form whose `reader` works inside any task."""
        return self

    @property
    def chunk_bytes(self) -> int:
        """The size of the largest piece that must be decoded whole."""
        edges = self.inner_edges or self.edges
        if edges is None:
            return 0
        return self.dtype.itemsize * math.prod(int(np.diff(axis).max(initial=0)) for axis in edges)


class MemoryGrid(Grid):
    """A NumPy array. A task holds a view of its own rows, so a cluster receives each row once."""

    lazy = False

    def __init__(self, array: NDArray[Any]) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.is_masked = np.ma.is_masked(array)

    def reader(self) -> ReadBox:
        return partial(cut, self.array)

    def task(self, box: Box, graph: Graph) -> Any:
        return cut(self.array, box)


class SlicedGrid(Grid):
    """Anything that reads when it is sliced, such as a lazy xarray variable or an HDF5 dataset."""

    def __init__(self, array: Any, chunks: Sequence[int | Sequence[int]] | None) -> None:
        self.array, self.shape, self.dtype = array, tuple(array.shape), np.dtype(array.dtype)
        self.edges = None if chunks is None else edges_of(self.shape, chunks)

    def reader(self) -> ReadBox:
        return partial(cut, self.array)

    def task(self, box: Box, graph: Graph) -> Any:
        return Task(None, cut, graph.hold(self.array), box)


class OneStep(Grid):
    """An array with a new first axis of length 1."""

    def __init__(self, inner: Grid) -> None:
        self.inner, self.shape, self.dtype = inner, (1, *inner.shape), inner.dtype
        self.is_masked = inner.is_masked
        self.edges = inner.edges and (np.array([0, 1]), *inner.edges)

    def reader(self) -> ReadBox:
        return partial(_one_step, self.inner.for_copying().reader())


def _one_step(read: ReadBox, box: Box) -> NDArray[Any]:
    return np.asanyarray(read(box[1:]))[None][box[0]]


def cut(array: Any, box: Box) -> NDArray[Any]:
    index: Any = box or ...  # an empty index would give a bare object
    return as_numpy(array[index])


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def edges_of(shape: Sequence[int], chunks: Sequence[int | Sequence[int]]) -> Edges:
    """Chunk borders, from one chunk length or a list of them for each axis."""
    starts = (
        np.cumsum([0, *sizes]) if isinstance(sizes, Sequence) else np.arange(0, length, max(sizes, 1))
        for length, sizes in zip(shape, chunks, strict=True)
    )
    return tuple(np.append(at[at < length], length) for at, length in zip(starts, shape, strict=True))


def boxes_of(shape: Sequence[int], start: int, stop: int) -> list[Box]:
    """The few boxes that hold cells `start:stop` of an array flattened in C order, in that order."""
    if start >= stop:
        return []
    if len(shape) == 1:
        return [(slice(start, stop),)]
    rest = shape[1:]
    inner = math.prod(rest)
    (first, head), (last, tail) = divmod(start, inner), divmod(stop, inner)

    def within(index: int, begin: int, end: int) -> list[Box]:
        return [(slice(index, index + 1), *box) for box in boxes_of(rest, begin, end)]

    if first == last:
        return within(first, head, tail)
    boxes = within(first, head, inner) if head else []
    first += bool(head)
    if first < last:
        boxes.append((slice(first, last), *(slice(0, length) for length in rest)))
    return boxes + within(last, 0, tail)
