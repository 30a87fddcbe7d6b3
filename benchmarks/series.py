"""Score `itrim clean --along` on labelled series, beside a Hampel filter and ioos_qc.

    python benchmarks/series.py labelled TABLE.parquet [...]   # what is found, as a table and as a cube
    python benchmarks/series.py quiet                          # false alarms on series without faults
    python benchmarks/series.py speed TABLE.parquet [...]      # the checks beside a median filter
    python benchmarks/series.py memory [--rows 100000000] [--folder DIR]

A labelled table has the columns site, variable, time, value, label (a fault) and unsure (neither a fault nor
sound). A series is one site and variable. An event is an unbroken run of faults, and is found if any of them
is flagged. All runs have default flags.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr
from scipy import ndimage, signal

from itrim_dask import clean
from itrim_dask._checks.neighbours.timeline import NAMES, Batch, Timeline

KEYS = ["site", "variable"]
WINDOW, MADS = 25, 3
SPIKE_SHARE = 0.1
RATE, CUTOFF = 0.001, 3.2905
N_SERIES, MOST_GROWTH = 10_000, 0.25


def read(path):
    table = pd.read_parquet(path).sort_values([*KEYS, "time"], kind="stable", ignore_index=True)
    return table.assign(series=table.groupby(KEYS, observed=True).ngroup())


def as_table(table, **options):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "flags.zarr")
        clean(table[[*KEYS, "time", "value"]], out, along="time", by=KEYS, **options)
        return xr.open_zarr(out).outlier.to_numpy()


def as_cube(table):
    cube = table.pivot(index="time", columns="series", values="value")
    data = xr.DataArray(cube.to_numpy(), {"time": cube.index.values, "series": cube.columns}, name="value")
    with tempfile.TemporaryDirectory() as folder:
        clean(data, Path(folder, "flags.zarr"), along="time")
        flags = xr.open_zarr(Path(folder, "flags.zarr")).outlier.to_numpy()
    return flags[cube.index.get_indexer(table.time), table.series]


def hampel(series):
    values = series.value.to_numpy(float)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, WINDOW // 2, "reflect"), WINDOW)
    medians = np.nanmedian(windows, axis=1)
    return np.abs(values - medians) > MADS * 1.4826 * np.nanmedian(np.abs(windows - medians[:, None]), axis=1)


def qartod(series):
    """QARTOD leaves its thresholds to the operator. These come from each series, by one rule for all."""
    from ioos_qc import qartod

    values, times = series.value.to_numpy(float), series.time.to_numpy("M8[s]")
    low, high = np.nanquantile(values, [0.05, 0.95])
    step, day = np.nanquantile(np.abs(np.diff(values)), 0.95), 24 * 3600
    results = [
        qartod.gross_range_test(values, (low - 3 * (high - low), high + 3 * (high - low))),
        qartod.spike_test(values, fail_threshold=3 * step),
        qartod.flat_line_test(values, times, day, day, tolerance=1e-9),
    ]
    return np.any([np.ma.filled(flags) == qartod.QartodFlags.FAIL for flags in results], axis=0)


def each_series(check, table):
    return np.concatenate([check(series) for _, series in table.groupby("series")])


def labelled(path):
    table = read(path)
    is_fault = table.label.to_numpy()
    is_sound = ~is_fault & ~table.unsure.to_numpy() & table.value.notna().to_numpy()
    events = np.cumsum(is_fault & (~np.roll(is_fault, 1) | (table.series.diff() != 0).to_numpy()))
    methods = {
        "itrim, table": as_table,
        "itrim, cube": as_cube,
        "itrim, --checks fit": lambda table: as_table(table, checks="fit"),
        "Hampel": lambda table: each_series(hampel, table),
        "ioos_qc": lambda table: each_series(qartod, table),
    }
    print(f"{Path(path).name}: {len(table):,} values, {is_fault.sum():,} faults in {events.max():,} events")
    print(f"  {'':22}{'values':>8}{'events':>8}{'sound':>8}")
    flags = {}
    for name, method in methods.items():
        own = flags[name] = method(table)
        found = len(np.unique(events[own & is_fault])) / events.max()
        print(f"  {name:22}{own[is_fault].mean():8.1%}{found:8.1%}{own[is_sound].mean():8.3%}", flush=True)
    print(f"  Table and cube differ in {(flags['itrim, table'] != flags['itrim, cube']).sum()} flags.")
    random = np.random.default_rng(0)
    is_spike = (random.random(len(table)) < SPIKE_SHARE) & is_sound
    steps = table.value.where(is_sound).groupby(table.series).diff().abs()
    usual = steps.where(steps > 0).groupby(table.series).transform("quantile", 0.75)
    spikes = usual * random.uniform(15, 40, len(table)) * random.choice([-1, 1], len(table))
    own = as_table(table.assign(value=table.value + is_spike * spikes))
    found, others = own[is_spike].mean(), own[is_sound & ~is_spike].mean()
    print(
        f"  With {SPIKE_SHARE:.0%} more spikes, {found:.1%} of them are found, and {others:.2%} of the rest."
    )


def quiet():
    random, lengths = np.random.default_rng(0), (30, 200, 5000)
    print(
        f"Flags as a multiple of the rate asked for, by length\n  {'':22}"
        + "".join(f"{n:8}" for n in lengths)
    )
    rates = {}
    for n in lengths:
        white, storms = random.normal(size=(2, 200_000 // n, n))
        kinds = {"white noise": white, "AR(1), 0.8": signal.lfilter([1], [1, -0.8], white)}
        kinds["random walk"] = white.cumsum(axis=1)
        for name, values in list(kinds.items()):
            kinds[f"{name}, rounded"] = np.round(values / values.std(axis=1).mean())
        is_wet = signal.lfilter([1], [1, -0.9], storms) > 3
        kinds["rain"] = np.round(is_wet * random.gamma(0.7, 2, white.shape), 1)
        for name, values in kinds.items():
            with tempfile.TemporaryDirectory() as folder:
                summary = clean(xr.DataArray(values, dims=("x", "time")), Path(folder, "out"), along="time")
            rates.setdefault(name, []).append(summary.outlier_fraction / RATE)
    for name, own in rates.items():
        print(f"  {name:22}" + "".join(f"{rate:8.2f}" for rate in own))


def speed(path):
    table = read(path).dropna(subset="value")
    values, borders = table.value.to_numpy(float), np.append(0, table.groupby("series").size().cumsum())
    batch = Batch(slice(None), slice(None), table.time.to_numpy("M8[s]").astype(float), borders)
    noise, scales = np.random.default_rng(0).normal(size=(1, len(values))), np.ones((len(borders) - 1, 1))
    timeline = Timeline(lambda: [batch], [values], noise, noise, False)
    habits = timeline.learn(scales, np.diff(borders)[:, None])
    works = {
        "learning the habits": lambda: timeline.learn(scales, np.diff(borders)[:, None]),
        "the four checks": lambda: timeline.judge(habits, CUTOFF, NAMES),
        "median_filter": lambda: ndimage.median_filter(values, WINDOW),
    }
    print(f"{Path(path).name}: nanoseconds of CPU for each value, the best of 7 runs")
    for name, work in works.items():
        seconds = []
        for _ in range(7):
            start = time.process_time()
            work()
            seconds.append(time.process_time() - start)
        print(f"  {name:22}{1e9 * min(seconds) / len(values):8.1f}")


def write_walks(path, rows):
    """Write random walks in order of time, as a network of loggers does."""
    random, level, steps = np.random.default_rng(0), np.zeros(N_SERIES), 50
    schema = pa.schema({"station": pa.int32(), "time": pa.timestamp("s"), "value": pa.float64()})
    with pq.ParquetWriter(path, schema) as writer:
        for first in range(0, rows // N_SERIES, steps):
            walks = level + random.normal(size=(steps, N_SERIES)).cumsum(axis=0)
            level, spikes = walks[-1], 30 * (random.random(walks.shape) < 0.001)
            times = np.repeat(900 * np.arange(first, first + steps), N_SERIES)
            columns = [np.tile(np.arange(N_SERIES), steps), times, (walks + spikes).round(2).ravel()]
            writer.write_table(pa.table(columns, schema=schema))


def peaks(source, out):
    """Return the highest resident memory of all the command's processes together, and of any one, in MB."""
    flags = ["--along", "time", "--by", "station", "--mask", "--workers", "2", "--worker-memory", "1GB"]
    command = psutil.Popen(
        [sys.executable, "-m", "itrim_dask", "clean", source, out, *flags], stdout=subprocess.DEVNULL
    )
    total = single = 0
    while command.poll() is None:
        with contextlib.suppress(psutil.Error):  # a process may end while it is looked at
            sizes = [one.memory_info().rss for one in (command, *command.children(recursive=True))]
            total, single = max(total, sum(sizes)), max(single, *sizes)
        time.sleep(0.1)
    if command.returncode:
        sys.exit(f"itrim clean exited with {command.returncode}")
    return total / 1e6, single / 1e6


