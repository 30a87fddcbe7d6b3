"""Numba's cache: when it serves, and when it is replaced."""

import importlib
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest
from distributed import Client, LocalCluster
from numba.core import caching

from itrim_dask._cli.compiling import compile_all
from itrim_dask._kernels import compiling
from itrim_dask._progress import say
from itrim_dask.errors import RunError
from tests.arrays.test_dask_graphs import LOOPBACK

ENTRY = """
import numba
from itrim_dask._kernels.compiling import entry_point
from .helper import factor

@entry_point(numba.float64)
def scaled(x):
    return factor() * x
"""
HELPER = """
from itrim_dask._kernels.compiling import compiled

@compiled
def factor():
    return {}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a small package afresh, and gives its function's value at 1 and whether the cache had it."""
    (tmp_path / "trial").mkdir()
    (tmp_path / "trial" / "entry.py").write_text(ENTRY)
    (tmp_path / "trial" / "helper.py").write_text(HELPER.format(2.0))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(compiling, "CACHES", [])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "own"))
    numba.core.config.reload_config()

    def load():
        function = importlib.import_module("trial.entry").scaled
        for name in ("trial", "trial.entry", "trial.helper"):
            del sys.modules[name]
        return function(1.0), bool(function.stats.cache_hits)

    yield load
    monkeypatch.undo()
    numba.core.config.reload_config()


def test_a_change_to_another_file_of_the_folder_is_compiled(load, tmp_path):
    assert [load(), load()] == [(2, False), (2, True)]
    (tmp_path / "trial" / "helper.py").write_text(HELPER.format(3.0))
    assert [load(), load()] == [(3, False), (3, True)]


@pytest.mark.parametrize("ending", ["nbc", "nbi"])
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:100], lambda b: b[:200] + bytes(64) + b[264:]], ids=range(3)
)
def test_a_damaged_cache_is_never_run_and_is_replaced(load, tmp_path, ending, damage):
    load()
    (path,) = (tmp_path / "cache").rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [load(), load()] == [(2, False), (2, True)]


def test_a_read_only_cache_serves_and_what_it_lacks_goes_to_the_users_own(load, tmp_path, monkeypatch):
    def refuse(self):
        raise PermissionError

    load()
    monkeypatch.setattr(caching.UserProvidedCacheLocator, "ensure_cache_path", refuse)
    assert load() == (2, True)
    (tmp_path / "trial" / "helper.py").write_text(HELPER.format(3.0))
    assert [load(), load()] == [(3, False), (3, True)]


def test_a_process_says_why_it_waits_once_and_only_if_it_compiles(load, tmp_path, capsys):
    compiling._say_why_it_waits.cache_clear()
    load()
    (tmp_path / "trial" / "helper.py").write_text(HELPER.format(3.0))
    load()
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and "`itrim compile`" in printed.err
    compiling._say_why_it_waits.cache_clear()
    assert load() == (3, True) and not capsys.readouterr().err


def test_what_a_worker_says_reaches_the_client(capsys):
    with LocalCluster(n_workers=1, protocol="tcp", **LOOPBACK) as cluster, Client(cluster) as client:
        client.submit(say, "wait").result()
        deadline, said = time.monotonic() + 30, ""
        while not (said := said + capsys.readouterr().err).endswith("\n") and time.monotonic() < deadline:
            time.sleep(0.05)
    assert said == "wait (worker 0)\n"


def test_a_callee_is_compiled_once_for_constants_and_variables():
    @compiling.compiled
    def twice(number):
        return 2 * number

    assert numba.njit(lambda number: twice(1) + twice(2) + twice(number))(4) == 14
    assert len(twice.signatures) == 1


def test_the_command_fills_the_cache_for_every_kernel():
    printed = subprocess.run([sys.executable, "-m", "itrim_dask", "compile"], capture_output=True, text=True)
    assert printed.returncode == 0
    indexes = [path.name for folder in printed.stdout.splitlines()[1:] for path in Path(folder).glob("*.nbi")]
    for name in ("fit_series", "judge_series", "correlate_series", "grams"):
        assert any(name in index for index in indexes)


def test_the_command_fails_if_the_code_cannot_be_stored(load, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(caching.Cache, "save_overload", refuse)
    monkeypatch.setattr("itrim_dask._cli.compiling.CACHES", compiling.CACHES)
    monkeypatch.setattr("itrim_dask._cli.compiling.import_module", lambda name: None)
    assert load() == (2, False)
    with pytest.raises(RunError, match="NUMBA_CACHE_DIR"):
        compile_all()
