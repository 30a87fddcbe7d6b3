import base64
import shutil
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from itrim_dask import clean
from itrim_dask._report.page import write_report
from itrim_dask.errors import InputError, ItrimWarning

quick = pytest.mark.usefixtures("no_drawing")


@quick
@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
@pytest.mark.parametrize("drop", [False, True])
def test_the_numbers_are_numpys(readings, flags, report, tmp_path, name, drop):
    (frame, source), model = readings, flags[1]
    cutoff = clean(source, tmp_path / name, model=model, drop=drop).cutoff
    page = report(tmp_path / name)
    scores = np.abs(frame.y - model.intercept_ - frame[["a", "b"]] @ model.coef_).to_numpy() / model.scale_
    n_outliers, worst = np.sum(scores > cutoff), np.argsort(-scores)[:12]

    counts = [page.by_id[f"n-{count}"] for count in ("rows", "missing", "outliers", "clean")]
    assert counts == ["6,000", "120", str(n_outliers), f"{5_880 - n_outliers:,}"]
    assert f"{100 * n_outliers / 5_880:.3g}% of valid rows" in page.text
    np.testing.assert_array_equal(page.numbers("worst", 0), worst)
    np.testing.assert_allclose(page.numbers("worst", 1), scores[worst], atol=0.005)
    assert page.tables["bursts"] == [["4,000 to 4,199", "200", "100%"]]
    assert dict(page.tables["scores"])["Cutoff"] == "3.29"
    np.testing.assert_allclose(page.numbers("estimates", 1), [model.intercept_, *model.coef_], rtol=1e-4)
    errors = [model.intercept_stderr_, *model.stderr_]
    np.testing.assert_allclose(page.numbers("estimates", 2), errors, rtol=0.05)
    interval = [float(end) for end in page.tables["estimates"][1][3].split(" to ")]
    np.testing.assert_allclose(interval, model.coef_[0] + np.array([-1.96, 1.96]) * errors[1], rtol=1e-4)
    assert dict(page.tables["fit"])["Rows kept"] == "4,704"


def test_the_page_stands_alone_and_leaves_matplotlib_as_it_was(flags, report):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        page = report(flags[0])
        assert matplotlib.rcParams["font.size"] == 40
    links = [value for _, given in page.tags for key, value in given.items() if key in ("src", "srcset")]
    assert len(links) >= 3
    assert "script" not in dict(page.tags)
    assert [given["href"] for _, given in page.tags if "href" in given] == ["data:,"]
    assert "url(" not in page.text and "@import" not in page.text
    drawn = []
    for link in links:
        kind, _, content = link.partition(",")
        assert kind == "data:image/svg+xml;base64"
        drawn += ElementTree.fromstring(base64.b64decode(content)).itertext()
    assert {"cutoff 3.29", ">100", "missing", "100%"} <= set(drawn)


@quick
def test_names_paths_and_levels_stay_text(report, tmp_path):
    script, formula, level = "<script>alert(1)</script>", r"$\frac{$ {{ 7 * 7 }} &amp; 温度", '"><u>'
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({script: rng.random(90), formula: rng.random(90), "<q>": ["<s>", level, "<s>"] * 30})
    source, out = tmp_path / "<b>&.parquet", tmp_path / "<i>'.zarr"
    model = clean(frame, tmp_path / "first.zarr", target=formula, features=[script, "<q>"]).model
    frame.loc[:2, "<q>"] = "<em>"
    frame.to_parquet(source)
    with pytest.warns(ItrimWarning, match="<em>"):
        clean(source, out, model=model)
    page = report(out)
    assert not {"script", "b", "i", "u", "s", "q", "em"} & set(dict(page.tags))
    assert [row[0] for row in page.tables["estimates"]] == ["(intercept)", script, f"<q>={level}"]
    assert page.by_id["output"] == str(out)
    for text in (f"regression of {formula}", str(source), "<em> (3 rows)", "<q> are compared with <s>"):
        assert text in page.text


