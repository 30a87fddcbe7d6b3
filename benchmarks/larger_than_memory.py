"""Fit and clean a Zarr store larger than memory, on a local cluster of workers limited to 1 GB each.

    python benchmarks/larger_than_memory.py [--gigabytes 32] [--workers 2] [--folder DIR]

The store is generated in a temporary folder, which needs that much free space and is deleted afterwards.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from data import Data
from run import stored

COLUMNS = 20


def watched(arguments: list) -> dict:
    """Run `itrim`, and print its time, its passes and the peak memory of its processes."""
    start, peaks = time.perf_counter(), {}
    command = [sys.executable, "-m", "itrim_dask", *map(str, arguments), "--json"]
    with tempfile.TemporaryFile() as output:
        job = psutil.Popen(command, stdout=output)
        while job.poll() is None:
            try:
                for process in (job, *job.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss / 1e6)
            except psutil.NoSuchProcess:
                pass
            time.sleep(0.1)
        if job.returncode:
            sys.exit(f"itrim exited with {job.returncode}")
        output.seek(0)
        result = json.load(output)
    client = peaks.pop(job.pid)
    print(
        f"{arguments[0]}: {time.perf_counter() - start:.0f} s, {result['n_passes']} passes, peak "
        f"{client:.0f} MB in client and scheduler, {max(peaks.values()):.0f} MB in a worker",
        flush=True,
    )
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=32)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    n = int(round(options.gigabytes * 1e9 / (8 * COLUMNS), -5))
    flags = ["--target", "y", "--workers", options.workers, "--worker-memory", "1GB"]
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        source, out = stored(Data("regression", n, COLUMNS), Path(folder), 1), Path(folder, "flags.zarr")
        size = sum(path.stat().st_size for path in source.rglob("*"))
        print(
            f"{n:,} rows, {size / 1e9:.1f} GB on disk, {psutil.virtual_memory().total / 1e9:.1f} GB of memory"
        )
        fit = watched(["fit", source, *flags])
        error = np.linalg.norm(np.subtract(fit["coef"], zarr.open_group(source, mode="r").attrs["truth"]))
        print(
            f"error {error:.5f}; least squares on the clean rows expects {(COLUMNS / (0.8 * n)) ** 0.5:.5f}"
        )
        print(f"{watched(['clean', source, out, *flags])['n_outliers']:,} outliers")


if __name__ == "__main__":
    main()
