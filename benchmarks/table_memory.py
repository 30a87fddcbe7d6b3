"""Peak memory of `itrim fit` on a Parquet and a CSV source, and on sources ten times their size.

    python benchmarks/table_memory.py [--megabytes 300] [--formats parquet csv] [--folder DIR] [FIT FLAGS]

Each fit runs in a fresh process. The exit status is 1 if peak memory grows by 25% or more.
The larger CSV source needs free disk space of about 25 times --megabytes, its spill included.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FACTOR = 10
MOST_GROWTH = 0.25
N_FEATURES = 20
GROUP_ROWS = 50_000
FIT = [sys.executable, "-c", "from itrim_dask._cli import main; main()", "fit"]


def generate(path: Path, megabytes: float) -> None:
    """Write the paper's regression noise (a fifth of the rows at 10 sigma) until the file has this size."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    rng = np.random.default_rng(0)
    schema = pa.schema((name, pa.float64()) for name in [*(f"x{at}" for at in range(N_FEATURES)), "y"])
    if path.suffix == ".csv":
        writer = pyarrow.csv.CSVWriter(path, schema)
    else:
        writer = pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False)
    with writer:
        while path.stat().st_size < megabytes * 1e6:
            x = rng.normal(size=(N_FEATURES, GROUP_ROWS)).round(6)
            noise = rng.normal(size=GROUP_ROWS) * np.where(rng.random(GROUP_ROWS) < 0.2, 10, 1)
            writer.write_table(pa.table([*x, (x.sum(axis=0) + noise).round(6)], schema=schema))


def measure(path: Path, flags: list[str]) -> tuple[dict, float, float]:
    """The fit's results, its peak resident memory in MB, and its seconds."""
    start = time.perf_counter()
    command = [*FIT, str(path), "--target", "y", "--json", *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env={**os.environ, "TMPDIR": str(path.parent)}
    ) as fit:
        assert fit.stdout is not None
        output = fit.stdout.read()
        _, status, usage = os.wait4(fit.pid, 0)
        fit.returncode = os.waitstatus_to_exitcode(status)
    if fit.returncode:
        sys.exit(f"itrim fit exited with {fit.returncode}")
    unit = 1 if sys.platform == "darwin" else 1024
    return json.loads(output), usage.ru_maxrss * unit / 1e6, time.perf_counter() - start


def run(kind: str, megabytes: float, folder: str | None, flags: list[str]) -> float:
    with tempfile.TemporaryDirectory(dir=folder) as temporary:
        path = Path(temporary, f"source.{kind}")
        # A child inherits its parent's peak, so this process must stay small.
        writer = multiprocessing.get_context("spawn").Process(target=generate, args=(path, megabytes))
        writer.start()
        writer.join()
        if writer.exitcode:
            sys.exit(f"Could not write {path}")
        results, peak, seconds = measure(path, flags)
        print(
            f"{kind:8}{path.stat().st_size / 1e6:10,.0f}{results['n_samples']:13,}"
            f"{results['n_passes']:8}{seconds:9.1f}{peak:9,.0f}",
            flush=True,
        )
    return peak


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--megabytes", type=float, default=300, help="size of the smaller source")
    parser.add_argument("--formats", nargs="+", choices=["parquet", "csv"], default=["parquet", "csv"])
    parser.add_argument("--folder", help="where to make the temporary folder")
    arguments, flags = parser.parse_known_args()
    print(f"{'format':8}{'file MB':>10}{'rows':>13}{'passes':>8}{'seconds':>9}{'peak MB':>9}")
    met = True
    for kind in arguments.formats:
        small, large = (
            run(kind, arguments.megabytes * scale, arguments.folder, flags) for scale in (1, FACTOR)
        )
        growth = large / small - 1
        print(f"{kind}: peak memory grew by {growth:.0%} (target: under {MOST_GROWTH:.0%})")
        met &= growth < MOST_GROWTH
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