@quick
def test_more_unseen_levels_than_are_listed_get_no_false_count(readings, report, tmp_path):
    frame = readings[0][2000:2900].assign(device=["a", "b"] * 450)
    model = clean(frame, tmp_path / "first.zarr", target="y", features=["a", "device"]).model
    frame.loc[:2299, "device"] = [f"new{at}" for at in range(300)]
    with pytest.warns(ItrimWarning, match="unseen"):
        clean(frame, tmp_path / "out.zarr", model=model)
    text = report(tmp_path / "out.zarr").text
    assert (
        "device has levels that the model has not seen" in text and "Their 300 rows count as missing" in text
    )


@quick
def test_a_covariance_shows_spreads_and_correlations(readings, report, tmp_path):
    model = clean(readings[0][:900], tmp_path / "out.zarr", method="covariance").model
    page, spread = report(tmp_path / "out.zarr"), np.sqrt(np.diag(model.covariance_))
    np.testing.assert_allclose(page.numbers("estimates", 1), model.location_, rtol=1e-4)
    np.testing.assert_allclose(page.numbers("estimates", 2), spread, rtol=1e-3)
    assert [row[0] for row in page.tables["correlations"]] == ["a and y", "b and y", "a and b"]
    correlations = (model.covariance_ / np.outer(spread, spread))[[0, 1, 0], [2, 2, 1]]
    np.testing.assert_allclose(page.numbers("correlations", 1), correlations, atol=5e-4)
    assert "bursts" not in page.tables


@quick
@pytest.mark.parametrize(
    ("shape", "caption"),
    [((1_200,), "of every column"), ((30, 40), "shape 30 × 40."), ((3, 20, 20), "two longest axes")],
)
def test_a_wide_mean_is_cut_short_and_drawn(report, tmp_path, shape, caption):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).standard_normal((30, *shape)))
    model = clean(tmp_path / "x.npy", tmp_path / "out.zarr", init="classical").model
    page = report(tmp_path / "out.zarr")
    np.testing.assert_allclose(page.numbers("estimates", 1), model.location_.ravel()[:10], rtol=1e-5)
    assert "The first 10 of 1,200 columns" in page.text
    assert caption in page.text


@quick
def test_an_exact_fit_has_scores_of_zero_and_infinity(report, tmp_path):
    frame = pd.DataFrame({"x": np.arange(60.0), "same": 1.0, "y": 2 * np.arange(60.0)})
    frame.loc[[7, 50], "y"] = 0
    with pytest.warns(ItrimWarning, match="constant"):
        clean(frame, tmp_path / "out.zarr", target="y")
    page = report(tmp_path / "out.zarr")
    assert page.tables["worst"][:3] == [
        ["7", "∞", "yes", "y", "0", "14"],
        ["50", "∞", "yes", "y", "0", "100"],
        ["0", "0.00", "no"],
    ]
    assert dict(page.tables["scores"])["Infinite scores"] == "2"
    assert page.tables["estimates"][2][2:] == ["–", "–"]


@quick
@pytest.mark.filterwarnings("ignore:The covariance is singular")
@pytest.mark.parametrize(("method", "n"), [("mean", 1), ("covariance", 30)])
def test_constant_data_has_no_outlier(report, tmp_path, method, n):
    clean(pd.DataFrame({"x": [1.7e12] * n}), tmp_path / "out.zarr", method=method)
    page = report(tmp_path / "out.zarr")
    assert "No row is an outlier" in page.text
    assert page.tables["estimates"][0][:2] == ["x", "1,700,000,000,000"]


@quick
def test_cells_of_a_grid_are_named_by_their_positions(report, tmp_path):
    values = np.random.default_rng(0).standard_normal((2, 40, 7))
    values[1, 31, 5] = 99
    data = xr.Dataset({name: (("time", "station"), one) for name, one in zip("xy", values, strict=True)})
    clean(data, tmp_path / "out.zarr", target="y", init="classical")
    assert report(tmp_path / "out.zarr").tables["worst"][0][:3] == [str(31 * 7 + 5), "31", "5"]


