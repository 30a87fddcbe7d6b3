"""What every input becomes: a `Source`, whose chunks are Dask tasks that return blocks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Self

from dask.task_spec import Task
from dask.typing import Key

# Small stored chunks are grouped up to this size, which makes Dask's cost per task negligible.
CHUNK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Schema:
    """The columns of a source. A model keeps it, to read new data the same way."""

    columns: tuple[str, ...]
    """The arrays or table columns that were selected as features. Empty if the input has no names."""
    feature_names: tuple[str, ...]
    """One name for each column of `Block.x`: "distance", "X[3]", "carrier=OO". Empty if there are no names."""
    sample_shape: tuple[int, ...]
    """Shape of one row before flattening: (features,), or (height, width) for a stack of images."""
    target: str | None = None
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Levels of each categorical column. The first is the baseline and has no indicator."""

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
        """A digest that changes when the stored data does, found without reading the data."""

    def close(self) -> None:  # noqa: B027 (most datasets hold nothing)
        """Release temporary files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
