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


def measure(levels: int) -> str:
    rng = np.random.default_rng(0)
    X, codes = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=list("abc")), rng.integers(levels, size=ROWS)
    noise = rng.normal(size=ROWS) * np.where(rng.random(ROWS) < 0.15, 10, 1)
    y = X.sum(axis=1) + rng.normal(0, 5, levels)[codes] + noise
    X["shop"] = pd.Categorical.from_codes(codes, [f"s{code}" for code in range(levels)])
    start = time.perf_counter()
    TrimmedRegression().fit(X, y)
    return f"  {levels:6,} levels{time.perf_counter() - start:8.2f} s{peak_megabytes():7.0f} MB"


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or [10, 100, 1000, 4000]):
        with get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, (count,)), flush=True)
