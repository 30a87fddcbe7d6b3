import re
import runpy
from pathlib import Path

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
