"""The statistical figures of docs/estimators.md: python benchmarks/accuracy.py (a few minutes)."""

import numpy as np

from itrim_dask import TrimmedMean, TrimmedRegression, datasets

rng = np.random.default_rng(0)


def mean_false_alarms() -> None:
    Z = rng.standard_normal((400_000, 10))
    shapes = {
        "equal spreads": Z,
        "spreads from 1 to 3": Z * np.linspace(1, 3, 10),
        "all correlations 0.5": Z + rng.standard_normal((len(Z), 1)),
        "one column 3 times as wide": Z * np.append(3, np.ones(9)),
        "100 columns, all correlations 0.2": rng.standard_normal((len(Z), 100)) + Z[:, :1] / 2,
    }
    for name, X in shapes.items():
        print(f"mean, {name}: {TrimmedMean().fit(X).is_outlier(X).mean():.4f} flagged at rate 0.001")


def papers_noise() -> None:
    data = datasets.make_regression(1_000_000, 20)
    model = TrimmedRegression().fit(data.X, data.y)
    flagged = model.is_outlier(data.X, data.y)[: data.n_clean].mean().compute()
    print(f"paper's noise: scale {model.scale_:.3f}, {flagged:.5f} of the clean rows flagged")


def leverage_cluster(d: int, n: int = 1_000_000) -> None:
    X, beta, bad = rng.standard_normal((n, d)), rng.standard_normal(d) / d**0.5, rng.random(n) < 0.15
    X[bad] = 0.1 * X[bad] + 10 * np.eye(d)[0]
    y = X @ beta + np.where(bad, 50 + 0.1 * rng.standard_normal(n), rng.standard_normal(n))
    clean = X[~bad]
    oracle = np.linalg.solve(clean.T @ clean, clean.T @ y[~bad])
    ratio = np.linalg.norm(TrimmedRegression().fit(X, y).coef_ - beta) / np.linalg.norm(oracle - beta)
    print(f"bad-leverage cluster, {d} columns: {ratio:.2f} times the error of least squares on clean rows")


def coverage(n: int, d: int, fits: int) -> None:
    covered = []
    for _ in range(fits):
        model = TrimmedRegression().fit(rng.standard_normal((n, d)), rng.standard_normal(n))
        covered.append(np.mean(np.abs(model.coef_) <= 1.96 * model.stderr_))
    print(f"clean {n} x {d}: {np.mean(covered):.1%} of {d * fits} intervals of 1.96 standard errors cover")


if __name__ == "__main__":
    mean_false_alarms()
    papers_noise()
    leverage_cluster(20)
    leverage_cluster(100)
    coverage(30, 3, 2400)
    coverage(100, 5, 400)
    coverage(20_000, 20, 200)
