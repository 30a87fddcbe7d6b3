"""Measure `fit_along`, `fit_groups` and `clean` beside other tools, in one process on the same cores.

    pip install ".[bench]"
    python benchmarks/many.py [CASE ...] [--scale 0.1] [--gigabytes 10] [--folder DIR]

Times are the best of up to four runs, of which the first compiles. Errors are root mean squares
over those of the oracle: least squares on the sound values.
`large` needs 3.5 times `--gigabytes` of free disk.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from larger_than_memory import watched
from scipy.signal import lfilter

from itrim_dask import clean, fit_along, fit_groups

STEPS, YEAR = 365, 365.25
SEASON = {"degree": 1, "periods": [YEAR]}
DAYS = np.arange(float(STEPS))
DESIGN = np.column_stack([DAYS**0, DAYS, np.cos(2 * np.pi * DAYS / YEAR), np.sin(2 * np.pi * DAYS / YEAR)])
TRUTH = np.array([15, 0.01, 4, -2])
SPIKES = (5, 50)  # in standard deviations


def timed(function, runs=3):
    """Its result, and its least seconds on the clock and on the processors."""
    times = []
    for _ in range(runs + 1):
        start = np.array([time.perf_counter(), time.process_time()])
        result = function()
        times.append([time.perf_counter(), time.process_time()] - start)
    return result, np.min(times, axis=0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def oracle_errors(design, noise, sound):
    """Of the coefficients, for series along axis 0."""
    grams = np.einsum("tp,ti,tj->pij", sound.astype(float), design, design, optimize=True)
    return np.linalg.solve(grams, ((noise * sound).T @ design)[..., None])[..., 0]


def report(name, seconds, ours, count, error=None):
    (clock, cpu), ratios = seconds / count * 1e6, seconds / ours
    accuracy = "" if error is None else f", error {error:.3f}"
    times = f"{clock:.2f} µs each, {ratios[0]:.1f} times ours; CPU {cpu:.2f} µs, {ratios[1]:.1f} times ours"
    print(f"  {name}: {times}{accuracy}", flush=True)


def trend(rng, options):
    from nrt.fit_methods import rirls

    pixels = 10_000
    noise = rng.normal(size=(STEPS, pixels))
    spikes, gaps = rng.random(noise.shape) < 0.15, rng.random(noise.shape) < 0.1
    values = np.where(
        gaps, np.nan, (DESIGN @ TRUTH)[:, None] + noise + spikes * rng.uniform(*SPIKES, noise.shape)
    )
    cube = xr.DataArray(values, {"time": DAYS}, ("time", "pixel"))
    oracle = rms(oracle_errors(DESIGN, noise, ~(spikes | gaps)) @ DESIGN.T)
    print("365 steps, 4 terms, 15% spikes, 10% gaps")
    coef, ours = timed(lambda: fit_along(cube, "time", **SEASON).coef.values)
    report("fit_along", ours, ours, pixels, rms((coef - TRUTH) @ DESIGN.T) / oracle)
    coef, seconds = timed(lambda: rirls(DESIGN, values)[0].T, runs=1)
    report("nrt's rirls", seconds, ours, pixels, rms((coef - TRUTH) @ DESIGN.T) / oracle)
    report("xarray's polyfit", timed(lambda: cube.polyfit("time", 3))[1], ours, pixels)

    noise = noise[:, :3000]
    late = np.broadcast_to(DAYS[:, None] >= 0.75 * STEPS, noise.shape)
    for shift in (5, 8, 20):
        slopes = fit_along(noise + shift * late, 0, **SEASON).coef.sel(term="time")
        ratio = rms(slopes) / rms(oracle_errors(DESIGN, noise, ~late)[:, 1])
        print(f"  last quarter shifted by {shift}: the trend's error is {ratio:.3f}")


def stacks(rng, options):
    from astropy.stats import sigma_clip

    for frames in (15, 64, 365):
        pixels = 6_000_000 // frames
        noise, hits = rng.normal(size=(frames, pixels)), rng.random((frames, pixels)) < 0.1
        stack = noise + hits * rng.uniform(*SPIKES, noise.shape)
        oracle = rms(np.ma.array(noise, mask=hits).mean(axis=0))
        print(f"{frames} frames, 10% hits")
        location, ours = timed(lambda stack=stack: fit_along(stack, 0).location.values)
        report("fit_along", ours, ours, pixels, rms(location) / oracle)
        clipped, seconds = timed(lambda stack=stack: sigma_clip(stack, axis=0, stdfunc="mad_std"))
        report("astropy's sigma_clip", seconds, ours, pixels, rms(clipped.mean(axis=0)) / oracle)


def alarms(rng, options):
    rates = (0.01, 0.001, 0.0001)
    print(f"Clean series: the share flagged over the rates {rates}")
    for terms, settings in ((1, {}), (2, {"degree": 1}), (4, {"degree": 3})):
        for steps in (15, 30, 64, 365):
            noise = rng.normal(size=(steps, 1_500_000 // steps))
            counts = (
                fit_along(noise, 0, false_alarm_rate=rate, **settings).n_outliers.sum() for rate in rates
            )
            ratios = [f"{count / noise.size / rate:.2f}" for count, rate in zip(counts, rates, strict=True)]
            print(f"  {steps} values, {terms} terms: {', '.join(ratios)}", flush=True)


def short(rng, options):
    pixels = 40_000
    print("5% of the pixels have a hit of 20 deviations: found, and sound values flagged")
    for frames in (3, 5, 9):
        noise, hits = rng.normal(size=(frames, pixels)), np.zeros((frames, pixels), bool)
        hits[0] = rng.random(pixels) < 0.05
        scales = {
            "one scale": 1,
            "log-normal scales": rng.lognormal(size=pixels),
            "7% five times as noisy": np.where(rng.random(pixels) < 0.07, 5, 1),
        }
        for name, scale in scales.items():
            outlier = fit_along(scale * (noise + 20 * hits), 0).outlier.values
            print(f"  {frames} frames, {name}: {outlier[hits].mean():.1%}, {outlier[~hits].mean():.2%}")


def p_values(rng, options):
    correlations = (0, 0.6, 0.9)
    print(f"No trend: the share of p-values under 0.05, at the correlations {correlations}")
    for steps, is_spoiled in ((15, False), (30, False), (200, False), (200, True)):
        shares = []
        for correlation in correlations:
            noise = lfilter([1], [1, -correlation], rng.normal(size=(steps + 100, 10_000)), axis=0)[100:]
            if is_spoiled:
                noise += 15 * noise.std() * (rng.random(noise.shape) < 0.1)
                noise[rng.random(noise.shape) < 0.2] = np.nan
            shares.append(f"{(fit_along(noise, 0, degree=1).p_value.values[:, 1] < 0.05).mean():.1%}")
        print(f"  {steps} steps{', 10% spikes, 20% gaps' * is_spoiled}: {', '.join(shares)}")


def shuffled_groups(rng, count, size):
    """Return the table, each group's slope, and the errors of the oracle's."""
    key, x, noise = rng.permutation(count * size) // size, *rng.normal(size=(2, count * size))
    slopes, faults = rng.normal(size=count), rng.random(len(key)) < 0.1
    table = pd.DataFrame(
        {"key": key, "x": x, "y": slopes[key] * x + noise + faults * rng.uniform(*SPIKES, len(x))}
    )
    n, sx, se, sxx, sxe = (np.bincount(key, ~faults * term) for term in (1, x, noise, x * x, x * noise))
    return table, slopes, (n * sxe - sx * se) / (n * sxx - sx * sx)


def groups(rng, options):
    import duckdb
    import statsmodels.api as sm

    count, looped = 100_000, 300
    table, slopes, oracle = shuffled_groups(rng, count, 100)

    def loop():
        part = table[table.key < looped].groupby("key")
        return lambda: np.array([sm.RLM(rows.y, sm.add_constant(rows.x)).fit().params.x for _, rows in part])

    def plain():
        with duckdb.connect() as database:
            database.sql(f"select key, regr_slope(y, x) from '{path}' group by key").fetchnumpy()
            database.sql(f"create temp table sorted as select * from '{path}' order by key")

    print("100,000 groups of 100 shuffled rows, 10% faults, from Parquet")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        table.to_parquet(path := Path(folder, "rows.parquet"))
        fits, ours = timed(lambda: fit_groups(path, "key", target="y"), runs=2)
        report("fit_groups", ours, ours, count, rms(fits.coef_x - slopes) / rms(oracle))
        found, seconds = timed(loop(), runs=0)
        error = rms(found - slopes[:looped]) / rms(oracle[:looped])
        report(f"statsmodels' RLM, on {looped} groups", seconds * count / looped, ours, count, error)
        report("DuckDB's regr_slope and a sort", timed(plain, runs=2)[1], ours, count)


def frame(side, block_id=None):
    """One step of the large cube."""
    rng = np.random.default_rng(block_id[0])
    values = rng.standard_normal((1, side, side), np.float32) + np.float32(DESIGN[block_id[0]] @ TRUTH)
    values.ravel()[rng.integers(values.size, size=values.size // 50)] += 20
    return values


def store_cube(path, side, **encoding):
    values = da.map_blocks(
        frame, side, chunks=((1,) * STEPS, (side,), (side,)), meta=np.empty((0, 0, 0), "f4")
    )
    cube = xr.Dataset({"v": (("time", "y", "x"), values)}, {"time": DAYS})
    cube.to_zarr(path, consolidated=False, encoding={"v": encoding})


def compare_with_copy(job, name, copy):
    """Time a whole job beside a copy that puts the same values in the order that the job needs."""
    (summary, ours), theirs = timed(job, runs=1), timed(copy, runs=1)[1]
    print(f"  {name}: {theirs[0]:.2f} s, CPU {theirs[1]:.2f} s")
    clock, cpu = ours / theirs
    print(f"  clean: {ours[0]:.2f} s, {clock:.1f} times that; CPU {ours[1]:.2f} s, {cpu:.1f} times that")
    print(f"  {summary.n_outliers:,} outliers, or {summary.outlier_fraction:.2%}", flush=True)


def clean_groups(rng, options):
    import duckdb

    count = round(20_000 * options.scale)
    print(f"{count:,} groups of 200 shuffled rows, 10% faults, from Parquet to Parquet")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder, duckdb.connect() as database:
        path, out, copy = (Path(folder, f"{name}.parquet") for name in ("rows", "out", "sorted"))
        shuffled_groups(rng, count, 200)[0].to_parquet(path)
        compare_with_copy(
            lambda: clean(path, out, by="key", target="y", overwrite=True),
            "DuckDB's sorted copy",
            lambda: database.sql(f"copy (select * from '{path}' order by key) to '{copy}'"),
        )


def clean_cube(rng, options):
    side = round(450 * options.scale**0.5)
    print(f"float32, {STEPS} x {side} x {side}, one step to a chunk, 2% spikes, with --mask")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path, out, copy = (Path(folder, f"{name}.zarr") for name in ("cube", "out", "series"))
        store_cube(path, side)
        series = xr.open_zarr(path, consolidated=False).drop_encoding().chunk(time=-1, y=150, x=150)
        compare_with_copy(
            lambda: clean(path, out, along="time", mask=True, overwrite=True, **SEASON),
            "xarray's copy into chunks of whole series",
            lambda: series.to_zarr(copy, mode="w", consolidated=False),
        )


def large(rng, options):
    fit_along(DAYS, 0)  # compiling would add to the first job's time and memory
    flags = ["--along", "time", "--degree", 1, "--periods", YEAR, "--workers", 2, "--worker-memory", "1GB"]
    for gigabytes in (options.gigabytes / 10, options.gigabytes):
        side = round((gigabytes * 1e9 / (4 * STEPS)) ** 0.5)
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            store_cube(Path(folder, "cube.zarr"), side, compressors=None)
            print(f"{gigabytes:g} GB, {(STEPS, side, side)}, one step to a chunk", flush=True)
            before = sum(os.times()[2:4])
            result = watched(["clean", Path(folder, "cube.zarr"), Path(folder, "flags.zarr"), *flags])
            print(f"  {sum(os.times()[2:4]) - before:.0f} s of CPU")
            print(f"  {result['outlier_fraction']:.2%} of the values are outliers, and 2% were spiked")


CASES = {
    case.__name__: case
    for case in (trend, stacks, alarms, short, p_values, groups, clean_groups, clean_cube, large)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the rows of the clean_ cases")
    parser.add_argument("--gigabytes", type=float, default=10)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    warnings.filterwarnings("ignore", module="nrt")
    for name in options.cases or CASES:
        CASES[name](np.random.default_rng(0), options)


if __name__ == "__main__":
    main()
