"""A task waits for all its remote files at once."""

import threading

import fsspec
import pandas as pd
from fsspec.implementations.memory import MemoryFileSystem

from .reading import read


def test_the_files_of_a_chunk_are_read_together_and_in_order(tmp_path, monkeypatch):
    for day in range(4):
        fsspec.filesystem("memory").pipe(f"{tmp_path}/{day}.parquet", pd.DataFrame({"x": [day]}).to_parquet())
    all_four, plain_open = threading.Barrier(4, timeout=60), MemoryFileSystem._open

    def open_together(*arguments, **options):
        all_four.wait()
        return plain_open(*arguments, **options)

    monkeypatch.setattr(MemoryFileSystem, "_open", open_together)
    assert read(f"memory://{tmp_path}")[1].tolist() == [[0], [1], [2], [3]]
