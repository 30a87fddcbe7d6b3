"""Streams as cron and pipes leave them, and flags that would be ignored."""

import os
import sys

import pytest

from itrim_dask._cli import main
from tests.cleaning.support import write_parquet, write_zarr

GATE = ("--target", "y", "--max-outlier-fraction")


@pytest.fixture
def source(tmp_path):
    return write_zarr(tmp_path / "readings.zarr", n=200)


def status_of(*words):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, words)))
    return ended.value.code


@pytest.mark.parametrize(("limit", "status"), [(1, 0), (0, 3)])
def test_a_reader_that_has_left_changes_no_status(source, tmp_path, monkeypatch, limit, status):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as stdout:
        monkeypatch.setattr(sys, "stdout", stdout)
        assert status_of("clean", source, tmp_path / "out", *GATE, limit) == status


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_stdout_says_that_the_work_is_done(source, capsys, monkeypatch):
    with open("/dev/full", "w") as stdout, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stdout)
        assert status_of("fit", source) == 1
    assert "The work is done" in capsys.readouterr().err


def test_a_closed_stderr(source, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert status_of("fit", source) == 0


@pytest.mark.parametrize(
    ("flag", "value"), [("--delimiter", ";"), ("--absent-chunks", "error"), ("--rank-error", "0.01")]
)
def test_a_flag_without_effect_warns(itrim, tmp_path, flag, value):
    result = itrim("fit", write_parquet(tmp_path / "table.parquet", 100), flag, value)
    assert result.status == 0
    assert result.stderr.startswith(f"Warning: {flag} ")


def test_an_output_named_like_another_format_warns(itrim, source, tmp_path):
    assert "will be a Zarr group" in itrim("clean", source, tmp_path / "flags.csv").stderr
