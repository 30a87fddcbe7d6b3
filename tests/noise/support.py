"""Skewed data with known faults, and a reader for outputs."""

import numpy as np
import pandas as pd
import xarray as xr


def shop(n=4000, seed=0):
    """Log-normal areas and prices, a rating, and a cost that is mostly zero."""
    rng = np.random.default_rng(seed)
    area = rng.lognormal(4, 0.5, n)
    return pd.DataFrame(
        {
            "area": area,
            "depth": rng.normal(60, 1.5, n),
            "stars": rng.integers(1, 6, n),
            "repairs": np.where(rng.random(n) < 0.8, 0, rng.lognormal(3, 0.7, n)),
            "price": 30 * area * rng.lognormal(0, 0.08, n),
        }
    )


def spoilt(n=4000, seed=0):
    """The table, and for each planted fault its row and column."""
    table = shop(n, seed)
    table.loc[10, "depth"] = -999
    table.loc[n // 2, "area"] *= 1000
    table.loc[n - 1, "price"] *= 10
    table.loc[77, "stars"] = 999
    return table, {10: "depth", n // 2: "area", n - 1: "price", 77: "stars"}


def read_flags(out):
    """The flags and reasons of either format, as a frame."""
    if out.suffix == ".parquet":
        return pd.read_parquet(out).loc[:, "outlier":]
    flags = xr.open_zarr(out)
    meanings = dict(zip(flags.reason.flag_values, flags.reason.flag_meanings.split(), strict=True))
    frame = flags.to_dataframe().reset_index(drop=True)
    return frame.assign(reason=frame.reason.map(meanings).where(frame.reason > 0))
