"""Reproduce the three figures of Yuan and Liang (2020), and print the error ratios.

    python examples/paper_figures.py [FOLDER] [--quick]

Each point is the mean error over the paper's number of repetitions. The oracle knows which rows
have little noise and uses just those. The plain estimator uses all rows.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from itrim_dask import itm, itsm
from itrim_dask.datasets import make_mean, make_regression

ALPHA, ROUNDS = 0.8, 20
SIZES = (100, 300, 1_000, 3_000, 10_000, 30_000)
QUICK_SIZES, QUICK_REPETITIONS = (500, 1_000), 2


@dataclass(frozen=True)
class Experiment:
    title: str
    setting: int | None
    """None for the regression."""
    repetitions: int
    sizes: tuple[int, ...] = SIZES


FIGURES = {
    "paper_univariate": [Experiment("Setting 1, d = 1", 1, 200), Experiment("Setting 2, d = 1", 2, 200)],
    "paper_multivariate": [Experiment("Setting 3, d = 10", 3, 20), Experiment("Setting 4, d = 10", 4, 20)],
    "paper_regression": [Experiment("Regression, d = 100", None, 20, SIZES[1:])],
}


def errors(setting, n, seed):
    """The distances from the truth of the trimmed, the oracle and the plain estimate, on one data set."""
    if setting is None:
        data = make_regression(n, alpha=ALPHA, random_state=seed)
        (X, y), clean = dask.compute(data.X, data.y), slice(data.n_clean)
        trimmed = itsm(X, y, ALPHA, ROUNDS).coef_
        oracle, plain = np.linalg.lstsq(X[clean], y[clean])[0], np.linalg.lstsq(X, y)[0]
    else:
        data = make_mean(setting, n, alpha=ALPHA, random_state=seed)
        X = data.X.compute()
        trimmed = itm(X, ALPHA, ROUNDS).location_
        oracle, plain = X[: data.n_clean].mean(axis=0), X.mean(axis=0)
    return np.linalg.norm(np.array([trimmed, oracle, plain]) - data.truth, axis=1)


def mean_errors(setting, n, repetitions):
    # Seeds differ between sizes, or a small data set would be the start of a larger one.
    seeds = range(n * 1_000, n * 1_000 + repetitions)
    with threadpool_limits(1):  # threads only slow down problems this small
        return np.mean([errors(setting, n, seed) for seed in seeds], axis=0)


def draw(axes, experiment, table):
    sizes, (trimmed, oracle, plain) = experiment.sizes, table.T
    name = "itsm" if experiment.setting is None else "itm"
    axes.loglog(sizes, plain, "s-", color="#c8502d", markersize=4, label="plain, all rows")
    axes.loglog(sizes, trimmed, "o-", color="#2f6690", linewidth=2, label=name)
    axes.loglog(sizes, oracle, "x--", color="#1f2933", linewidth=1, label="oracle, clean rows")
    axes.set(xlabel="rows", ylabel=f"error, mean of {experiment.repetitions} runs")
    axes.set_title(experiment.title, loc="left", fontweight="bold", fontsize=11)
    axes.set_xticks(sizes, [f"{n:,}" for n in sizes])
    axes.set_xticks([], minor=True)
    axes.grid(color="#e6e9ec")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("."), help="where the figures go")
    parser.add_argument("--quick", action="store_true", help="two sizes and two repetitions")
    options = parser.parse_args(arguments)
    options.folder.mkdir(parents=True, exist_ok=True)

    print(f"{'':20}{'rows':>8}{'error':>10}{'/ oracle':>10}{'plain / oracle':>16}")
    for name, experiments in FIGURES.items():
        figure = Figure(figsize=(4.6 * len(experiments), 3.3), layout="constrained")
        for axes, experiment in zip(
            figure.subplots(1, len(experiments), squeeze=False)[0], experiments, strict=True
        ):
            if options.quick:
                experiment = Experiment(experiment.title, experiment.setting, QUICK_REPETITIONS, QUICK_SIZES)
            table = np.array(
                [mean_errors(experiment.setting, n, experiment.repetitions) for n in experiment.sizes]
            )
            for n, (trimmed, oracle, plain) in zip(experiment.sizes, table, strict=True):
                print(
                    f"{experiment.title:20}{n:8,}{trimmed:10.4f}",
                    f"{trimmed / oracle:9.2f}{plain / oracle:16,.1f}",
                )
            draw(axes, experiment, table)
        figure.savefig(options.folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
