"""The figures for alpha="auto" in docs/auto.md: python benchmarks/auto.py [PART ...] [--sets N].

The parts are regression, means, covariance and scale. With Rscript and robustbase, lmrob stands beside ours.
Every true coefficient and location is 0, which costs an equivariant estimator nothing.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from scipy import stats

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, datasets

Rng = np.random.Generator
Spoil = Callable[[Rng, np.ndarray, np.ndarray], np.ndarray]
"""Changes standard normal features and noise in place, and gives the mask of the sound rows."""


def wide(share: float, sigma: float, rng: Rng, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    bad = rng.permutation(len(y)) < share * len(y)
    y[bad] *= sigma
    return ~bad


def shifted(share: float, shift: float, rng: Rng, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    bad = rng.permutation(len(y)) < share * len(y)
    y[bad] += shift
    return ~bad


def cluster(rng: Rng, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    bad = rng.permutation(len(y)) < 0.3 * len(y)
    X[bad], y[bad] = 0.1 * X[bad] + 10 * np.eye(X.shape[1])[0], 50 + 0.1 * y[bad]
    return ~bad


def student(rng: Rng, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    y /= np.sqrt(rng.chisquare(3, len(y)) / 3)
    return np.ones(len(y), dtype=bool)


def log_normal(rng: Rng, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    y *= rng.lognormal(size=len(y))
    return np.ones(len(y), dtype=bool)


NOISES: dict[str, Spoil] = {
    "clean": partial(wide, 0, 1),
    "20% at 10 sigma": partial(wide, 0.2, 10),
    "60% at 10 sigma": partial(wide, 0.6, 10),
    "10% shifted by 8 sigma": partial(shifted, 0.1, 8),
    "30% shifted by 8 sigma": partial(shifted, 0.3, 8),
    "45% shifted by 20 sigma": partial(shifted, 0.45, 20),
    "30% in a cluster at x1 = 10, 50 sigma off": cluster,
    "Student's t, 3 degrees": student,
    "sigma log-normal": log_normal,
}


def information_bound(share: float, sigma: float) -> float:
    """The least error over the oracle's, by Cramér and Rao, if a `share` of unknown rows have this sigma."""
    r, step = np.linspace(-8 * sigma, 8 * sigma, 400_001, retstep=True)
    sound, noisy = (1 - share) * stats.norm.pdf(r), share * stats.norm.pdf(r, scale=sigma)
    information = np.sum((r * (sound + noisy / sigma**2)) ** 2 / (sound + noisy)) * step
    return float(np.sqrt((1 - share) / information))


def ratio(errors: list[np.ndarray], oracle: list[np.ndarray]) -> str:
    """Of the root mean squares, with its standard error by the delta method."""
    ours, best = (np.square(np.reshape(each, (len(each), -1))).sum(axis=1) for each in (errors, oracle))
    value = np.sqrt(ours.mean() / best.mean())
    spread = np.std(ours / ours.mean() - best / best.mean()) / np.sqrt(len(ours))
    return f"{value:.3f} ± {value * spread / 2:.3f}"


