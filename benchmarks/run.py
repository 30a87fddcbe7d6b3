"""Run itrim_dask beside its peers on the same data: time ratios, passes, peak memory and error.

    python benchmarks/run.py [CASE ...] [--folder DIR] [--scale 0.1] [--skip NAME ...]

Every measurement is a fresh process, whose first run is shown beside its best. The peers get a virtual
environment of their own in the folder, which also keeps the data (10 GB at full scale).
Run nothing else meanwhile.
"""

import argparse
import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

from data import Data

HERE = Path(__file__).parent
# The peers use the same versions of these as the product does.
SHARED_PACKAGES = ["dask", "numpy", "scikit-learn", "scipy", "zarr"]
# Quick contenders report their best of three runs, and these their only one.
SLOW = {"dask_loop", "rlm", "robustbase", "min_cov_det"}
QUICK_ROWS = 10_000


@dataclass(frozen=True)
class Case:
    data: Data
    contenders: list[str]
    """Times are given relative to the first. Flags may follow a name."""
    in_memory: bool = False


REGRESSION = Data("regression", 8_000_000, 20)
CASES = {
    "regression": Case(REGRESSION, ["dask_scan", "itrim", "itrim_auto", "itrim_itsm", "dask_loop"]),
    "wide": Case(Data("regression", 1_600_000, 100, 40_000), ["dask_scan", "itrim"]),
    "clean": Case(REGRESSION, ["dask_scan", "itrim_clean"]),
    "covariance-zarr": Case(Data("covariance", 8_000_000, 20), ["dask_scan", "itrim"]),
    "mean": Case(Data("mean", 8_000_000, 20), ["dask_scan", "itrim"]),
    "small-chunks": Case(replace(REGRESSION, chunk_rows=400), ["dask_scan", "itrim"]),
    "workers": Case(REGRESSION, ["itrim --workers 2", "itrim --workers 1"]),
    "workers-large": Case(replace(REGRESSION, n=20_000_000), ["itrim --workers 2", "itrim --workers 1"]),
    "in-memory": Case(
        Data("regression", 1_000_000, 20),
        ["least_squares", "itrim", "itrim_auto", "huber", "numpy_itsm", "rlm", "robustbase"],
        True,
    ),
    "in-memory-wide": Case(Data("regression", 50_000, 500, 10_000), ["least_squares", "itrim"], True),
    "small": Case(Data("regression", 1000, 5, 1000), ["robustbase", "itrim"], True),
    "medium": Case(Data("regression", 10_000, 5, 10_000), ["robustbase", "itrim"], True),
    "covariance": Case(Data("covariance", 200_000, 10), ["itrim", "min_cov_det", "robustbase"], True),
}
MEMORY_ROWS = (2_000_000, 20_000_000)


def peers_python(folder: Path) -> Path:
    environment = folder / "peers"
    python, ready = environment / "bin" / "python", environment / "ready"
    wanted = [f"{name}=={importlib.metadata.version(name)}" for name in SHARED_PACKAGES] + ["statsmodels"]
    if not ready.exists() or ready.read_text() != " ".join(wanted):
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *wanted], check=True)
        ready.write_text(" ".join(wanted))
    return python


def has_robustbase() -> bool:
    check = ["Rscript", "-e", "library(robustbase)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode


def stored(data: Data, folder: Path, scale: float) -> Path:
    """Written by another process: a child's peak memory starts from its parent's."""
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(replace(data, n=int(data.n * scale)).write, (folder,))


def run_case(name: str, case: Case, options: argparse.Namespace) -> None:
    store = stored(case.data, options.folder, options.scale)
    print(f"\n{name}: {store.stem}{', in memory' * case.in_memory}")
    print(f"  {'':20}{'first':>9}{'seconds':>9}{'ratio':>9}{'passes':>8}{'peak MB':>9}{'error':>9}")
    base = None
    for contender in case.contenders:
        function, *flags = contender.split()
        if function in options.skip or (function == "robustbase" and not has_robustbase()):
            why = "as asked" if function in options.skip else "install R and r-cran-robustbase"
            print(f"  {contender:20}skipped: {why}")
            continue
        python = sys.executable if function.startswith("itrim") else peers_python(options.folder)
        flags += [
            "--repeats",
            "1" if function in SLOW and case.data.n > QUICK_ROWS else "3",
            *["--in-memory"] * case.in_memory,
        ]
        command = [python, HERE / "contenders.py", function, case.data.problem, store, *flags]
        found = json.loads(subprocess.check_output(command))
        base = base or found["seconds"]
        error = "" if found["error"] is None else f"{found['error']:.4f}"
        timing = f"{found['first']:9.3f}{found['seconds']:9.3f}{found['seconds'] / base:9.2f}"
        timing += f"{found['passes'] or '':>8}"
        print(f"  {contender:20}{timing}{found['megabytes']:9.0f}{error:>9}", flush=True)


def run_memory(options: argparse.Namespace) -> None:
    print("\nmemory: itrim fit, 20 columns, 32 MB chunks")
    peaks = []
    for n in MEMORY_ROWS:
        store = stored(replace(REGRESSION, n=n), options.folder, options.scale)
        command = [sys.executable, "-m", "itrim_dask", "fit", str(store), "--target", "y", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            result = json.load(process.stdout)
            usage = os.wait4(process.pid, 0)[2]
        peaks.append(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
        growth = f"{peaks[-1] / peaks[0] - 1:+.0%}"
        print(f"  {result['n_samples']:>12,} rows{result['n_passes']:3} passes{peaks[-1]:6.0f} MB  {growth}")


def run_cold_start(options: argparse.Namespace) -> None:
    store = stored(CASES["in-memory"].data, options.folder, options.scale)
    print(f"\ncold-start: the first fit of {store.stem} in a process")
    command = [sys.executable, HERE / "contenders.py", "itrim", "regression", store, "--in-memory"]
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            found = json.loads(subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}))
            print(f"  {state + ' cache':20}{found['first']:9.2f}", flush=True)


def run_tables(options: argparse.Namespace) -> None:
    print("\ntables: flights from CSV and from Parquet, and the command's start-up", flush=True)
    subprocess.run([sys.executable, HERE / "csv_files.py"], check=False)


def run_levels(options: argparse.Namespace) -> None:
    print("\nlevels: regression on three numbers and a category, in memory", flush=True)
    subprocess.run([sys.executable, HERE / "levels.py"], check=True)


def main() -> None:
    others = {"cold-start": run_cold_start, "tables": run_tables, "levels": run_levels, "memory": run_memory}
    names = [*CASES, *others]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--folder", type=Path, default=HERE / "data")
    parser.add_argument("--scale", type=float, default=1.0, help="share of each case's rows")
    parser.add_argument("--skip", nargs="*", default=[], metavar="NAME", help="contenders to leave out")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(names):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    for name in options.cases or names:
        if name in others:
            others[name](options)
        else:
            run_case(name, CASES[name], options)


if __name__ == "__main__":
    main()
