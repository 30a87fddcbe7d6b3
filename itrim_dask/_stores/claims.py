"""One job at a time on an output, with no lock service and no rename.

A job writes a claim file of its own and then lists the others. Of two jobs, at least the later one
sees the other's file, so they never both go on.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from ..errors import InputError, RunError
from .folder import Folder

HEARTBEAT_SECONDS = 5.0
# A claim is dead when it has missed this many heartbeats.
MISSED_HEARTBEATS = 12
# Two jobs that start together both step back, and try again after a random pause.
ATTEMPTS = 4
LONGEST_PAUSE = 0.2

_PAUSED = (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
_held: set[str] = set()


@dataclass(frozen=True)
class Claim:
    """A job's hold on an output. Picklable, so that a task can check that it still stands."""

    folder: Folder
    file: str

    def check(self) -> None:
        if not self.folder.has(self.file):
            raise RunError(
                "This job has lost its claim on the output: another job took over, its work folder was "
                f"removed, or a worker cannot see {self.folder.path}. Run the command again."
            )


@contextmanager
def claiming(folder: Folder, name: str) -> Iterator[Claim]:
    """Hold the claim on the output called `name`. `folder` holds nothing but claims."""
    claim = Claim(folder, f"{uuid.uuid4().hex}.json")
    record = {**_identity(), "heartbeat_seconds": HEARTBEAT_SECONDS}
    stop = threading.Event()
    heart = threading.Thread(target=_beat, args=(claim, record, stop), name="itrim-claim", daemon=True)
    _held.add(claim.file)
    try:
        _acquire(claim, record, name)
        heart.start()
        yield claim
    finally:
        stop.set()
        _held.discard(claim.file)  # first, as a second Ctrl-C may cut the rest short
        if heart.is_alive():
            heart.join()
        with suppress(Exception):  # a claim that is left behind expires
            folder.remove_files([claim.file])
            folder.remove_if_empty()


def _identity() -> dict[str, Any]:
    """This process. A process id means something only under one boot and in one container."""
    scope = ""
    with suppress(OSError):
        scope = Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return {
        "host": socket.gethostname(),
        "scope": scope,
        "pid": os.getpid(),
        "started": _started(os.getpid()),
    }


def _started(pid: int) -> float:
    """When a process started. Counted from boot on Linux, where setting the clock shifts both times."""
    return psutil.Process(pid).create_time() - (psutil.boot_time() if psutil.LINUX else 0)


def _beat(claim: Claim, record: Mapping[str, Any], stop: threading.Event) -> None:
    while not stop.wait(HEARTBEAT_SECONDS):
        with suppress(Exception):  # the store may be away for a moment; the next beat tries again
            if not claim.folder.has(claim.file):
                return
            claim.folder.write_json(claim.file, record)


def _acquire(claim: Claim, record: Mapping[str, Any], name: str) -> None:
    folder, rival = claim.folder, None
    for _ in range(ATTEMPTS):
        _write_first(claim, record, name)
        others = [file for file in folder.names() if file != claim.file and file.endswith(".json")]
        rivals = (_living(claim, record, file) for file in others)
        if (rival := next(filter(None, rivals), None)) is None:
            folder.remove_files(
                file for file in (folder.names() if others else ()) if _is_litter(file, others)
            )
            return
        folder.remove_files([claim.file])
        if not _is_neighbour(rival, record):
            break
        time.sleep(random.SystemRandom().uniform(0, LONGEST_PAUSE))
    assert rival is not None
    raise InputError(
        f"Another job is writing {name} (process {rival['pid']} on {rival['host']}). "
        "Wait for it to end, or choose another output."
    )


def _write_first(claim: Claim, record: Mapping[str, Any], name: str) -> None:
    for _ in range(ATTEMPTS):
        try:
            return claim.folder.write_json(claim.file, record)
        except FileNotFoundError as error:  # no such bucket, or a job that ended has just removed the folder
            cause = error
    raise InputError(f"The output {name} cannot be written ({cause}). Check the path.")


def _is_litter(file: str, dead: list[str]) -> bool:
    """A dead job's claim, or a half-written file that no living job is about to rename."""
    return file in dead or file.partition(".")[0] + ".json" in dead


def _is_neighbour(other: Mapping[str, Any], own: Mapping[str, Any]) -> bool:
    return (other["host"], other["scope"]) == (own["host"], own["scope"])


def _living(claim: Claim, record: Mapping[str, Any], file: str) -> dict[str, Any] | None:
    """The record in another claim file, if its job is alive."""
    try:
        other = claim.folder.read_json(file)
        if other is None:
            return None
        period = other["heartbeat_seconds"]
        if not _is_neighbour(other, record):
            alive = _is_beating(claim, record, file, period)
        elif other["pid"] == os.getpid():
            alive = file in _held
        else:
            # A process may outlive a job that could not remove its claim. One that is paused cannot beat.
            status = _status(other)
            alive = status is not None and (status in _PAUSED or not _has_expired(claim, file, period))
    except (FileNotFoundError, ValueError, KeyError):
        return None
    return other if alive else None


def _status(other: Mapping[str, Any]) -> str | None:
    """The state of the process that wrote a claim, or None if it has ended."""
    try:
        same_process = abs(_started(other["pid"]) - other["started"]) < 1
        status = psutil.Process(other["pid"]).status()
    except psutil.NoSuchProcess:
        return None
    except psutil.AccessDenied:
        return psutil.STATUS_RUNNING
    return status if same_process and status != psutil.STATUS_ZOMBIE else None


def _is_beating(claim: Claim, record: Mapping[str, Any], file: str, period: float) -> bool:
    """Watch a claim until it beats or expires."""
    last = _modified(claim.folder, file)
    while not _has_expired(claim, file, period):
        time.sleep(period / 2)
        if _modified(claim.folder, file) != last:
            return True
        claim.folder.write_json(claim.file, record)
    return False


def _has_expired(claim: Claim, file: str, period: float) -> bool:
    """Whether a claim is stale, by when ours was written. Both times are the store's own."""
    return _modified(claim.folder, claim.file) - _modified(claim.folder, file) >= period * MISSED_HEARTBEATS


def _modified(folder: Folder, file: str) -> float:
    folder.fs.invalidate_cache()
    return folder.fs.modified(folder.of(file)).timestamp()
