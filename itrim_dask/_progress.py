"""Progress events, and the bar that shows them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass


@dataclass(frozen=True)
class ProgressEvent:
    """What a `progress` callable receives as chunks finish, and after each round."""

    stage: str
    """"survey", "trim", "reweight"; for series "regroup", "fit", "refit"; in `clean` "write", "assemble"."""
    pass_number: int
    """The pass under way or last finished, from 1."""
    chunks_done: int
    chunks_total: int
    round: int = 0
    """Rounds finished so far."""
    objective: float | None = None
    """The objective after the last finished round."""


Listener = Callable[[ProgressEvent], None]


def say(line: str) -> None:
    """Write a line to stderr. On a Dask worker, write it to the stderr of the cluster's clients."""
    if "distributed" in sys.modules:
        with suppress(ValueError):  # this is no worker
            worker = sys.modules["distributed"].get_worker()
            return worker.log_event("print", {"args": (f"{line} (worker {worker.name})",), "file": 2})
    if sys.stderr:
        with suppress(OSError, ValueError):  # it is closed
            print(line, file=sys.stderr, flush=True)


@contextmanager
def listening(progress: bool | Listener | None) -> Iterator[Listener | None]:
    """The listener for a `progress` parameter: the callable itself, a bar on stderr, or none."""
    if callable(progress):
        yield progress
        return
    if not progress:
        yield None
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("chunks {task.fields[rounds]}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        bars = {}

        def show(event: ProgressEvent) -> None:
            label = f"pass {event.pass_number} {event.stage}"
            if label not in bars:
                bars[label] = bar.add_task(label, rounds="")
            rounds = (
                "" if event.objective is None else f"round {event.round}, objective {event.objective:.8g}"
            )
            bar.update(bars[label], completed=event.chunks_done, total=event.chunks_total, rounds=rounds)

        yield show
