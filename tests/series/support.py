"""The method for one series in plain NumPy, and data to try it on."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats


def least_squares(X, y, rows=slice(None)):
    return np.linalg.lstsq(X[rows], y[rows])[0]


def least_trimmed_squares(X, y, h):
    """The kept rows, from rounds to a fixed point after every minimal subset."""
    best = (np.inf, None)
    for subset in combinations(range(len(y)), X.shape[1]):
        kept, objective = list(subset), np.inf
        while True:
            losses = (y - X @ least_squares(X, y, kept)) ** 2
            kept, before = np.argsort(losses)[:h], objective
            objective = losses[kept].sum()
            if objective >= before:
                break
        best = min(best, (objective, kept), key=lambda pair: pair[0])
    return np.isin(np.arange(len(y)), best[1])


def robust_fit(X, y):
    """Trimming to half, then taking back the nearest row for as long as Student's t finds it plausible."""
    n, p = X.shape
    kept = least_trimmed_squares(X, y, (n + p + 1) // 2)
    while True:
        coef, freedom = least_squares(X, y, kept), kept.sum() - p
        residuals = y - X @ coef
        leverages = np.einsum("ij,jk,ik->i", X, np.linalg.inv(X[kept].T @ X[kept]), X)
        t = np.where(
            kept, np.inf, abs(residuals) / np.sqrt((residuals[kept] ** 2).sum() / freedom * (1 + leverages))
        )
        doubt = 1 + (0.4 + 0.7 * (p - 1)) * (n - kept.sum() - 1) / freedom**1.5
        if kept.all() or t.min() > stats.t.isf(stats.norm.sf(3), freedom) * doubt:
            return coef
        kept[t.argmin()] = True


def yearly_design(days):
    angles = 2 * np.pi * days / 365.25
    return np.column_stack([np.ones(len(days)), days, np.cos(angles), np.sin(angles)])


def error_ratio(X, noise, sound, errors):
    """Of the fitted values, over that of least squares on the sound rows. Series are on the last axis."""
    oracle = np.array([least_squares(X, y, rows) for y, rows in zip(noise.T, sound.T, strict=True)])
    return np.sqrt(np.mean((errors @ X.T) ** 2) / np.mean((oracle @ X.T) ** 2))


def spiky_cube(steps=60, shape=(6, 7), seed=0):
    """A trend of 0.1 a day, with gaps, one empty pixel, and spikes. Also gives where those are."""
    rng = np.random.default_rng(seed)
    values = 10 + 0.1 * np.arange(steps)[:, None, None] + rng.normal(size=(steps, *shape))
    spikes = rng.random(values.shape) < 0.08
    values += 40 * spikes
    values[rng.random(values.shape) < 0.1] = values[:, 0, 0] = np.nan
    coords = {"time": xr.date_range("2020-01-01", periods=steps), "y": np.arange(shape[0]) * 2.0}
    cube = xr.DataArray(values, coords, ("time", "y", "x"), name="sst", attrs={"units": "K"})
    return cube, spikes & np.isfinite(values)


def fleet(devices=40, rows=3000, seed=0):
    """Shuffled readings whose slope is the device's number, with noise to match. Also the faults."""
    rng = np.random.default_rng(seed)
    device, load = rng.integers(devices, size=rows), rng.normal(size=rows)
    faults = rng.random(rows) < 0.08
    heat = device * load + (1 + device / 20) * (rng.normal(size=rows) + 30 * faults)
    heat[rng.random(rows) < 0.02] = np.nan
    return pd.DataFrame({"device": device, "load": load, "heat": heat}), faults & np.isfinite(heat)
