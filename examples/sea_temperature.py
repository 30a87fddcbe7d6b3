"""Map the trend of the equatorial sea's temperature, and despike it, with a robust fit for each pixel.

    pip install ".[netcdf]" iris-sample-data
    python examples/sea_temperature.py [picture.png]

The data is the Met Office's OSTIA analysis: monthly means from April 2006 to September 2010, from the
package iris-sample-data. British Crown copyright, under the Open Government Licence. It is a finished
product without spikes, so this adds some, as clouds would to a satellite's view.
"""

import sys
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import itrim_dask.xarray  # noqa: F401 (registers the accessor)

YEAR = 365.25
TERMS = {"degree": 1, "periods": [YEAR, YEAR / 2]}
CLOUD_SHARE, CLOUD_KELVIN = 0.1, (5, 15)
PLACE = {"latitude": 0, "longitude": 335}


def trend(cube, **options):
    """In kelvin a year."""
    return cube.itrim.fit("time", **TERMS, **options).coef.sel(term="time") * YEAR


def draw(file, trends, clouded, despiked):
    figure = Figure(figsize=(10, 6), dpi=110, layout="constrained")
    *maps, series = figure.subplots(4, 1, height_ratios=(1, 1, 1, 2))
    for axes, (title, values) in zip(maps, trends.items(), strict=True):
        mesh = axes.pcolormesh(values.longitude, values.latitude, values, cmap="RdBu_r", vmin=-0.6, vmax=0.6)
        axes.set(facecolor="0.6", yticks=[-4, 0, 4], ylabel="°N")
        axes.set_title(title, loc="left", fontsize=10)
        axes.tick_params(labelbottom=axes is maps[-1])
    maps[-1].set_xlabel("°E")
    figure.colorbar(mesh, ax=maps, label="K a year", extend="both", pad=0.01)

    own, kept = (cube.sel(PLACE, method="nearest") for cube in (clouded, despiked))
    series.plot(own.time, own.itrim.fit("time", **TERMS).fitted, color="0.5", label="fit")
    series.plot(own.time, kept, ".", color="#1f5fa8", label="kept")
    series.plot(own.time, own.where(kept.isnull()), "x", color="#c8452c", label="masked")
    series.set_title("One pixel, in the Atlantic", loc="left", fontsize=10)
    series.set_ylabel("K")
    series.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(file)


def main(file="sea_temperature.png"):
    sea = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature
    rng = np.random.default_rng(0)
    clouds = (rng.random(sea.shape) < CLOUD_SHARE) & sea.notnull()
    clouded = sea - clouds * rng.uniform(*CLOUD_KELVIN, sea.shape)

    despiked = clouded.itrim.mask("time", **TERMS)
    trends = {
        "Least squares, as published": trend(sea, alpha=1),
        "Least squares, with clouds": trend(clouded, alpha=1),
        "Robust, with clouds": trend(clouded),
    }
    truth, masked = next(iter(trends.values())), despiked.isnull() & sea.notnull()
    for title, values in list(trends.items())[1:]:
        print(f"{title}: the trend is off by {float(abs(values - truth).median()):.3f} K a year (median)")
    print(f"Masked: {float(masked.where(clouds).mean()):.1%} of the clouds", end=", ")
    print(f"{float(masked.where(sea.notnull() & ~clouds).mean()):.2%} of the other values")
    draw(file, trends, clouded, despiked)


if __name__ == "__main__":
    main(*sys.argv[1:2])
