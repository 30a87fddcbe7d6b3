import re
import runpy
from pathlib import Path

import iris_sample_data
import xarray as xr

from itrim_dask import fit_along

EXAMPLES = Path(__file__).parents[2] / "examples"


def numbers_printed_by(name, picture, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    runpy.run_path(EXAMPLES / name)["main"](picture)
    assert picture.stat().st_size > 10_000
    return [float(word) for word in re.findall(r"\d[\d.]*", capsys.readouterr().out.replace(",", ""))]


def test_sea_temperature(tmp_path, monkeypatch, capsys):
    plain, robust, clouds, others = numbers_printed_by(
        "sea_temperature.py", tmp_path / "a.png", monkeypatch, capsys
    )
    assert robust < plain / 10 and clouds > 97 and others < 0.3


def test_aircraft(tmp_path, monkeypatch, capsys):
    *statuses, outliers, flights = numbers_printed_by("aircraft.py", tmp_path / "a.png", monkeypatch, capsys)
    assert sum(statuses) == 4043 and flights == 327_346 and outliers < 0.02 * flights


def test_el_nino_is_not_taken_for_a_run_of_faults():
    sea = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature[:, ::3, ::3]
    robust, plain = (fit_along(sea, "time", degree=1, periods=365.25, alpha=alpha) for alpha in ("auto", 1))
    assert xr.corr(robust.coef.sel(term="time"), plain.coef.sel(term="time")) > 0.85


def test_weather(tmp_path, monkeypatch, capsys):
    flagged, hours, gale, *_ = numbers_printed_by("weather.py", tmp_path / "a.png", monkeypatch, capsys)
    assert hours == 26_115 and flagged < 0.01 * hours and gale > 1000
