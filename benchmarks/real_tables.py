"""False alarms and faults found on public tables, beside two column rules, IsolationForest and ECOD.

    python benchmarks/real_tables.py [PART ...] [--each] [--seeds N] [--only NAME ...]

It needs the extras `test` and `bench`, and takes about a quarter of an hour. All flags are the defaults, but
that `clean` without a target gets --keep-missing: some tables have no complete row.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from data import Data
from public_tables import (
    HELD_OUT,
    MIXTURES,
    TABLES,
    in_one_column,
    load,
    out_of_place,
    scattered,
    shifted,
    tenfold,
    varied,
)

from itrim_dask import OutlierScreen, clean

RATE = 0.001
FAULTS = [scattered, scattered, scattered, in_one_column, out_of_place]

# Each contender gives the flagged rows, as a mapping to the column that it blames, or to None.


def cleaned(table, **options):
    with tempfile.TemporaryDirectory() as folder:
        clean(table.add_prefix("_"), Path(folder, "out.parquet"), **options)
        reasons = pd.read_parquet(Path(folder, "out.parquet"), columns=["reason"])["reason"]
    return reasons.dropna().str[1:].to_dict()


def screen(table):
    return OutlierScreen().fit(table).explain(table).set_index("row")["column"].to_dict()


def _beyond(excess):
    excess = excess.fillna(0)
    return excess.idxmax(axis=1)[excess.max(axis=1) > 0].to_dict()


def four_deviations(table):
    return _beyond((table - table.mean()).abs() / table.std() - 4)


def three_ranges(table):
    low, high = table.quantile(0.25), table.quantile(0.75)
    return _beyond(np.maximum(low - table, table - high) / (high - low).where(high > low) - 3)


def _filled(table):
    return table.fillna(table.median()).fillna(0).to_numpy()


def isolation_forest(table):
    from sklearn.ensemble import IsolationForest

    return dict.fromkeys(np.flatnonzero(IsolationForest(random_state=0).fit_predict(_filled(table)) < 0))


def ecod(table):
    from pyod.models.ecod import ECOD

    return dict.fromkeys(np.flatnonzero(ECOD().fit(_filled(table)).labels_))


CONTENDERS = {
    "clean": partial(cleaned, keep_missing=True),
    "OutlierScreen": screen,
    "4 deviations": four_deviations,
    "3 interquartile ranges": three_ranges,
    "IsolationForest": isolation_forest,
    "ECOD": ecod,
}


def measure(flag, table, faults, seeds):
    """Percentages: of the rows flagged as they are, of each kind of fault found, and of right reasons."""
    hits = defaultdict(list)
    for seed, (at, plant) in product(range(seeds), enumerate(faults)):
        spoilt, kinds = plant(table, np.random.default_rng([seed, at, *table.shape]))
        flags = flag(spoilt) if kinds else {}
        for kind, planted in kinds.items():
            hits[kind] += [row in flags for row in planted]
            if kind in ("gross", "tenfold"):
                hits["right reason"] += [flags[row] == planted[row] for row in planted if flags.get(row)]
    shares = {kind: 100 * np.mean(found) for kind, found in hits.items() if found}
    return {"flagged": 100 * len(flag(table)) / len(table), **shares}


def show(results, each):
    """`results` maps a contender to its measurements by table."""
    lines = {}
    for contender, by_table in results.items():
        frame = pd.DataFrame(by_table).T
        if each:
            print(f"\n{contender}\n{frame.round(2).to_string()}")
        flagged = frame.pop("flagged")
        lines[contender] = {"flagged: median": flagged.median(), "worst": flagged.max(), **frame.mean()}
    print(pd.DataFrame(lines).T.round(2).to_string(na_rep=""))


def tables(options, names=TABLES):
    data = {name: load(name) for name in names}
    results = {
        contender: {name: measure(flag, table, FAULTS, options.seeds) for name, table in data.items()}
        for contender, flag in CONTENDERS.items()
        if contender in (options.only or CONTENDERS)
    }
    show(results, options.each)


def regression_tables():
    for name, (target, features) in ((name, model) for name, model in TABLES.items() if model):
        yield name, load(name)[[*features, target]].dropna().reset_index(drop=True), target


def regressions(options):
    results = {"auto": {}, "gaussian": {}}
    for name, table, target in regression_tables():
        faults = [partial(scattered, columns=[target], gross_share=0)]
        for noise, by_table in results.items():
            flag = partial(cleaned, target=f"_{target}", noise=noise)
            by_table[name] = measure(flag, table, faults, options.seeds)
    show(results, options.each)


def gated(table, bad, **options):
    """Percentages: of the `bad` rows and of the others that are flagged, and 100 if a gate of 2% fails."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.parquet")
        passed = clean(table.add_prefix("_"), out, max_outlier_fraction=0.02, **options).passed
        flags = 100 * pd.read_parquet(out, columns=["outlier"])["outlier"].to_numpy()
    return {"found": flags[bad].mean(), "others": flags[~bad].mean(), "gate fails": 100 * (not passed)}


