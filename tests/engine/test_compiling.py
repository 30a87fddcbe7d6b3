"""Numba's cache: when it serves, and when it is replaced."""

import importlib
import sys

import numba
import pytest
from numba.core import caching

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
