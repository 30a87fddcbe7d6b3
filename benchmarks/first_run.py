"""How long the first `fit_along` of a new container takes, beside a later one. Imports are included.

python benchmarks/first_run.py [PEER ...]

A peer is the folder of another checkout. Each run is a fresh process with a cache of its own.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

JOB = """
import numpy as np
from itrim_dask import fit_along
cube = np.random.default_rng(0).normal(size=(120, 20, 20))
fit_along(cube, 0, degree=1).coef.values
"""


def timed(checkout: str, cache: str) -> str:
    settings = {**os.environ, "PYTHONPATH": checkout, "NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-c", JOB], env=settings, cwd=cache, check=True)
    seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return f"{seconds:5.1f} s ({sum(after[:2]) - sum(before[:2]):.1f} s of CPU)"


if __name__ == "__main__":
    for checkout in [Path(__file__).parents[1], *map(Path, sys.argv[1:])]:
        with tempfile.TemporaryDirectory() as cache:
            first, later = (timed(str(checkout.resolve()), cache) for _ in range(2))
        print(f"{checkout}: first {first}, later {later}", flush=True)
