"""A series is never joined to another one, nor judged by another's fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean, fit_along
from itrim_dask.errors import InputError, ItrimWarning

ORDER = [2, 0, 3, 1]
IDS = ("x", ["Århus", "b", "c", "d"])
LATITUDES = np.linspace(10.1, 10.8, 8).reshape(2, 4)


def halves(**coords):
    values = 10 * np.arange(8).reshape(2, 4) + np.random.default_rng(0).uniform(size=(60, 2, 4))
    coords = {"time": pd.date_range("2020", periods=60), **coords}
    cube = xr.DataArray(values, coords, ("time", "y", "x"), "v", {"units": "K"})
    return cube[:40], cube[40:]


def joined(folder, old, new, **options):
    old.to_netcdf(folder / "1.nc"), new.to_netcdf(folder / "2.nc")
    return clean(folder / "?.nc", folder / "joined", along="time", **options)


def judged(folder, old, new, **options):
    clean(old, folder / "fits", along="time", overwrite=True, **options)
    return clean(new, folder / "judged", model=folder / "fits")


@pytest.mark.parametrize(
    "coords",
    [
        {"name": IDS},
        {"wmo": ("x", [10_000_001.0, 10_000_002, 10_000_003, 10_000_004])},
        {"lon": ("x", [1.5, 7.25, 3.0, 9.0])},
    ],
)
def test_stations_in_another_order(tmp_path, coords):
    old, new = halves(**coords)
    old, new = (one.assign_coords(x=range(4)) for one in (old, new[..., ORDER]))
    assert joined(tmp_path, old, new).n_outliers == 0
    with pytest.raises(InputError, match=f"'{min(coords)}' differs from the model's"):
        judged(tmp_path, old, new)


def test_an_id_that_is_no_coordinate_counts_too(tmp_path):
    old, new = halves(station_id=("x", [11, 25, 37, 48]))
    assert joined(tmp_path, old.reset_coords(), new[..., ORDER].reset_coords()).n_outliers == 0


def test_a_feature_in_another_order_gets_a_warning():
    cube, _ = halves(name=IDS)
    with pytest.warns(ItrimWarning, match="differs from the data in 'name'"):
        fit_along(cube, "time", features={"f": cube[..., ORDER]})


@pytest.mark.parametrize("apply", [joined, judged])
def test_another_grid_is_refused_unless_its_labels_are_excluded(tmp_path, apply):
    old, new = halves(lat=(("y", "x"), LATITUDES))
    new = new.assign_coords(lat=(("y", "x"), LATITUDES[::-1]))
    with pytest.raises(InputError, match=r"differ.* 'lat'|'lat' differs"):
        apply(tmp_path, old, new)
    assert apply(tmp_path, old, new, exclude="lat").n_outliers == 0


@pytest.mark.parametrize("apply", [joined, judged])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"x": LATITUDES[0]}, {"x": LATITUDES[0] + 1e-13}),
        ({"x": LATITUDES[0]}, {"x": LATITUDES[0].astype("f4")}),
        ({"lat": (("y", "x"), LATITUDES)}, {"lat": (("y", "x"), LATITUDES - 1e-9)}),
        ({"name": IDS}, {"name": ("x", ["A\u030arhus", "b ", "c", "d"])}),
        ({"name": IDS, "height": ("x", [1, 2, 3, 4])}, {"height": ("x", [1, 2, 3, 5])}),
    ],
)
def test_the_same_series_are_recognised(tmp_path, apply, first, second):
    old, new = halves(**first)
    summary = apply(tmp_path, old, new.assign_coords(second))
    assert (summary.n_rows, summary.n_outliers) == (480 if apply is joined else 160, 0)


@pytest.mark.parametrize("apply", [joined, judged])
def test_a_fine_grid_that_is_shifted_by_a_pixel_is_another(tmp_path, apply):
    old, new = halves(x=4e6 + 0.1 * np.arange(4))
    with pytest.raises(InputError, match=r"do not fit together|'x' differs"):
        apply(tmp_path, old, new.assign_coords(x=new.x + 0.1))


def test_other_units_than_the_models_get_a_warning(tmp_path):
    old, new = halves()
    with pytest.warns(ItrimWarning, match="is in degC, but the model was fitted on K"):
        judged(tmp_path, old, new.assign_attrs(units="degC"))
