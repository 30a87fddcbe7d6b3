"""The scope of a plain job: one model for all rows."""

import copy
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..._checks.judge import Judge
from ..._estimators.access import document_of, judge_of, method_of, schema_of
from ..._estimators.loading import model_from_dict
from ..._estimators.reference import ModelReference
from ..._estimators.with_noise import Fitted, fit_with_noise
from ..._kernels.block import Block
from ..._kernels.checksum import block_checksum
from ..._series.spilling import Shelf
from ..._sources.base import Dataset, Source
from ..._sources.opening import with_labels
from ..._stores.locations import Location
from ..._stores.overlap import Footprint
from ...errors import InputError
from ..ledger import Ledger
from ..request import Request, warn_of_idle_options
from ..spreads import cells_at, narrow_columns, usual_in
from ..tally import Tally
from .base import Judged, RowScope, WritePass

# The finished model. It outlasts the receipts, since flagging the rows again shows whether it is theirs.
_FIT = "fit.json"


class WholeTable(RowScope):
    def __init__(self, request: Request, dataset: Dataset) -> None:
        warn_of_idle_options(request.read, dataset)
        source = _select(request, dataset)
        if sigma := request.sigma:
            source = replace(
                with_labels(dataset, source, (), sigma, ()), schema=replace(source.schema, sigma=sigma)
            )
        super().__init__(request, dataset, source, method_of(request.model) == "regression")

    def fit(self, shelf: Shelf) -> Fitted:
        if self.request.is_fitted:
            shelf.count_passes(self.source.setup_passes)
            return Fitted(self.request.model)
        if not isinstance(shelf, Ledger):
            return self._fit(shelf, None)
        done = None if shelf.own.is_new else shelf.own.recall(_FIT)
        if done and (done["checksum"] is not None or self.dataset.identity_proves_rows()):
            shelf.count_passes(self.source.setup_passes)
            return Fitted(**{"checksum_version": 1} | done | {"model": model_from_dict(done["model"])})
        fitted = self._fit(shelf, shelf.checkpoint)
        shelf.own.write(_FIT, json.dumps({**vars(fitted), "model": document_of(fitted.model)}).encode())
        return fitted

    def _fit(self, shelf: Shelf, checkpoint: str | None) -> Fitted:
        """A cleaning job has a `checkpoint` of its own, and may end with a screen in place of the model."""
        request, model = self.request, copy.copy(self.request.model)
        given = model.checkpoint
        fitted = fit_with_noise(
            model.set_params(progress=shelf.listener, checkpoint=given or checkpoint),
            self.source,
            request.noise,
            keep_missing=request.keep_missing,
            or_screen=checkpoint is not None,
            or_auto=request.or_auto,
            identity=self.dataset.identity() if given or checkpoint else "",
            keep_checkpoint=given is None,
        )
        model.set_params(progress=None, checkpoint=given)
        shelf.count_passes(fitted.model.n_passes_)
        return fitted

    def judge(self, fitted: Fitted) -> Judge[ModelReference]:
        request = self.request
        judge = judge_of(fitted.model, request.false_alarm_rate, request.noise, request.keep_missing)
        return replace(judge, checks=self.checks)

    def write_pass(self, fitted: Fitted, ledger: Ledger) -> WritePass:
        return self._chunk_pass(partial(_judge_block, self.judge(fitted), self._checksum(fitted)))

    def narrow_columns(self, fitted: Fitted, tally: Tally) -> dict[str, dict[str, float]]:
        reference = self.judge(fitted).reference
        names = [self.columns[at] for at in reference.columns.owner[reference.columns.numeric]]
        return narrow_columns(names, tally.sample, usual_in(reference), tally.n_rows)

    def _checksum(self, fitted: Fitted) -> Callable[[Block, int], int]:
        return partial(_checksum, self.judge(fitted).reference, fitted.checksum_version)

    def recall(self, document: Mapping[str, Any], out: Location) -> Fitted:
        return Fitted(model_from_dict(document))

    def save(self, fitted: Fitted, location: Location, source: Footprint) -> None:
        fitted.model.save(location, storage_options=self.request.read.storage_options)


def _select(request: Request, dataset: Dataset) -> Source:
    """Return the columns to fit, or those that the given model was fitted on."""
    features, target, chunk_bytes = request.features, request.target, request.chunk_bytes
    if not request.is_fitted:
        return dataset.select(features, target, chunk_bytes=chunk_bytes)
    schema = schema_of(request.model)
    if schema.columns:
        return dataset.select_like(replace(schema, target=target or schema.target), chunk_bytes=chunk_bytes)
    source = dataset.select(features, target or schema.target, chunk_bytes=chunk_bytes)
    found, expected = math.prod(source.schema.sample_shape), math.prod(schema.sample_shape)
    if found != expected or source.schema.levels:
        raise InputError(
            f"The model was fitted on {expected} numeric columns without names, but the source gives "
            f"{found} ({', '.join(source.schema.columns)}). Name them, in order, with --features."
        )
    return source


def _checksum(reference: ModelReference, version: int, block: Block, start: int) -> int:
    return block_checksum(reference.as_fitted(block, start), start, version)


def _judge_block(
    judge: Judge[Any], checksum: Callable[[Block, int], int], block: Block, start: int
) -> Judged:
    sample = partial(cells_at, judge.reference.columns, block)
    return Judged(judge.verdict(block, start), None, {"checksum": checksum(block, start)}, sample)
