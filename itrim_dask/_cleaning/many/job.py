"""What cleaning by pixels and by groups share: a job whose passes resume task by task."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..._progress import Listener
from ..._series.pooled import Scoring
from ..._series.spilling import Entry, Graph, run_all
from ..._sources.base import Dataset
from ..._stores.folder import Folder
from ..._stores.locations import Location
from ..._stores.output import FIT
from ..._warning import warn
from ...errors import InputError
from ..fits.description import FEW, Description
from ..fits.saved import Saved, copy_fits, save_zarr
from ..job import Job
from ..workspace import Run
from .request import ManyRequest

RATE = 0.001
# The flag `kept` marks the values within this score of their fit.
KEPT_SCORE = 2.5


@dataclass(frozen=True)
class RunShelf:
    """The `Shelf` of a job: each task leaves its result in the work folder, where a rerun finds it."""

    own: Run
    listener: Listener | None
    ran: set[str] = field(default_factory=set)
    """The stages that had work left."""

    def __getstate__(self) -> dict[str, Any]:
        return {"own": self.own, "listener": None, "ran": set()}

    @property
    def folder(self) -> Folder:
        return self.own.folder / "pieces"

    def write(self, name: str, content: Any) -> None:
        self.own.write(f"pieces/{name}", content if self.folder.is_local else bytes(content))

    def run(
        self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry], graph: Graph
    ) -> list[bytes]:
        done, calls = set(self.folder.names()), list[Entry]()
        for index, entry in enumerate(entries):
            if (name := f"{stage}-{index}.done") in done:
                calls.append((self.folder.read, name))
            else:
                calls.append((_noted, self, name, work, *entry))
                self.ran.add(stage)
        return run_all(stage, calls, graph, self.listener)


def _noted(shelf: RunShelf, name: str, work: Callable[..., bytes], *arguments: Any) -> bytes:
    result = work(*arguments)
    shelf.write(name, result)
    return result


@dataclass(frozen=True)
class Verdicts:
    """What a job asks of its judge, apart from the flags."""

    noise: Scoring

    @property
    def rate(self) -> float:
        return self.noise.rate

    @property
    def cutoff(self) -> float:
        return self.noise.cutoff


class ManyJob(Job):
    request: ManyRequest

    def __post_init__(self) -> None:
        self.model: Description = self.request.estimator
        self.n_passes, self.rate = 0, self.false_alarm_rate or RATE
        self.saved: Saved | None = self.request.saved
        self.request = replace(self.request, fitter=replace(self.request.fitter, false_alarm_rate=self.rate))
        if self.saved:
            self._judge()  # refuses now what the fits cannot do

    def _scoring(self) -> Scoring:
        return Scoring.from_document(self.model["noise"], self.request.noise, self.rate)

    def _judge(self) -> Any:
        return Verdicts(self._scoring())

    def _adopt(self, metadata: Mapping[str, Any]) -> None:
        self.model, self._finished = Description(metadata["model"]), self.workspace.out

    def _save(self, save: Location | None) -> None:
        """Copy the fits from the output, which is complete by now."""
        if save is not None:
            options = self.request.read.storage_options
            save_zarr(save, options, self.stored, partial(copy_fits, self._finished / FIT))

    def _resume(self, key: Mapping[str, Any], dataset: Dataset, identity: str) -> tuple[Run, dict[str, Any]]:
        run = self.workspace.begin(key)
        if not self.workspace.is_new and not dataset.identity_proves_rows():
            run.forget_rows()  # the fits too, since nothing shows that they are of these rows
        self._finished = run.staged
        return run, self._fit_and_write(RunShelf(run, self.listener), dataset, identity)

    def _fit_and_write(self, shelf: RunShelf, dataset: Dataset, identity: str) -> dict[str, Any]:
        """Stage the output. Returns its metadata."""
        raise NotImplementedError

    def _with_unjudged(self, metadata: Mapping[str, Any], n_unjudged: int) -> dict[str, Any]:
        unit, valid = "pixel" if self.model["along"] else "group", metadata["n_samples"]
        if n_unjudged == valid:
            raise InputError(
                f"No row can be judged: no {unit} with a valid row has a fit. Fit the model again."
            )
        if n_unjudged > 5 * FEW * valid:
            warn(
                f"{n_unjudged / valid:.0%} of the valid rows are not judged, and pass for clean, as their "
                f"{unit} has too few values for a fit. Use fewer terms, or more data."
            )
        return {**metadata, "along": self.model["along"], "by": self.model["by"], "n_unjudged": n_unjudged}
