"""How a regression's time and memory grow with the levels of a category, on 1M rows.

python benchmarks/levels.py [LEVELS ...]
"""

import sys
import time
from multiprocessing import get_context

import numpy as np
import pandas as pd
from contenders import peak_megabytes

from itrim_dask import TrimmedRegression

ROWS = 1_000_000


def measure(levels: int) -> tuple[float, float, float]:
    rng = np.random.default_rng(0)
    X, codes = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=list("abc")), rng.integers(levels, size=ROWS)
    noise = rng.normal(size=ROWS) * np.where(rng.random(ROWS) < 0.15, 10, 1)
    y = X.sum(axis=1) + rng.normal(0, 5, levels)[codes] + noise
    X["shop"] = pd.Categorical.from_codes(codes, [f"s{code}" for code in range(levels)])
    start, cpu = time.perf_counter(), time.process_time()
    TrimmedRegression().fit(X, y)
    return time.perf_counter() - start, time.process_time() - cpu, peak_megabytes()


if __name__ == "__main__":
    first = None
    for count in map(int, sys.argv[1:] or [10, 100, 1000, 4000]):
        with get_context("spawn").Pool(1) as pool:
            seconds, cpu, peak = pool.apply(measure, (count,))
        first = first or seconds
        times = f"{seconds:8.2f} s{seconds / first:6.1f} times the first{cpu:8.2f} s of CPU"
        print(f"{count:6,} levels{times}{peak:7.0f} MB", flush=True)
