"""Each way in which a source tells its time gives the true slope, in new fits and in saved ones."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import itrim_dask.xarray  # noqa: F401
from itrim_dask import clean, fit_along
from itrim_dask.errors import InputError, ItrimWarning

DAYS = np.r_[0:10:0.5, 30:40:0.5]
DATES = pd.Timestamp("2019-12-25") + pd.to_timedelta(DAYS, "D")
SPELLED = DATES.strftime("%Y%m%d").astype(float) + DAYS % 1
TREND = {"along": "step", "degree": 1}


def rising(times=DAYS, **coords):
    values = 2 * times[:, None] + np.random.default_rng(0).uniform(-0.01, 0.01, (len(times), 3))
    return xr.DataArray(values, coords, ("step", "x"), "v")


def slopes(out):
    return xr.open_zarr(out, group="fit").coef.sel(term="time").values


@pytest.mark.parametrize(
    "coords",
    [
        {"XTIME": ("step", DATES)},
        {"time_centered": ("step", DATES), "step": np.zeros(40)},
        {"Times": ("step", DATES.strftime("%Y-%m-%d_%H:%M:%S").to_numpy("S19"))},
        {"valid_time": ("step", DATES), "written": ("step", DATES[::-1]), "start": ("step", DATES[[0] * 40])},
        {"step": ("step", SPELLED, {"units": "day as %Y%m%d.%f"})},
        {"t": ("step", SPELLED, {"units": "day as %Y%m%d.%f", "calendar": "noleap"})},
        {"step": ("step", DAYS, {"units": "hours"})},
    ],
)
def test_time_is_found_and_a_saved_trend_continues(tmp_path, coords):
    cube = rising(**coords)
    assert np.allclose(fit_along(cube, "step", degree=1).coef.sel(term="time"), 2, atol=0.001)
    assert cube.to_dataset().reset_coords().itrim.mask("step", degree=1).v.notnull().all()
    for name, part in (("old", cube[:30]), ("new", cube[30:]), ("one", cube[35] + [0, 1, 0])):
        part.rename("v").to_netcdf(tmp_path / f"{name}.nc")
    clean(tmp_path / "old.nc", tmp_path / "fits", **TREND)
    assert np.allclose(slopes(tmp_path / "fits"), 2, atol=0.001)
    assert clean(tmp_path / "new.nc", tmp_path / "new", model=tmp_path / "fits").n_outliers == 0
    clean(tmp_path / "one.nc", tmp_path / "one", model=tmp_path / "fits", mask=True)
    assert xr.open_zarr(tmp_path / "one", group="data").v.isnull().values.tolist() == [[False, True, False]]


def test_dates_with_a_zone_count_in_days(tmp_path):
    with pytest.warns(ItrimWarning, match="written as text"):
        clean(rising(step=DATES.tz_localize("Asia/Tokyo")), tmp_path / "out", **TREND)
    assert np.allclose(slopes(tmp_path / "out"), 2, atol=0.001)


@pytest.mark.parametrize("place", ["step", "obs/day", "clock/day"])
def test_time_in_another_group(tmp_path, place):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("step", 40), file.createDimension("x", 3)
        time = file.createVariable(place, "f8", ("step",))
        time.units, time[:] = "hours since 2020-01-01", 24 * DAYS
        cube = file.createVariable("obs/deep/v", "f8", ("step", "x"))
        cube[:], cube.coordinates = rising().values, "../../clock/day"
    clean(tmp_path / "a.nc", tmp_path / "out", **TREND, target="obs/deep/v")
    assert np.allclose(slopes(tmp_path / "out"), 2, atol=0.001)
    assert place.rpartition("/")[2] in xr.open_zarr(tmp_path / "out").coords


@pytest.mark.parametrize(
    "coords",
    [
        {"a": ("step", DATES), "b": ("step", DATES[::-1])},
        {"a": ("step", DATES), "step": np.arange(40)},
        {"a": ("step", pd.to_timedelta(DAYS, "D"))},
    ],
)
def test_a_count_of_steps_beside_times_is_told_and_the_user_can_choose(tmp_path, coords):
    with pytest.warns(ItrimWarning, match="count the steps of 'step', although there are times in 'a'"):
        fit_along(rising(**coords), "step", degree=1)
    assert np.allclose(fit_along(rising(**coords), "a", degree=1).coef.sel(term="time"), 2, atol=0.001)
    clean(rising(**coords)[:30], tmp_path / "fits", along="a", degree=1)
    assert clean(rising(**coords)[30:], tmp_path / "out", model=tmp_path / "fits").n_outliers == 0


def test_an_array_that_is_opened_without_its_store_is_told(tmp_path):
    rising(step=DATES).to_zarr(tmp_path / "a.zarr", consolidated=False)
    with pytest.warns(ItrimWarning, match="give its root"):
        clean(tmp_path / "a.zarr" / "v", tmp_path / "out", **TREND)


def test_numbers_that_look_like_dates_are_told():
    with pytest.warns(ItrimWarning, match="look like dates"):
        fit_along(rising(step=SPELLED), "step", degree=1)


@pytest.mark.parametrize(
    ("fill", "attrs"),
    [
        (-999.0, {"_FillValue": -999.0}),
        (1e20, {"missing_value": 1e20, "calendar": "360_day"}),
        (9.969209968386869e36, {}),
        (-1.0, {"_FillValue": -1.0, "units": "hours"}),
    ],
)
def test_a_step_without_a_time_is_missing(tmp_path, fill, attrs):
    times = ("step", np.where(DAYS == 3, fill, DAYS), {"units": "days since 2000-01-01", **attrs})
    rising(step=times).to_zarr(tmp_path / "in", consolidated=False)
    summary = clean(tmp_path / "in", tmp_path / "out", **TREND)
    assert (summary.n_missing, summary.n_outliers) == (3, 0)


@pytest.mark.parametrize(
    ("units", "later", "counts"),
    [
        ("months since 2000-01-01", "months since 2002-07-01", np.arange(10.0)),
        ("months since 2000-01-01", "years since 2001-01-01 00:00", np.arange(18, 28) / 12),
        ("hours", "minutes", np.arange(30, 40) * 60),
    ],
)
def test_other_units_and_epochs_are_converted(tmp_path, units, later, counts):
    steps = np.arange(40.0)
    rising(steps[:30], step=("step", steps[:30], {"units": units})).to_netcdf(tmp_path / "1.nc")
    rising(steps[30:], step=("step", counts, {"units": later})).to_netcdf(tmp_path / "2.nc")
    clean(tmp_path / "1.nc", tmp_path / "fits", **TREND)
    assert clean(tmp_path / "2.nc", tmp_path / "new", model=tmp_path / "fits").n_outliers == 0
    assert clean(tmp_path / "?.nc", tmp_path / "both", **TREND).n_outliers == 0


def test_a_saved_count_is_not_restarted_in_silence(tmp_path):
    cube, model = rising(np.arange(40.0)), {"model": tmp_path / "fits"}
    clean(cube[:30], tmp_path / "fits", **TREND)
    with pytest.raises(InputError, match="continues the count"):
        clean(cube[30:], tmp_path / "a", **model)
    with pytest.warns(ItrimWarning, match="from 0 again"):
        assert clean(cube, tmp_path / "a", **model).n_outliers == 0
    assert clean(cube[30:].assign_coords(step=range(30, 40)), tmp_path / "b", **model).n_outliers == 0


@pytest.mark.parametrize("name", ["t", "valid_time"])
def test_files_of_one_moment_are_stacked_along_their_date(tmp_path, name):
    for at in range(14, 26):
        moment = rising()[at].assign_coords({name: DATES[at], "time": DATES[0]})
        moment.to_netcdf(tmp_path / f"{100 - at}.nc")
    assert clean(tmp_path / "*.nc", tmp_path / "out", along=name, degree=1).n_rows == 36
    assert np.allclose(slopes(tmp_path / "out"), 2, atol=0.001)