def memory(rows, parent):
    print(f"{'rows':>13}{'seconds':>9}{'all, MB':>9}{'one, MB':>9}")
    totals = []
    for size in (rows // 10, rows):
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            write_walks(Path(folder, "in.parquet"), size)
            start = time.perf_counter()
            total, single = peaks(Path(folder, "in.parquet"), Path(folder, "out.parquet"))
            print(f"{size:13,}{time.perf_counter() - start:9.0f}{total:9,.0f}{single:9,.0f}", flush=True)
        totals.append(total)
    print(f"Peak memory grew by {totals[1] / totals[0] - 1:.0%} (target: under {MOST_GROWTH:.0%})")
    return int(totals[1] / totals[0] - 1 >= MOST_GROWTH)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("mode", choices=["labelled", "quiet", "speed", "memory"])
    parser.add_argument("tables", nargs="*", help="the paths of labelled tables")
    parser.add_argument("--rows", type=int, default=100_000_000, help="the size of the larger source")
    parser.add_argument("--folder", help="where to make the temporary folder")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.mode == "memory":
        return memory(arguments.rows, arguments.folder)
    if arguments.mode == "quiet":
        return quiet()
    if not arguments.tables:
        parser.error("give the path of a labelled table")
    for path in arguments.tables:
        (labelled if arguments.mode == "labelled" else speed)(path)
    return 0


if __name__ == "__main__":
    sys.exit(main())
