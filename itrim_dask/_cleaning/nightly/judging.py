"""Fit the rows that a batch is judged by, and run the ordinary job on the batch."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from ..._sources.base import Dataset
from ..._stores.folder import Folder
from ..._stores.history import Regime
from ..._stores.locations import Location
from ..._warning import holding
from ...errors import ItrimWarning
from ..job import Job
from ..ledger import Ledger
from ..outputs.base import Contents
from ..request import Request, make_request
from ..scopes import open_scope
from ..workspace import Run, digest
from .options import judging_keywords


class Flagged(NamedTuple):
    """The staged output of one batch's job."""

    folder: Folder
    metadata: Mapping[str, Any]
    n_context: int
    """The steps at the start of a cube that belong to earlier batches."""
    is_partition: bool
    """Whether the job has left out some columns, which the batch's folders must then give."""


@dataclass
class Judging:
    """Each fit and each job has a folder of its own in the run, named after all that it depends on."""

    job: Job
    run: Run
    keywords: Mapping[str, Any]
    model: Any = None
    """The latest estimator, or description of fits."""
    n_passes: int = 0
    folders: list[Folder] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Those of the latest job. They are about the options, so each batch would give them again."""

    def _own_run(self, *identity: object) -> Run:
        self.folders.append(self.run.folder / f"step-{digest(identity)[:16]}")
        return replace(self.run, folder=self.folders[-1])

    def tidy(self, keep: int = 0) -> None:
        """Remove the folders that are done with, apart from the first few."""
        while len(self.folders) > keep:
            self.folders.pop().remove()

    def fit(
        self,
        dataset: Dataset,
        regime: Regime,
        labels: Collection[str],
        identity: object,
        save: Location | None,
    ) -> Request:
        """Return the request that applies the fit of these rows. `labels` are no default features."""
        job, request = self.job, self.job.request
        if request.is_fitted:
            return request
        features = [name for name in regime.features if request.features or name not in labels]
        request = replace(request, features=features or regime.features, target=regime.target)
        scope, run = open_scope(request, dataset), self._own_run("fit", identity)
        fitted = scope.fit(Ledger(run, job.listener, job.location(run.folder / "checkpoint")))
        model = fitted.model
        if request.has_series:
            model = job.location(run.folder / ("fits.parquet" if scope.request.grouping else "fits.zarr"))
            scope.save(fitted, model, job.stored)
        if save is not None:
            scope.save(fitted, save, job.stored)
        return make_request(judging_keywords(self.keywords, model), parquet=request.parquet)

    def flag(self, request: Request, dataset: Dataset, context: Any, identity: object) -> Flagged:
        """Stage the output that the request asks for."""
        request = replace(request, context=context, may_be_empty=True)
        run = self._own_run("flag", identity, request.parquet, request.contents.has_data)
        with holding(ItrimWarning) as self.warnings:
            result = replace(self.job, request=request).stage(run, open_scope(request, dataset), "")
        self.model, self.n_passes = result.fitted.model, self.n_passes + result.n_passes
        n_context = context if isinstance(context, int) else 0
        return Flagged(run.staged, result.metadata, n_context, bool(request.contents.left_out))


def for_table(request: Request, types: pa.Schema, left_out: Collection[str], *, is_held: bool) -> Request:
    """Return the request for a batch of a table. A held one keeps all its rows, beside their flags."""
    contents = Contents() if is_held else request.contents
    parquet = request.parquet or is_held
    return replace(
        request, parquet=parquet, contents=replace(contents, types=types, left_out=tuple(left_out))
    )
