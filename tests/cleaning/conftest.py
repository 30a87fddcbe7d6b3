import os
import subprocess

import pytest

from .support import skip_flush, write_parquet, write_zarr


@pytest.fixture(autouse=True)
def no_flushing(monkeypatch):
    monkeypatch.setattr(os, "fsync", skip_flush)


@pytest.fixture
def source(tmp_path):
    return write_zarr(tmp_path / "readings.zarr")


@pytest.fixture
def table(tmp_path):
    return write_parquet(tmp_path / "readings.parquet")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "flags.zarr"


@pytest.fixture
def bystander():
    """A process that lives until the test ends."""
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        yield process