def lmrob(tables: list[np.ndarray]) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.array(tables).tofile(path := Path(folder, "tables"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, *map(str, tables[0].shape)]
        return [np.array(line.split(), float) for line in subprocess.check_output(command).splitlines()]


def regression(options: argparse.Namespace) -> None:
    rows, columns = options.shape
    print(f"{rows} x {columns}, {options.sets} data sets: error over that of least squares on the sound rows")
    for name, spoil in NOISES.items():
        if options.noise not in name:
            continue
        tables, oracle, auto, default, covered = [], [], [], [], []
        for rng in map(np.random.default_rng, range(options.sets)):
            X, y = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
            sound = spoil(rng, X, y)
            tables.append(np.column_stack([X, y]))
            oracle.append(np.linalg.lstsq(np.column_stack([np.ones(rows), X])[sound], y[sound])[0])
            model = TrimmedRegression("auto").fit(X, y)
            auto.append(np.append(model.intercept_, model.coef_))
            covered.append(np.abs(auto[-1]) < 1.96 * np.append(model.intercept_stderr_, model.stderr_))
            if len(default) < options.default_sets:
                model = TrimmedRegression().fit(X, y)
                default.append(np.append(model.intercept_, model.coef_))
        line = f"{name}: auto {ratio(auto, oracle)}, covering {np.mean(covered):.1%}"
        line += f"; alpha=0.8 {ratio(default, oracle[: len(default)])}" if default else ""
        print(
            line + (f"; lmrob {ratio(lmrob(tables), oracle)}" if shutil.which("Rscript") else ""), flush=True
        )
    for share in (0.2, 0.6):
        print(f"the bound for {share:.0%} at 10 sigma: {information_bound(share, 10):.3f}")


def _report_means(name: str, samples: list[tuple[np.ndarray, int]]) -> None:
    models = [TrimmedMean("auto").fit(X) for X, _ in samples]
    errors, oracle = [model.location_ for model in models], [X[:sound].mean(axis=0) for X, sound in samples]
    covered = np.mean([np.abs(model.location_) < 1.96 * model.stderr_ for model in models])
    print(f"{name}: {ratio(errors, oracle)}, covering {covered:.1%}", flush=True)


def means(options: argparse.Namespace) -> None:
    for setting in (1, 2, 3, 4):
        seeds = range(options.sets * (3 if setting < 3 else 1))
        made = [datasets.make_mean(setting, 1000, random_state=seed) for seed in seeds]
        _report_means(f"setting {setting}, 1,000 rows", [(one.X.compute(), one.n_clean) for one in made])
    sigma = np.where(np.arange(10_000) < 1000, 1, 100)
    rngs = map(np.random.default_rng, range(3 * options.sets))
    _report_means("10% at sigma 1, the rest at 100", [(rng.normal(0, sigma), 1000) for rng in rngs])
    print(f"its bound: {information_bound(0.9, 100):.3f}")


def covariance(options: argparse.Namespace) -> None:
    for share, spread in ((0.18, 1.0), (0.18, 0.1), (0.4, 1.0)):
        found = {0.8: 0, "auto": 0}
        for rng in map(np.random.default_rng, range(10)):
            X, bad = rng.standard_normal((5000, 50)), np.arange(5000) < share * 5000
            X[bad] = spread * X[bad] + 10 * np.eye(50)[0]
            X = X @ rng.standard_normal((50, 50))
            for alpha in found:
                found[alpha] += int(TrimmedCovariance(alpha).fit(X).is_outlier(X)[bad].mean() > 0.95)
        print(f"5,000 x 50, a cluster of {share:.0%} and spread {spread}, 10 sigma off; found of 10: {found}")


def scale(options: argparse.Namespace) -> None:
    data = datasets.make_regression(2_000_000, 20)
    X, y = (da.from_array(one.compute(), chunks=one.chunks, name=False) for one in (data.X, data.y))
    for estimator in (TrimmedRegression, TrimmedMean, TrimmedCovariance):
        for alpha in (0.8, "auto"):
            seconds = []
            for _ in range(3):
                start, model = time.perf_counter(), estimator(alpha, memory="64MB").fit(X, y)
                seconds.append(time.perf_counter() - start)
            print(f"2M x 20, {estimator.__name__}({alpha!r}): {model.n_passes_} passes, {min(seconds):.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (regression, means, covariance, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--sets", type=int, default=100, help="data sets for each figure")
    parser.add_argument("--default-sets", type=int, default=24, help="those also fitted with alpha=0.8")
    parser.add_argument("--shape", type=int, nargs=2, default=(3000, 10), help="of the regressions")
    parser.add_argument("--noise", default="", help="only the regressions whose name has this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for chosen in arguments.parts:
        parts[chosen](arguments)
