"""`itrim compile`: fill Numba's cache, so that no job has to wait for the compiler."""

import re
from importlib import import_module
from pathlib import Path

from .._kernels.compiling import CACHES
from ..errors import RunError

_PACKAGE = Path(__file__).parents[1]
_HAS_ENTRY_POINTS = re.compile(r"^from \S*compiling import .*\bentry_point\b", re.MULTILINE)


def compile_all() -> list[str]:
    """Compile every entry point that the cache lacks, and return the folders that hold their code."""
    for path in sorted(_PACKAGE.rglob("[!.]*.py")):
        if _HAS_ENTRY_POINTS.search(path.read_text(encoding="utf-8")):
            import_module(".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts))
    folders = {cache.cache_path for cache in CACHES}
    if not folders or None in folders:
        raise RunError(
            "The compiled code could not be stored. Set NUMBA_CACHE_DIR to a folder that can be written to, "
            "here and where the jobs run, and unset NUMBA_DISABLE_JIT."
        )
    return sorted(map(str, folders))
