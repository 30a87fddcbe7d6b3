"""Reasons, gaps and masks in the outputs, on the terminal and in the report."""

import html
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import OutlierScreen, clean, load_model
from itrim_dask._cleaning.outputs import zarr as zarr_writer
from itrim_dask._report.page import write_report
from itrim_dask.errors import InputError, ItrimWarning
from tests.cleaning.support import STREAMING, frame, run

from .support import read_flags, shop, spoilt

# Made by `itrim clean shop.parquet flags.parquet --target price --save regression.json`, and by
# `OutlierScreen().fit(table).save("screen.json")`, from `spoilt(400)`. Never regenerate them.
STORED = Path(__file__).parents[1] / "fixtures/learned"


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(zarr_writer, "MOST_CHUNK_ROWS", 700)


@pytest.fixture(params=["out.zarr", "out.parquet"])
def out(tmp_path, request):
    return tmp_path / request.param


def read_data(out):
    return (
        pd.read_parquet(out) if out.suffix == ".parquet" else xr.open_zarr(out, group="data").to_dataframe()
    )


def test_every_outlier_has_its_cell_and_the_counts_agree(out):
    table, faults = spoilt()
    table.loc[[3, 4], "area"] = np.nan
    summary = clean(table, out, **STREAMING)
    flags = read_flags(out)
    assert flags.reason[list(faults)].to_dict() == faults
    for name in ("reason", "value", "expected"):
        np.testing.assert_array_equal(flags[name].notna(), flags.outlier)
    assert all(line.value == table.at[line.Index, line.reason] for line in flags[flags.outlier].itertuples())
    assert summary.outliers_by_column == flags.reason.value_counts().to_dict()
    assert summary.missing_by_column == {"area": 2}
    assert [one["row"] for one in summary.worst_rows][:3] == flags.score.nlargest(3).index.tolist()


@pytest.mark.parametrize("method", ["mean", "covariance", "regression"])
def test_gaussian_flags_have_reasons_too(out, method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["a", "b", "c"])
    table.c = 0.6 * table.c + 0.8 * table.a
    table.loc[5, "c"] = 12
    target = "c" if method == "regression" else None
    clean(table, out, method=method, target=target, noise="gaussian")
    line = read_flags(out).loc[5]
    assert (line.reason, line.value) == ("c", 12)
    assert line.expected == pytest.approx(0 if method == "mean" else 0.8 * table.a[5], abs=0.1)


def test_a_sensor_that_is_often_off_is_blamed_and_not_the_target(out):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40_000, 3)), columns=["a", "b", "y"])
    table.y += 2 * table.a - table.b
    truth = table.a.copy()
    table.loc[:1999, "a"] += 8
    table.loc[2000:3999, "y"] += 30
    assert clean(table, out, target="y").noise == "gaussian"
    flags = read_flags(out)
    assert (flags.reason[:2000] == "a").mean() > 0.98 and (flags.reason[2000:4000] == "y").mean() > 0.99
    assert (flags.expected - truth)[:2000].abs().median() < 0.5


def test_many_gaps_get_a_warning_and_a_gate(out):
    table, faults = spoilt()
    table.loc[:2999, "repairs"] = np.nan
    table.loc[20] = np.nan
    with pytest.warns(ItrimWarning, match=r"75% of the rows.*'repairs' \(3,000\).*--keep-missing"):
        assert not clean(table, out, max_missing_fraction=0.5).passed
    summary = clean(table, out, keep_missing=True, max_missing_fraction=0.5, overwrite=True)
    flags = read_flags(out)
    assert summary.passed and np.flatnonzero(flags.missing).tolist() == [20]
    assert flags.outlier[list(faults)].all() and summary.missing_by_column["repairs"] == 3000


@pytest.mark.parametrize("noise", ["auto", "gaussian"])
def test_gaps_are_judged_beside_gaussian_flags(tmp_path, noise):
    table = frame()
    table.loc[7, "a"] = 500
    clean(table, tmp_path / "plain.zarr", target="y", noise="gaussian")
    summary = clean(table, tmp_path / "out.zarr", target="y", keep_missing=True, noise=noise)
    flags, plain = read_flags(tmp_path / "out.zarr"), read_flags(tmp_path / "plain.zarr")
    assert (summary.n_missing, flags.reason[7]) == (0, "a")
    assert flags.outlier[np.arange(3, 6000, 20)].all()
    if noise == "gaussian":
        np.testing.assert_array_equal(flags.score[~plain.missing], plain.score[~plain.missing])


def test_a_table_without_a_complete_row(tmp_path):
    (table, faults), out = spoilt(), tmp_path / "out.parquet"
    table = table.assign(odd=table.depth.shift(1)[1::2].abs(), even=shop(seed=1).depth[::2])
    with pytest.raises(InputError, match=r"'odd' \(2,000\).*--keep-missing"):
        clean(table, out)
    summary = clean(table, out, keep_missing=True, save=tmp_path / "model.json")
    assert isinstance(load_model(tmp_path / "model.json"), OutlierScreen) and summary.n_passes == 2
    assert read_flags(out).reason[list(faults)].to_dict() == faults
    write_report(out, tmp_path / "page.html")
    assert "Outlier screen" in (tmp_path / "page.html").read_text()


