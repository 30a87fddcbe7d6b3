"""Data, readers and real processes for the tests of cleaning and of the command."""

import errno
import itertools
import json
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from . import object_store

FLAGS = ["outlier", "missing", "kept", "score"]
REASONS = ["reason", "value", "expected", "check"]
COEF = np.array([1.5, -2.0, 0.5])
# Small enough that a few thousand rows stream, in several chunks.
STREAMING = {"memory": "64kB"}
# Seconds. Only a fault makes a test wait this long.
PATIENCE = 120
# What a command would otherwise import anew in each process.
PRELOADED = [
    __name__,
    "distributed",
    "s3fs",
    "typer.main",
    "itrim_dask._cleaning.entry",
    "itrim_dask._cleaning.outputs.table_arrays",
    "itrim_dask._cli.commands",
    "itrim_dask._sources.arrays.stored",
    "itrim_dask._sources.tables.csv.dataset",
]


def readings(n=6000, seed=0):
    """X, y and the rows that are 50 sigma off. Every 500th row, from row 7, is missing."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    y = X @ COEF + 3 + rng.normal(size=n)
    bad = np.arange(n) % 20 == 3
    y[bad] += 50
    X[7::500, 1] = np.nan
    return X, y, bad


def write_zarr(path, n=6000, seed=0, chunk=1000):
    X, y, _ = readings(n, seed)
    group = zarr.create_group(path, overwrite=True, attributes={"site": "north"})
    group.create_array("X", data=X, chunks=(chunk, 3), attributes={"units": "m"})
    group.create_array("y", data=y, chunks=(chunk,))
    return path


def frame(n=6000, seed=0):
    X, y, _ = readings(n, seed)
    table = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y)
    return table.assign(note=[f"row {i}" for i in range(n)])


def write_parquet(path, n=6000, seed=0, chunk=1500):
    frame(n, seed).to_parquet(path, row_group_size=chunk)
    return path


def snapshot(path):
    """Every file's bytes."""
    path = Path(path)
    files = [path] if path.is_file() else path.rglob("*")
    return {str(file.relative_to(path)): file.read_bytes() for file in files if file.is_file()}


def read_complete(out, **options):
    """What a user's reader gets from an output, or None if it does not pass for a complete one."""
    with tempfile.TemporaryDirectory() as folder:
        if str(out).startswith(object_store.PREFIX):
            out = object_store.download(out, folder)
        if str(out).endswith(".parquet"):
            try:
                return pd.read_parquet(out).to_json(double_precision=15)
            except (OSError, ValueError):
                return None
        try:
            flags = xr.open_zarr(out, chunks=None, **options)
        except (FileNotFoundError, ValueError):
            return None
        metadata = dict(flags.attrs["itrim"])
        if not metadata["complete"]:
            return None
        metadata["model"] = without_passes(metadata["model"])
        arrays = dict(flags.variables)
        if metadata["drop"]:
            data = xr.open_zarr(out, group="data", chunks=None, **options)
            arrays |= {f"data/{name}": array for name, array in data.variables.items()}
        return metadata, {name: array.values.tobytes() for name, array in arrays.items()}


def without_passes(document):
    """A resumed fit reads the data less often, and says so."""
    if isinstance(document, dict):
        same = document.keys() - {"n_passes", "checksum"}
        return {key: without_passes(document[key]) for key in same}
    return list(map(without_passes, document)) if isinstance(document, list) else document


@dataclass
class Result:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout, parse_constant=lambda word: 1 / 0)


@dataclass(frozen=True)
class Mishap:
    """What befalls a process just before its `nth` change to a file whose path holds `where`."""

    what: str
    """"kill", "pause", "SIGTERM", "SIGINT", or "full disk" (from then on)."""
    where: str = ""
    nth: int = 0
    after: str = ""
    """Changes count only once a file with this in its path has been written."""

    def install(self):
        counter, lock, armed = itertools.count(), threading.Lock(), not self.after

        def hook(event, arguments):
            nonlocal armed
            if event not in ("os.rename", "os.remove", "os.rmdir"):
                return
            path = str(arguments[1] if event == "os.rename" else arguments[0])
            with lock:
                counts = armed and self.where in path
                armed = armed or self.after in path
                seen = next(counter) if counts else -1
            if self.what == "full disk":
                if seen >= self.nth and event == "os.rename":
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            elif seen == self.nth:
                name = {"kill": "SIGKILL", "pause": "SIGSTOP"}.get(self.what, self.what)
                os.kill(os.getpid(), getattr(signal, name))

        sys.addaudithook(hook)


def skip_flush(descriptor):
    """In place of `os.fsync`, which is slow, and matters only if the power fails."""
    os.fstat(descriptor)


def _child(arguments, folder, mishap, most_file_bytes):
    from itrim_dask._cli import main

    for number, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY), number)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.fsync = skip_flush
    if mishap:
        mishap.install()
    if most_file_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_file_bytes, most_file_bytes))
    main(arguments)


class Command:
    """`itrim` in a process of its own, forked from one that has paid for the imports."""

    def __init__(self, *arguments, mishap=None, most_file_bytes=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(PRELOADED)
        self._folder = tempfile.TemporaryDirectory()
        self._streams = [Path(self._folder.name, name) for name in ("stdout", "stderr")]
        for stream in self._streams:
            stream.touch()
        words = list(map(str, arguments))
        self.process = context.Process(
            target=_child, args=(words, self._folder.name, mishap, most_file_bytes)
        )
        self.process.start()

    def wait(self):
        with self._folder:
            self.process.join(PATIENCE)
            if self.process.is_alive():
                self.process.kill()
                raise TimeoutError(self._streams[1].read_text())
            return Result(self.process.exitcode, *(stream.read_text() for stream in self._streams))


def run(*arguments, **options):
    return Command(*arguments, **options).wait()


class Stop(Exception):
    pass


def stop_at(stage, chunks=1, pass_number=1):
    """A `progress` callable that ends the job."""

    def listen(event):
        if event.stage == stage and event.chunks_done >= chunks and event.pass_number >= pass_number:
            raise Stop

    return listen