def bulk_targets(options):
    lines = []
    for (name, table, target), spoil, share, seed in product(
        regression_tables(), (tenfold, shifted), (0.03, 0.08, 0.15, 0.2), range(options.seeds)
    ):
        spoilt, bad = spoil(table, target, share, np.random.default_rng([seed, len(table)]))
        figures = gated(spoilt, bad, target=f"_{target}")
        lines.append({"table": name, "fault": spoil.__name__, "share": share, **figures})
    frame = pd.DataFrame(lines).set_index(["table", "fault", "share"])
    print(
        frame.groupby(["table", "fault", "share"] if options.each else ["fault", "share"])
        .mean()
        .round(2)
        .to_string()
    )
    print(f"all\n{frame.mean().round(2).to_string()}\nothers, at worst {frame['others'].max():.2f}")


def bulk_columns(options):
    """A tenfold error in 8% of one column, for two columns of each table and seed."""
    for title, names in (("tuned on", TABLES), ("held out", HELD_OUT)):
        by_table = {}
        for name in names:
            table, rng = load(name), np.random.default_rng(0)
            columns = rng.permutation(varied(table))[: 2 * options.seeds].tolist()
            figures = [gated(*tenfold(table, column, 0.08, rng), keep_missing=True) for column in columns]
            by_table[name] = pd.DataFrame(figures).mean()
        frame = pd.DataFrame(by_table).T
        print(f"{title}\n{(frame if options.each else frame.mean()).round(2).to_string()}")


def mixtures(options):
    """The percentage of untouched rows that is flagged."""
    for name, columns in MIXTURES.items():
        table = load(name)[columns].dropna().reset_index(drop=True)
        print(f"{name:<28}{100 * len(cleaned(table)) / len(table):5.2f}")


def simulated(options):
    """The share of clean rows that is flagged, over the rate asked for."""
    rng = np.random.default_rng(0)
    laws = {"Gaussian": rng.normal, "log-normal": rng.lognormal}
    laws |= {f"t, {df} degrees": partial(rng.standard_t, df) for df in (3, 5, 10)}
    ratios = {}
    for n in (1000, 5000, 100_000):
        for law, draw in laws.items():
            draws = [pd.DataFrame(draw(size=(n, 5)), columns=[*"abcde"]) for _ in range(max(1, 20_000 // n))]
            ratios.setdefault(law, {})[n] = np.mean([len(cleaned(table)) for table in draws]) / n / RATE
    print(pd.DataFrame(ratios).T.round(2).to_string())


def _timed(*words):
    """Seconds and peak MB of the command."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(
        [sys.executable, "-m", "itrim_dask", *map(str, words)], stdout=subprocess.DEVNULL
    ) as job:
        process = psutil.Process(job.pid)
        while job.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    assert job.returncode == 0
    return time.perf_counter() - start, peak / 1e6


def cost(options):
    with tempfile.TemporaryDirectory() as folder:
        for n in (2_000_000, 8_000_000):
            source = Data("regression", n, 20).write(options.folder)
            words = ["clean", source, Path(folder, "out.zarr"), "--target", "y", "--overwrite", "--noise"]
            for noise in ("gaussian", "auto", "learned"):
                seconds, peak = min(_timed(*words, noise) for _ in range(2))
                print(f"{n:>10,} x 20  {noise:<9}{seconds:6.2f} s{peak:6.0f} MB", flush=True)


PARTS = {
    "tables": tables,
    "held-out": partial(tables, names=HELD_OUT),
    "regressions": regressions,
    "bulk-targets": bulk_targets,
    "bulk-columns": bulk_columns,
    "mixtures": mixtures,
    "simulated": simulated,
    "cost": cost,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--each", action="store_true", help="also print each table's figures")
    parser.add_argument("--seeds", type=int, default=2, help="how often each kind of fault is planted")
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, help="the contenders to run")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or PARTS:
        print(f"\n== {part}", flush=True)
        PARTS[part](arguments)
