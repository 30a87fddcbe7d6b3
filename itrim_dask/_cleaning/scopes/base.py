"""What a job asks of a scope, and what the scopes that read a source row by row have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..._checks.base import Check
from ..._checks.judge import Judge, Verdict, checks_in
from ..._dask.tasks import reduce_tasks
from ..._estimators.with_noise import Fitted
from ..._kernels.block import WORD, Block, Floats, Ints
from ..._kernels.checksum import block_checksum
from ..._kernels.compiled import compiled_if, is_large
from ..._noise.columns import column_names
from ..._series.spilling import Entry, Graph, Shelf
from ..._sources.base import ArrayDataset, Dataset, Source, TableDataset
from ..._sources.categories import merge_unseen
from ..._stores.locations import Location
from ..._stores.overlap import Footprint
from ...errors import SourceChangedError
from ..ledger import Ledger
from ..outputs.base import Labels, Output, Staged
from ..outputs.zarr import ZarrOutput
from ..request import Request
from ..tally import Tally, Unit


class Judged(NamedTuple):
    """One unit, as its task has read and judged it."""

    verdict: Verdict
    data: Any
    """What the output needs to copy the unit's data."""
    facts: Mapping[str, Any]
    """The fields of its `Tally` that the verdict does not give."""
    sample: Callable[[Ints], Floats]
    """Returns the numeric cells of some of its rows, or their `series_lines`."""


class WritePass(NamedTuple):
    """The tasks that flag all rows. Each calls `judge_unit` with one of `entries`."""

    judge_unit: Callable[..., Judged]
    entries: Sequence[Entry]
    """Each is a `Unit`, and then the tasks that read it."""
    graph: Graph
    """The tasks that those refer to."""
    reads_source: bool = True


class Scope(ABC):
    """The columns that a request selects from a dataset, and the way they are fitted and read."""

    columns: Sequence[str]
    """The names of the columns that a verdict may blame, or count gaps in."""

    def __init__(self, request: Request, dataset: Dataset) -> None:
        self.request, self.dataset = request, dataset
        self.checks = self._checks()

    def _checks(self) -> Sequence[Check]:
        return checks_in()

    @property
    def labels(self) -> Labels:
        return Labels(self.columns, [check.name for check in self.checks])

    @abstractmethod
    def output(self, ledger: Ledger) -> Output:
        """Plan the output. The job does this before the fit, to refuse early what it cannot store."""

    @abstractmethod
    def fit(self, shelf: Shelf) -> Fitted:
        """Fit the rows, or take the request's saved model. Count the reads of the source on the shelf."""

    @abstractmethod
    def judge(self, fitted: Fitted) -> Judge[Any]: ...

    @abstractmethod
    def write_pass(self, fitted: Fitted, ledger: Ledger) -> WritePass: ...

    @abstractmethod
    def narrow_columns(self, fitted: Fitted, tally: Tally) -> dict[str, dict[str, float]]:
        """Compare the tally's sample with a saved model."""

    def stage_fits(self, fitted: Fitted, tally: Tally, ledger: Ledger) -> Staged:
        """Put the fits of many series into the output. One model needs only the output's metadata."""
        return Staged()

    def describe(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """Add to the output's metadata what only this scope knows."""
        return metadata

    def verify_copy(
        self, fitted: Fitted, tally: Tally, shelf: Shelf, is_unchanged: Callable[[], bool]
    ) -> bool:
        """Tell whether the data that the finished output has copied is the data that was flagged."""
        return True

    @abstractmethod
    def recall(self, document: Mapping[str, Any], out: Location) -> Fitted:
        """Return the fit of the finished output at `out`, whose metadata holds `document` as its model."""

    @abstractmethod
    def save(self, fitted: Fitted, location: Location, source: Footprint) -> None:
        """Write the model or the fits on their own."""


class RowScope(Scope):
    """Its units are the chunks of a `Source`."""

    def __init__(self, request: Request, dataset: Dataset, source: Source, has_target: bool) -> None:
        super().__init__(request, dataset)
        self.source = source
        self.columns = [*column_names(source.schema, has_target), *request.by]
        self.columns += filter(None, [request.along, request.sigma])
        self._table_schema, self._graph = None, source.graph
        self._reads: Sequence[Any] = [chunk.read for chunk in source.chunks]
        if isinstance(dataset, TableDataset) and (request.parquet or request.contents.has_data):
            self._table_schema, self._reads, self._graph = dataset.tables(source)
            if (types := request.contents.types) is not None:
                from ..._sources.tables.schemas import retyped

                self._table_schema, self._reads = retyped(self._table_schema, types, self._reads)

    def output(self, ledger: Ledger) -> Output:
        if self.request.parquet:
            from ..outputs.parquet import ParquetOutput

            return ParquetOutput(
                ledger.own, self.source, self._table_schema, self.labels, self.request.contents
            )
        return ZarrOutput(
            ledger, self.dataset, self.source, self._table_schema, self.labels, self.request.contents
        )

    def _chunk_pass(
        self, judge_block: Callable[..., Judged], *shared: Any, graph: Graph | None = None
    ) -> WritePass:
        """Each task calls `judge_block` with its block, the number of its first row, and `shared`."""
        source = self.source
        entries = [
            (Unit(at, (slice(chunk.start, chunk.stop),), (source.n_rows,)), read, *shared)
            for at, (chunk, read) in enumerate(zip(source.chunks, self._reads, strict=True))
        ]
        large = is_large(source.n_rows, source.schema.stored_width())
        return WritePass(partial(_judge_chunk, large, judge_block), entries, {**self._graph, **(graph or {})})

    def _checksum(self, fitted: Fitted) -> Callable[[Block, int], int]:
        """Return the function that gives a block's checksum, as the fit took it."""
        return block_checksum

    def verify_copy(
        self, fitted: Fitted, tally: Tally, shelf: Shelf, is_unchanged: Callable[[], bool]
    ) -> bool:
        """Arrays are read again for the copy, while a table's rows are copied as they are flagged."""
        if not (self.request.contents.has_data and isinstance(self.dataset, ArrayDataset)):
            return True
        shelf.count_passes(1)
        if is_unchanged():
            return True
        # Appended rows change the identity too, so only the rows themselves can tell.
        shelf.count_passes(1)
        entries = [(chunk.read, chunk.start) for chunk in self.source.chunks]
        total: int = reduce_tasks(self._checksum(fitted), entries, _added, graph=self.source.graph)
        return total == tally.checksum


def _added(checksums: list[int]) -> int:
    return sum(checksums) % WORD


def _judge_chunk(
    large: bool, judge_block: Callable[..., Judged], unit: Unit, data: Any, *shared: Any
) -> Judged:
    table, block = (None, data) if isinstance(data, Block) else data
    if len(block) != unit.sizes[0]:
        raise SourceChangedError(
            f"The chunk that should hold rows {unit.start:,} to {unit.box[0].stop:,} now has {len(block):,}, "
            "so no output was written. Run the job again when nothing is rewriting the source."
        )
    with compiled_if(large):
        judged = judge_block(block, unit.start, *shared)
    unseen = merge_unseen([block.unseen, judged.facts.get("unseen", {})])
    return judged._replace(data=table, facts={**judged.facts, "unseen": unseen})
