"""Run one contender on one store, in this fresh process, and print its measurements as JSON.

    python benchmarks/contenders.py NAME PROBLEM STORE [--in-memory] [--workers N] [--repeats N]

A contender takes X and y (Zarr arrays, or NumPy with --in-memory) and gives its estimate and its
number of passes. Imports, loading into memory and starting workers are not timed.
"""

import argparse
import contextlib
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr

ALPHA, ROUNDS = 0.8, 20


def itrim(problem, **options):
    from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression

    kind = {"regression": TrimmedRegression, "mean": TrimmedMean, "covariance": TrimmedCovariance}[problem]

    def run(X, y):
        model = kind(**options).fit(X, y)
        return model.coef_ if y is not None else model.location_, model.n_passes_

    return run


def itrim_auto(problem):
    return itrim(problem, alpha="auto")


def itrim_clean(problem):
    from itrim_dask import clean

    def run(X, y):
        with tempfile.TemporaryDirectory() as folder:
            result = clean(X.store.root, Path(folder, "flags.zarr"), target="y")
        return result.model.coef_, result.n_passes

    return run


def itrim_itsm(problem):
    from itrim_dask import itsm

    def run(X, y):
        model = itsm(X, y, ALPHA, ROUNDS)
        return model.coef_, model.n_passes_

    return run


def dask_scan(problem):
    def run(X, y):
        dask.compute([da.from_zarr(array).sum() for array in (X, y) if array is not None])
        return None, 1

    return run


def dask_loop(problem):
    def least_squares(X, y):
        return np.linalg.solve(*dask.compute(X.T @ X, X.T @ y))

    def run(X, y):
        X, y = da.from_zarr(X), da.from_zarr(y)
        beta = least_squares(X, y)
        for _ in range(ROUNDS):
            losses = (y - X @ beta) ** 2
            kept = losses <= da.percentile(losses, [100 * ALPHA]).compute()[0]
            beta = least_squares(X * kept[:, None], y * kept)
        return beta, 1 + 2 * ROUNDS

    return run


def numpy_itsm(problem):
    def run(X, y):
        h = math.ceil(ALPHA * len(y))
        beta = np.linalg.solve(X.T @ X, X.T @ y)
        for _ in range(ROUNDS):
            kept = np.argpartition((y - X @ beta) ** 2, h - 1)[:h]
            rows = X[kept]
            beta = np.linalg.solve(rows.T @ rows, rows.T @ y[kept])
        return beta, None

    return run


def least_squares(problem):
    from sklearn.linear_model import LinearRegression

    return lambda X, y: (LinearRegression().fit(X, y).coef_, None)


def huber(problem):
    from sklearn.linear_model import HuberRegressor

    return lambda X, y: (HuberRegressor().fit(X, y).coef_, None)


def min_cov_det(problem):
    from sklearn.covariance import MinCovDet

    return lambda X, y: (MinCovDet(support_fraction=ALPHA, random_state=0).fit(X).location_, None)


def rlm(problem):
    import statsmodels.api as sm

    return lambda X, y: (sm.RLM(y, sm.add_constant(X)).fit().params[1:], None)


def robustbase(problem):
    """R times the call itself, so that starting R and reading the data do not count."""

    def run(X, y):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "values")
            (X if y is None else np.column_stack([X, y])).T.tofile(path)
            script = Path(__file__).with_name("robustbase.R")
            command = ["Rscript", script, problem, path, str(len(X)), str(ALPHA)]
            seconds, *estimate = map(float, subprocess.check_output(command).split())
        return np.array(estimate), None, seconds

    return run


CONTENDERS = {
    function.__name__: function
    for group in (
        (itrim, itrim_auto, itrim_clean, itrim_itsm),
        (dask_scan, dask_loop, numpy_itsm, least_squares, huber, min_cov_det, rlm, robustbase),
    )
    for function in group
}


def peak_megabytes(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def cluster(workers):
    if not workers:
        return contextlib.nullcontext()
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=workers, threads_per_worker=1, **loopback)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=CONTENDERS)
    parser.add_argument("problem")
    parser.add_argument("store")
    parser.add_argument("--in-memory", action="store_true")
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()

    group = zarr.open_group(options.store, mode="r")
    X, y = group["X"], group.get("y")
    if options.in_memory:
        X, y = X[:], None if y is None else y[:]
    run, times = CONTENDERS[options.name](options.problem), []
    with cluster(options.workers):
        for _ in range(options.repeats):
            start = time.perf_counter()
            estimate, passes, *own_time = run(X, y)
            times.append(own_time[0] if own_time else time.perf_counter() - start)
    error = None if estimate is None else float(np.linalg.norm(estimate - group.attrs["truth"]))
    peak = peak_megabytes(resource.RUSAGE_CHILDREN if own_time else resource.RUSAGE_SELF)
    print(
        json.dumps(
            {"seconds": min(times), "first": times[0], "passes": passes, "megabytes": peak, "error": error}
        )
    )


if __name__ == "__main__":
    main()