def test_a_screen_as_the_model_keeps_its_own_cutoff(out):
    table = shop()
    screen = OutlierScreen(contamination=0.03).fit(table)
    clean(table, out, model=screen)
    np.testing.assert_array_equal(read_flags(out).outlier, screen.is_outlier(table))
    assert clean(table, out, model=screen, false_alarm_rate=0.001, overwrite=True).n_outliers < 10
    with pytest.raises(InputError, match="no Gaussian law"):
        clean(table, out, model=screen, noise="gaussian", overwrite=True)


def test_mask_blanks_the_faulty_cells_and_no_others(out):
    table, faults = spoilt()
    table.loc[10, "repairs"], table.loc[30, "depth"] = 1e9, -1
    table = table.assign(note="text")
    summary = clean(table, out, mask=True, na_values=[-1], **STREAMING)
    data = read_data(out)[list(table)].reset_index(drop=True)
    blank = {(int(row), table.columns[at]) for row, at in np.argwhere(data.isna().to_numpy())}
    assert blank >= {*faults.items(), (10, "repairs"), (30, "depth")}
    assert {cell for cell in blank if cell[0] in faults} == {*faults.items(), (10, "repairs")}
    assert len({row for row, _ in blank}) == summary.n_outliers + 1
    pd.testing.assert_frame_equal(data, table.mask(data.isna()), check_dtype=False)


def test_mask_keeps_a_cubes_shape_and_packing(tmp_path):
    rng, dims, out = np.random.default_rng(0), ("time", "station"), tmp_path / "out.zarr"
    cube = xr.Dataset(
        {
            "heat": (dims, rng.normal(20, 1, (100, 30)).round(2)),
            "count": (dims, rng.poisson(20, (100, 30)).astype("u2")),
            "wind": ((*dims, "axis"), rng.normal(size=(100, 30, 2)).astype("f4")),
        },
        coords={"time": pd.date_range("2024", periods=100), "lat": ("station", np.linspace(40, 50, 30))},
    )
    cube.heat[3, 4], cube["count"][50, 0], cube.wind[99, 29, 1] = 300, 60_000, 1e6
    packing = {"heat": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}}
    cube.to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding=packing)
    options = {"sample_dim": "time,station", "false_alarm_rate": 1e-5, **STREAMING}
    clean(tmp_path / "in.zarr", out, mask=True, **options)
    expected = xr.open_zarr(tmp_path / "in.zarr").load().astype(float)
    expected.heat[3, 4] = expected["count"][50, 0] = expected.wind[99, 29, 1] = np.nan
    data = xr.open_zarr(out, group="data")
    xr.testing.assert_allclose(data, expected)
    assert data.heat.encoding["dtype"] == np.int16


def test_the_sources_own_names_are_kept(tmp_path):
    data = xr.Dataset(
        {"level": ("value", np.random.default_rng(0).normal(size=50))}, {"value": np.arange(50)}
    )
    with pytest.warns(ItrimWarning, match="itrim_value"):
        clean(data, tmp_path / "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr")["value"], data["value"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": True, "mask": True}, "Give one"),
        ({"keep_missing": True, "nan_policy": "raise"}, "Give one"),
        ({"noise": "pink"}, "auto, learned, gaussian"),
        ({"max_missing_fraction": 5}, "0.05 is 5%"),
        ({"exclude": "area", "features": "price"}, "--exclude"),
    ],
)
def test_bad_requests_leave_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        clean(shop(50), tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_the_terminal_and_the_report_say_why_and_escape_names(tmp_path):
    table, _ = spoilt()
    table.loc[:39, "repairs"] = np.nan
    table.rename(columns={"stars": "\x1b[2J<b>\nstars"}).to_parquet(tmp_path / "in.parquet")
    words = ["clean", tmp_path / "in.parquet", tmp_path / "out", "--max-missing-fraction", 0.005]
    result = run(*words)
    assert result.status == 3 and "missing fraction 0.01 is over" in result.stderr
    assert "gaps: repairs 40" in result.stdout and r"\x1b[2J<b>\nstars 1" in result.stdout
    write_report(tmp_path / "out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert html.escape(r"\x1b[2J<b>\nstars") in page and "\x1b" not in page + result.stdout
    assert f"{table.area[2000]:,.6g}" in page and f"{table.price[2000]:,.6g}" not in page


def test_stored_laws_give_the_stored_flags(tmp_path):
    table, stored = pd.read_parquet(STORED / "shop.parquet"), read_flags(STORED / "flags.parquet")
    out = shutil.copytree(STORED / "flags.parquet", tmp_path / "flags.parquet")
    write_report(out, tmp_path / "page.html")
    clean(table, out, model=STORED / "regression.json", overwrite=True)
    pd.testing.assert_frame_equal(read_flags(out).drop(columns="check"), stored, atol=0.02)
    lines = load_model(STORED / "screen.json").explain(table).set_index("row")
    assert lines.column[[10, 77, 200, 399]].tolist() == ["depth", "stars", "area", "price"]
