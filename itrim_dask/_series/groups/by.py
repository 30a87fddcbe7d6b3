"""`fit_groups`: a robust fit for each group of rows."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

from ..._dask.cluster import check_workers
from ..._estimators.parameters import memory_bytes
from ..._progress import Listener, listening
from ..._sources.base import CHUNK_BYTES
from ..._sources.opening import index_as_columns, open_dataset
from ..._sources.options import ReadOptions
from ...errors import InputError
from ..cubes.terms import Terms
from ..fitter import Fitter
from ..spilling import temporary_shelf
from .fits import Grouping, fit_source, split_names


def fit_groups(
    source: Any,
    by: str | Sequence[str] | None = None,
    *,
    along: str | None = None,
    degree: int = 0,
    periods: Sequence[float] | float = (),
    target: str | None = None,
    features: str | Sequence[str] | None = None,
    sigma: str | None = None,
    alpha: float | str = "auto",
    false_alarm_rate: float = 0.001,
    memory: str | int = "256MB",
    random_state: Any = 0,
    progress: bool | Listener | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """A robust regression, or robust means, for each group of rows. The source is read once.

    Parameters
    ----------
    source : any source of `clean`: a path or URL, a data frame, a Zarr group or an xarray dataset.
    by : the key column, or several. Rows may come in any order; one with a null key is in no group.
    along : the column of time, with which `by` may be left out. Each feature of each group is then a series,
        or the target is. `p_value` allows for the correlation of neighbouring residuals.
    degree, periods : with `along`, a polynomial and seasons in time, as in `fit_along`. Dates count in days.
    target : the column to predict. Without one, each feature gets a mean.
    features : by default all numeric columns but the target, the keys and `sigma`.
    sigma : the column of each row's known uncertainty, up to a factor for each group.
    alpha : "auto" withstands up to half of a group being bad. A number is the share to keep, and with 1
        the fit is least squares.
    false_alarm_rate : the share of clean, Gaussian rows that `n_outliers` counts.
    memory : about what a task may hold. A group that needs more goes to the streaming engine.
    random_state : seeds the random starts.
    progress : True for a bar, or a callable that receives progress events.
    **reading : how to read the source, as for `clean`: `storage_options`, `spill_dir`, `delimiter`, ...

    Returns
    -------
    pandas.DataFrame, indexed and sorted by the keys
        `status` ("ok", or why not), `n_samples`, `n_outliers`, `scale`, then `intercept` and `coef_<name>`
        or `location_<name>`, `stderr_<name>` and `p_value_<name>`.
    """
    if unknown := reading.keys() - {field.name for field in fields(ReadOptions)}:
        raise TypeError(f"fit_groups() got an unexpected keyword argument {unknown.pop()!r}")
    fitter, budget = Fitter.checked(alpha, false_alarm_rate, random_state), memory_bytes(memory)
    read, names = ReadOptions(**reading), split_names(features) if isinstance(features, str) else features
    grouping = Grouping.checked(by, sigma, names, target, read, along)
    if along is None and Terms.checked(degree, periods, ()).uses_time:
        raise InputError("degree and periods are for series in time. Give along, the column of time.")
    source = index_as_columns(source, [*grouping.by, along])
    check_workers()
    with (
        open_dataset(source, grouping.reading(read)) as dataset,
        listening(progress) as listener,
        temporary_shelf(read, listener) as shelf,
    ):
        rows = grouping.select(dataset, names, target, min(CHUNK_BYTES, budget))
        time = grouping.timing(dataset, rows, degree, periods)
        return fit_source(rows, grouping, fitter, budget, shelf, time=time).fits.frame()
