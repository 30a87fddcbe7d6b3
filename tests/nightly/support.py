"""Lakes and stores that grow by a day at a time, and what a reader finds in their outputs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean

ROWS = 120
quiet_zarr = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def day(number, rows=ROWS, version=0):
    """A day's readings. `id` runs on from day to day, and row 5 has a heat that is 40 deviations off."""
    rng = np.random.default_rng([number, version])
    load = rng.normal(50, 5, rows)
    heat = 2 * load + rng.normal(size=rows) + 40 * (np.arange(rows) == 5)
    ids = 100_000 * number + 1000 * version + np.arange(rows)
    return pd.DataFrame({"id": ids, "site": np.resize(["north", "south"], rows), "load": load, "heat": heat})


class Lake:
    """A Hive folder with a partition for each day, and the output that it is cleaned into."""

    def __init__(self, folder, days=0, out="out.parquet", **options):
        self.path, self.out = Path(folder, "lake"), Path(folder, out)
        self.options = {"target": "heat", "max_outlier_fraction": 0.1, **options}
        self.path.mkdir(parents=True, exist_ok=True)
        for number in range(days):
            self.put(number)

    def file(self, number):
        (self.path / f"day={number}").mkdir(exist_ok=True)
        return self.path / f"day={number}/rows.parquet"

    def put(self, number, rows=None):
        (day(number) if rows is None else rows).to_parquet(self.file(number))

    def clean(self, **options):
        return clean(self.path, self.out, incremental=True, **{**self.options, **options})

    def read(self):
        if self.out.suffix == ".zarr":
            return xr.open_zarr(self.out, group="data").to_pandas().reset_index(drop=True)
        return pd.read_parquet(self.out).astype({"day": int}).sort_values("id", ignore_index=True)


def verdicts(summary):
    """The check and the column of each batch's first failure, or None if it passed."""
    first = {one["name"]: None if one["passed"] else one["failures"][0] for one in summary.batches}
    return {name: one and (one["check"], one["column"]) for name, one in first.items()}


def history(out):
    return json.loads(Path(out, "_itrim/history.json").read_text())


def sea(steps, seed=0):
    """A cube with a trend and white noise, and a spike of 30 deviations in every 13th step."""
    rng = np.random.default_rng(seed)
    values = 15 + 0.01 * np.arange(steps)[:, None, None] + rng.normal(0, 0.5, (steps, 4, 5))
    values[3::13, 1, 2] += 15
    coords = {"time": pd.date_range("2024-01-01", periods=steps), "y": np.arange(4.0), "x": np.arange(5.0)}
    return xr.Dataset({"sst": (("time", "y", "x"), values.astype("f4"), {"units": "degC"})}, coords)
