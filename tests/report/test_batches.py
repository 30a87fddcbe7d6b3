"""The page about a growing output."""

import base64
import shutil

import numpy as np
import pytest

from itrim_dask import clean
from itrim_dask._report import charts
from itrim_dask._stores.history import HISTORY, Entry, Figures, History, open_history

from ..cleaning.conftest import no_flushing  # noqa: F401
from ..nightly.support import Lake, day, quiet_zarr, sea


def drawn(page):
    urls = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    return [base64.b64decode(url.partition(",")[2]).decode() for url in urls]


def test_a_lake_is_told_by_its_batches_from_the_history_alone(tmp_path, report, monkeypatch):
    lake = Lake(tmp_path, days=10, features="load")
    lake.put(10, day(10).assign(load=50.0))
    lake.clean()
    published = lake.read()
    for folder in [lake.path, *lake.out.glob("day=*"), lake.out / "_held"]:
        shutil.rmtree(folder)
    given, draw = [], charts.batches_chart
    monkeypatch.setattr(charts, "batches_chart", lambda *all: given.append(all) or draw(*all))
    page = report(lake.out)

    _, along, rows, rates, gaps = given[0]
    assert along.names == [f"day={n}" for n in range(11)] and np.flatnonzero(along.held).tolist() == [10]
    assert (rows == 120).all() and not gaps.any()
    np.testing.assert_allclose(rates[:10], published.groupby("day").outlier.mean())
    assert "1 of 11 batches is held" in page.text and "day=10" in drawn(page)[0]
    ((name, n_rows, why),) = page.tables["held"]
    assert (name, n_rows) == ("day=10", "120") and "'load' is stuck at 50" in why
    for table, flag in (("outliers-by-column", "reason"), ("outliers-by-check", "check")):
        assert {line[0]: int(line[2]) for line in page.tables[table]} == dict(published[flag].value_counts())
    assert len(drawn(page)) == 3


@quiet_zarr
def test_a_cube_names_its_batches_by_date(tmp_path, report):
    cube, source, out = sea(41), tmp_path / "sea.zarr", tmp_path / "out.zarr"
    cube["sst"][40] += 50
    cube.isel(time=slice(40)).to_zarr(source)
    options = {"along": "time", "mask": True, "incremental": True, "max_outlier_fraction": 0.1}
    clean(source, out, **options)
    assert "None of" in report(out).text and "held" not in report(out).tables
    cube.isel(time=[40]).to_zarr(source, append_dim="time")
    clean(source, out, **options)
    page = report(out)
    assert "2024-02-10" in page.tables["held"][0][0] and "2024-02-10" in drawn(page)[0]


@pytest.mark.parametrize("count", [1, 1000])
def test_any_number_of_batches_with_any_names_and_values(tmp_path, report, count):
    name = "<script>&$x$ 雨\x07"
    lake = Lake(tmp_path, days=1, features="load")
    lake.clean()
    history = History(open_history(lake.out).options, "-")
    for n in range(count):
        entry = Entry(f"{name}{n}", n, "", 0, {})
        if n % 100:
            entry.counts = {"n_rows": 9, "n_missing": 9 * (n == 7), "n_outliers": 0}
            entry.figures = {name: Figures(0.0, -1e308, n, 1e308, 1.0), "void": Figures(1.0)}
        else:  # as for a file that cannot be read
            entry.failures = [{"check": "schema", "column": None, "message": name}]
        history.add(entry)
    (lake.out / HISTORY).write_bytes(history.to_bytes())
    page = report(lake.out)
    assert [line[0] for line in page.tables["held"]] == [f"{name[:-1]}\\x07{n}" for n in range(0, count, 100)]
    assert "script" not in dict(page.tags) and not any("<script" in svg for svg in drawn(page))
    assert sum(map(len, drawn(page))) < 1e6
