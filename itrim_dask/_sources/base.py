"""What every input becomes: a `Source`, whose chunks are Dask tasks that return blocks of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from dask.task_spec import Task
from dask.typing import Key
from numpy.typing import NDArray

from .._kernels.coded import NUMERIC, owners
from .categories import indicator_names

if TYPE_CHECKING:
    import pyarrow as pa

# Small stored chunks are grouped up to this size, which makes Dask's cost per task negligible.
CHUNK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Schema:
    """The columns of a source. A model keeps it, to read new data the same way."""

    columns: tuple[str, ...]
    """The arrays or table columns that were selected as features. Empty if the input has no names."""
    feature_names: tuple[str, ...]
    """A name for each column of `Block.x`: "distance", "X[3]", "carrier=OO". Empty if there are no names."""
    sample_shape: tuple[int, ...]
    """Shape of one row before flattening: (features,), or (height, width) for a stack of images."""
    target: str | None = None
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Levels of each categorical column. The first is the baseline and has no indicator."""
    sample_dim: str | None = None
    """The row dimensions of an array dataset, if the user named them."""
    sigma: str | None = field(default=None, repr=False)
    """The name of the rows' known uncertainties, if they have any. Checkpoints digest the `repr`."""

    def owner(self) -> NDArray[np.int64] | None:
        """`Coded.owner` of the blocks' features, or None if they are dense."""
        runs = [tuple(indicator_names(name, levels)) for name, levels in self.levels.items()]
        counts: list[int | None] = []
        at = 0
        while runs and at < len(self.feature_names):
            length = next(
                (len(run) for run in runs if run and run == self.feature_names[at : at + len(run)]), 0
            )
            counts.append(length + 1 if length else None)
            at += length or 1
        return owners(counts)

    def stored_width(self) -> int:
        """The values that a row's features take in a block."""
        if (owner := self.owner()) is None:
            return math.prod(self.sample_shape)
        return int(np.count_nonzero(owner == NUMERIC) + owner.max() + 1)

    def name(self, column: int) -> str:
        """How a message refers to a column of `Block.x`."""
        return repr(self.feature_names[column]) if self.feature_names else str(column)


@dataclass(frozen=True)
class Chunk:
    """Rows `start` to `stop` of a source. `read` evaluates to their `Block`.

    It is nested in the task that consumes the block, so rows never travel between workers.
    """

    start: int
    stop: int
    read: Task


@dataclass(frozen=True)
class Source:
    """Selected columns of some data, as consecutive, non-empty chunks of known length."""

    chunks: Sequence[Chunk]
    schema: Schema
    graph: Mapping[Key, Any] = field(default_factory=dict)
    """The Dask tasks that the chunks' `read` tasks refer to."""
    lazy: bool = True
    """Whether row-wise results should be Dask arrays. False for data that is in memory."""
    setup_passes: int = 0
    """Reads of the data that finding lengths or levels took."""

    @property
    def n_rows(self) -> int:
        return self.chunks[-1].stop if self.chunks else 0


class Dataset(ABC):
    """Stored data, opened. Its length is fixed now: rows appended later are left out."""

    @abstractmethod
    def select(
        self, features: Sequence[str] | None, target: str | None, *, chunk_bytes: int = CHUNK_BYTES
    ) -> Source:
        """Read the named columns. The default features are all numeric columns but the target."""

    @abstractmethod
    def select_like(self, schema: Schema, *, chunk_bytes: int = CHUNK_BYTES) -> Source:
        """Read the columns and levels that a model was fitted on, matched by name."""

    @abstractmethod
    def identity(self) -> str:
        """A digest of what can be known of the data without reading it, such as the stamps of its files."""

    def identity_proves_rows(self) -> bool:
        """Whether an equal identity means equal rows. If not, a resumed job reads them all again."""
        return False

    def close(self) -> None:  # noqa: B027 (most datasets hold nothing)
        """Release temporary files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


@dataclass(frozen=True)
class StoredArray:
    """An array as it is stored, undecoded, so that cleaning can copy it faithfully."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]
    """As xarray expects them in a format 3 store (that includes its spelling of `_FillValue`)."""
    fill_value: Any
    read: Callable[[int, int], NDArray[Any]]
    """Picklable. Reads `start:stop` along axis 0."""


@dataclass(frozen=True)
class RowLayout:
    """How the rows of a source lie in an array dataset: they are `shape`, flattened in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Sequence[StoredArray]
    """The coordinates whose dimensions are all among `dims`."""
    row_arrays: Sequence[StoredArray]
    """Every array that has a row dimension, selected or not, with one entry per row along axis 0."""
    other_arrays: Sequence[StoredArray]
    """The arrays that have no row dimension."""
    attrs: Mapping[str, Any]
    flag_attrs: Mapping[str, Any] = field(default_factory=dict)
    """The attributes that results take from the source."""


class ArrayDataset(Dataset):
    """Zarr, xarray or `.npy`."""

    @abstractmethod
    def layout(self, schema: Schema, *, copying: bool = False) -> RowLayout:
        """The layout of the rows of the source that has this schema.

        `copying` also checks the arrays that the schema does not use, since they will be read too.
        """


class TableDataset(Dataset):
    """Parquet, CSV or a data frame."""

    def partitions(self) -> list[tuple[int, str]]:
        """Return the first row and the name of each `key=value` folder, once columns have been selected."""
        return []

    @abstractmethod
    def tables(self, source: Source) -> "tuple[pa.Schema, Sequence[Task], Mapping[Key, Any]]":
        """All original columns of a source that `select` or `select_like` returned.

        Gives their schema, one task per chunk of `source` that evaluates to the pair
        (`pyarrow.Table` of that schema, `Block`) from a single read, and the graph the tasks refer to.
        """