@quick
@pytest.mark.parametrize("options", [{}, {"along": "time"}])
def test_cells_of_a_grid_are_named_by_their_coordinates(report, tmp_path, options):
    values = np.random.default_rng(0).standard_normal((400, 3))
    values[100:120] += 30
    values[31, 2] = 99
    coords = {
        "time": pd.date_range("2020-01-01", periods=400, freq="6h"),
        "station": ["Ames", "Boone", "Cary"],
    }
    data = xr.Dataset({"y": (("time", "station"), values)}, coords)
    clean(data, tmp_path / "out.zarr", **options or {"sample_dim": "time,station"})
    page = report(tmp_path / "out.zarr")
    assert page.tables["worst"][0][:3] == [str(31 * 3 + 2), "2020-01-08 18:00", "Cary"]
    assert "(2020-01-26 to 2020-0" in page.tables["bursts"][0][0]


@quick
@pytest.mark.parametrize(
    ("suffix", "name", "options", "dates"),
    [
        ("parquet", "out.parquet", {"memory": "64kB"}, ["2020-01-01 23:54"]),
        ("csv", "out.parquet", {"mask": True}, ["2020-01-01 23:54"]),
        ("parquet", "out.parquet", {"drop": True}, []),
        ("csv", "out.zarr", {}, []),
    ],
)
def test_rows_of_a_lake_are_named_by_partition_and_date(report, tmp_path, suffix, name, options, dates):
    table = pd.DataFrame({"y": np.random.default_rng(0).standard_normal(2000)})
    table["when"] = pd.date_range("2020-01-01", periods=2000, freq="min")
    table.loc[1200:1299, "y"] += 30
    table.loc[1434, "y"] = 99
    for day in range(10):
        (folder := tmp_path / f"lake/month=7/day={day + 5}").mkdir(parents=True)
        getattr(table[200 * day : 200 * (day + 1)], f"to_{suffix}")(folder / f"rows.{suffix}", index=False)
    clean(tmp_path / "lake", tmp_path / name, **options)
    page = report(tmp_path / name)
    assert page.tables["worst"][0][: 2 + len(dates)] == ["1,434", "month=7/day=12", *dates]
    assert page.tables["bursts"][0][0] == "1,200 to 1,299 (month=7/day=11)"


@quick
def test_a_doubtful_fit_is_called_so(readings, flags, report, tmp_path):
    assert ("p", {"class": "notice"}) not in report(flags[0]).tags
    with pytest.warns(ItrimWarning, match="max_iter"):
        options = {"init": "classical", "max_iter": 1, "false_alarm_rate": 0.9}
        clean(readings[0], tmp_path / "out.zarr", target="y", **options)
    text = report(tmp_path / "out.zarr").text
    assert "The fit did not converge" in text
    assert "More rows are outliers than the fit trims (20%)" in text


@quick
def test_bad_rows_that_hide_by_their_number_are_hinted_at(report, tmp_path):
    x = np.random.default_rng(0).standard_normal(2_000) + np.repeat([0, 100], [1_400, 600])
    clean(pd.DataFrame({"x": x}), tmp_path / "out.zarr", init="classical", false_alarm_rate=0.005)
    assert "Far fewer rows are flagged" in report(tmp_path / "out.zarr").text


def test_flags_that_disagree_with_the_counts_are_refused(flags, tmp_path):
    out = shutil.copytree(flags[0], tmp_path / "out.zarr")
    zarr.open_array(out / "outlier", mode="r+")[4_000] = False
    with pytest.raises(InputError, match="was changed"):
        write_report(out, tmp_path / "report.html")
    assert not (tmp_path / "report.html").exists()
