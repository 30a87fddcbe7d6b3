"""One run of `clean --incremental`: do what the output's history lacks."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._sources.names import listed
from ..._stores.history import History, read_history
from ..._stores.locations import Location
from ...errors import InputError
from ..job import WORK_VERSION, Job
from ..summary import CleanSummary
from ..workspace import VERSION, Run, digest
from .batch import Handler
from .changes import Changes, finish_changes
from .feed import Batch
from .feeds import open_feed
from .first import study
from .judging import Judging
from .memory import Memory
from .options import adopt_options, lasting_options
from .publishing import Publisher
from .summary import summarise_night

# The first entry of a run. A run that was killed has not told of its batches, so the rerun does.
_SINCE = "since.json"


def run_night(
    job: Job, keywords: Mapping[str, Any], accept: Sequence[str], save: Location | None
) -> CleanSummary:
    workspace, options = job.workspace, lasting_options(keywords, job.request)
    if keywords.get("checkpoint") is not None:
        raise InputError(
            "--incremental resumes by itself, and fits anew for each batch. Leave out --checkpoint."
        )
    if save is not None and job.request.is_fitted:
        raise InputError("With --model, --incremental fits nothing that could be saved. Leave out --save.")
    job.check_visibility()
    run, history, is_rebuild = _begin(job, options)
    out = run.staged if is_rebuild else workspace.out
    read = replace(job.request.read, spill_dir=job.spill_dir())
    job = replace(job, request=replace(job.request, read=read))
    feed, publisher = open_feed(job.source, job.request, history), Publisher(job, history, out)
    handler = Handler(
        history, feed, Memory(job, history, feed, out), Judging(job, run, keywords), publisher, save
    )

    batches = feed.batches()
    accepted = _accepted(accept, history, batches, workspace.name)
    due = [
        b for b in batches if b.name in accepted or not (e := history.latest(b.name)) or e.stamp != b.stamp
    ]
    since = (run.recall(_SINCE) or {}).get("number", history.n_entries)
    if due:
        run.write(_SINCE, json.dumps({"number": since}).encode())
    waiting = _handle(handler, batches, due, accepted)
    if _note_gone(history, batches):
        publisher.commit(Changes(run), None)
    if is_rebuild and history.n_entries:
        workspace.commit(run, publisher.metadata())
    return summarise_night(handler, since, waiting)


def _begin(job: Job, options: dict[str, Any]) -> tuple[Run, History, bool]:
    """Finish what a killed run was publishing. Return the run, the history, and whether to rebuild."""
    workspace, is_rebuild = job.workspace, job.workspace.overwrite
    key: dict[str, Any] = {
        "format": "parquet" if job.request.parquet else "zarr",
        "incremental": digest(options),
    }
    key |= {
        "overwrite": is_rebuild,
        "memory": job.request.chunk_bytes + job.request.memory,
        VERSION: WORK_VERSION,
    }
    if workspace.run:
        finish_changes(workspace.run, workspace.out)
    if workspace.finish_commit(key, extends=True):
        workspace.discard()
        is_rebuild = False
    history = None if is_rebuild else read_history(workspace.out, workspace.name)
    if history:
        adopt_options(options, history, workspace.name)
    else:
        workspace.check_replaceable()
    run = workspace.begin(key)
    history = history or (read_history(run.staged, workspace.name) if is_rebuild else None)
    return run, history or History(options, run.separator), is_rebuild


def _accepted(names: Sequence[str], history: History, batches: Sequence[Batch], out: str) -> set[str]:
    """Return the held batches to accept. One that is accepted already is no error, so that a rerun works."""
    stamps, found = {batch.name: batch.stamp for batch in batches}, set()
    for name in (name.strip("/") for name in names):
        entry = history.latest(name)
        if entry is None or (entry.passed and not entry.accepted):
            held = f"Its held batches are {listed(list(history.held))}." if history.held else "It holds none."
            raise InputError(f"--accept names {name!r}, which is no held batch of {out}. {held}")
        if not entry.passed and stamps.get(name) != entry.stamp:
            how = (
                "has changed since it was held. Run once without --accept"
                if name in stamps
                else "has left the source. Put it back"
            )
            raise InputError(f"The batch {name} {how}, and then accept it.")
        found |= set() if entry.passed else {name}
    return found


def _handle(
    handler: Handler, batches: Sequence[Batch], due: Sequence[Batch], accepted: set[str]
) -> list[str]:
    """Handle the batches that are due, and return the names of those that must wait."""
    history, known = handler.history, {}
    waiting = [batch.name for batch in due if handler.feed.is_unfinished(batch)]
    due = [batch for batch in due if batch.name not in waiting]
    is_first = not (history.published or accepted or history.first)
    first = [batch.name for batch in due] if is_first else history.first
    if {*first} & {batch.name for batch in due}:
        known = study(handler, [batch for batch in batches if batch.name in {*first} - {*waiting}])
        # A held batch is missing from Zarr arrays, which one that passes must first have made.
        opener = next(
            (batch for batch in due if batch.name in known and not known[batch.name].failures), None
        )
        due.sort(key=lambda batch: (batch.name not in known, bool(history.published) or batch is not opener))
    n_kept = len(handler.judging.folders)
    for at, batch in enumerate(due):
        history.first = first if at + 1 < len(due) and due[at + 1].name in known else []
        if not handler.handle(batch, known.get(batch.name), accept=batch.name in accepted):
            waiting.append(batch.name)
        handler.judging.tidy(n_kept)
    return waiting


def _note_gone(history: History, batches: Sequence[Batch]) -> bool:
    """Mark the batches that have left the source, and return whether that changes the history."""
    present = {batch.name for batch in batches}
    changed = [entry for entry in history.entries() if entry.is_gone == (entry.name in present)]
    for entry in changed:
        entry.is_gone = not entry.is_gone
    return bool(changed)
