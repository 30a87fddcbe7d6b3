import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean, fit_along, fit_groups
from itrim_dask.errors import InputError, ItrimWarning
from tests.cleaning import object_store
from tests.cleaning.support import Mishap, Stop, run, snapshot, stop_at

from .support import fleet

ROWS, FAULTS = fleet()
ROWS = ROWS.assign(device=("unit " + ROWS.device.astype(str)).mask(ROWS.index == 5))
ROWS.loc[6, "device"] = "lonely"
FAULTS[5:7] = False
FLEET = {"by": "device", "target": "heat", "memory": "20kB"}
WORDS = ["--by", "device", "--target", "heat", "--memory", "20kB"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    ROWS.to_parquet(source := folder / "rows.parquet", row_group_size=600)
    summary = clean(source, folder / "out.parquet", **FLEET, save=folder / "fits.parquet")
    clean(source, folder / "out.zarr", **FLEET, save=folder / "fits.zarr")
    return source, folder / "out.parquet", summary


def test_flags_are_in_the_order_of_the_source_and_each_groups_own(job):
    _, out, summary = job
    rows = pd.read_parquet(out)
    pd.testing.assert_frame_equal(rows[list(ROWS)], ROWS)
    own = rows[rows.device == "unit 31"]
    alone = fit_along(own.heat.to_numpy(), 0, features={"load": own.load.to_numpy()})
    np.testing.assert_allclose(own.score, alone.score)
    np.testing.assert_allclose(own.expected[own.outlier], alone.fitted[alone.outlier])
    assert rows.outlier[FAULTS].all() and rows.outlier[~FAULTS].mean() < 0.002
    assert rows.missing.equals(ROWS.isna().any(axis=1)) and set(rows.reason.dropna()) == {"heat"}
    assert np.isnan(rows.score[6]) and not rows.missing[6] and summary.n_unjudged == 1
    assert summary.missing_by_column == {"heat": ROWS.heat.isna().sum(), "device": 1}
    assert (summary.n_passes, summary.noise, summary["by"]) == (2, "gaussian", ["device"])
    assert (xr.open_zarr(out.with_suffix(".zarr")).outlier.values == rows.outlier).all()


def test_the_fits_are_stored_beside_the_flags_and_on_their_own(job):
    expected, folder = fit_groups(ROWS, "device", target="heat"), job[0].parent
    tables = [
        pd.read_parquet(folder / name).set_index("device") for name in ("out.parquet/_fit", "fits.parquet")
    ]
    groups = [xr.open_zarr(folder / "out.zarr", group="fit"), xr.open_zarr(folder / "fits.zarr")]
    for table in (*tables, *(group[list(expected)].to_dataframe() for group in groups)):
        assert table[list(expected)].to_csv() == expected.to_csv()


@pytest.mark.parametrize("model", ["fits.parquet", "fits.zarr", "out.parquet", "out.zarr"])
def test_saved_fits_judge_new_rows_and_report_new_groups(job, tmp_path, model):
    later = ROWS[:400].copy()
    later.loc[10:11, "device"] = "new"
    later.to_csv(tmp_path / "later.csv", index=False)
    with pytest.warns(ItrimWarning, match=r"'device' has levels unseen.*'new' \(2 rows\)"):
        summary = clean(tmp_path / "later.csv", tmp_path / "out.parquet", model=job[0].with_name(model))
    rows, before = pd.read_parquet(tmp_path / "out.parquet"), pd.read_parquet(job[1])[:400]
    assert rows.missing[10:12].all() and summary.unseen_levels == {"device": {"new": 2}}
    pd.testing.assert_series_equal(rows.score.drop([10, 11]), before.score.drop([10, 11]))
    assert pd.read_parquet(tmp_path / "out.parquet/_fit").n_outliers.sum() == summary.n_outliers


def test_keys_match_across_types_and_formats(tmp_path):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(3, size=300), "D")
    rows = pd.DataFrame({"day": days, "status": rng.integers(2, size=300), "km/h": rng.normal(size=300)})
    clean(rows, tmp_path / "a", by=["day", "status"])
    fits = xr.open_zarr(tmp_path / "a", group="fit")
    assert fits.day[2] == np.datetime64("2020-01-02") and {"key_status", "location_km_h"} <= {*fits.variables}
    others = (
        rows.assign(day=rows.day.dt.date, status=rows.status * 1.0),
        rows.astype({"day": str, "status": str}),
    )
    for at, other in enumerate(others):
        assert clean(other, tmp_path / f"b{at}", model=tmp_path / "a").n_missing == 0


def test_the_faulty_cell_is_blamed_and_masked(tmp_path):
    rows = ROWS.dropna().query("device > 'unit 3'").reset_index(drop=True)
    before = rows.copy()
    rows.loc[:19, "load"] += 1000
    clean(rows, tmp_path / "flags.parquet", **FLEET)
    flags, clear = pd.read_parquet(tmp_path / "flags.parquet"), before.index < 20
    blamed = flags.reason == "load"
    assert flags.outlier[clear].all() and blamed[clear].sum() >= 17 and not blamed[~clear].any()
    assert np.median(abs(flags.expected - before.load)[blamed]) < 0.3
    clean(rows, tmp_path / "masked.parquet", **FLEET, mask=True)
    masked = pd.read_parquet(tmp_path / "masked.parquet")
    assert masked.load.isna().equals(blamed) and masked.heat.isna().equals(flags.reason == "heat")


def test_arrays_with_sigma_and_several_means(tmp_path):
    rng = np.random.default_rng(0)
    error = np.where(np.arange(2000) % 3, 1.0, 50.0)
    arrays = {
        "key": np.arange(2000) % 20,
        "error": error,
        "a": error * rng.normal(size=2000),
        "b": error * rng.normal(size=2000),
    }
    arrays["b"][1], arrays["error"][2] = 20, np.nan
    data = xr.Dataset({name: ("row", values) for name, values in arrays.items()})
    summary = clean(data, tmp_path / "out", by="key", sigma="error", drop=True)
    assert (summary.worst_rows[0]["row"], summary.worst_rows[0]["column"]) == (
        1,
        "b",
    ) and summary.n_outliers < 8
    assert summary.missing_by_column == {"error": 1}
    assert xr.open_zarr(tmp_path / "out", group="data").sizes["row"] == 1999 - summary.n_outliers


def test_small_groups_share_a_learned_law(tmp_path):
    rng = np.random.default_rng(1)
    key, faults = np.arange(60_000) % 2000, rng.random(60_000) < 0.01
    rows = pd.DataFrame({"key": key, "v": (1 + key) * (rng.lognormal(0, 0.6, 60_000) + 300 * faults)})
    rates = {}
    for noise in ("auto", "gaussian"):
        summary = clean(rows, tmp_path / f"{noise}.parquet", by="key", noise=noise)
        outlier = pd.read_parquet(tmp_path / f"{noise}.parquet").outlier
        rates[summary.noise] = outlier[~faults].mean()
        assert outlier[faults].all()
    assert rates["learned"] < 0.002 and rates["gaussian"] > 0.01
    again = clean(rows, tmp_path / "again", model=tmp_path / "gaussian.parquet", noise="learned")
    assert again.n_outliers == faults.sum() + round(rates["learned"] * (~faults).sum())


@pytest.mark.parametrize(
    "mishap",
    [
        Mishap("kill", "rows-2"),
        Mishap("kill", "part-00002"),
    ],
    ids=lambda mishap: mishap.where,
)
def test_a_killed_job_resumes_to_the_same_files(job, tmp_path, mishap):
    source, expected, _ = job
    out = tmp_path / "out.parquet"
    assert run("clean", source, out, *WORDS, mishap=mishap).status == -signal.SIGKILL and not out.exists()
    again = clean(source, out, **FLEET)
    assert snapshot(out) == snapshot(expected) and list(tmp_path.iterdir()) == [out]
    assert again.n_passes == 1 + (mishap.where == "rows-2")


def test_an_object_store_and_a_cluster(job, tmp_path):
    out = f"{object_store.bucket(tmp_path / 'store')}/out.parquet"
    clean(job[0], out, by="device")
    with pytest.raises(Stop):
        clean(job[0], out, **FLEET, overwrite=True, progress=stop_at("fit"))
    clean(job[0], out, **FLEET, overwrite=True)
    clean(job[0], tmp_path / "workers.parquet", **FLEET, workers=2, progress=True)
    for found in (object_store.download(out, tmp_path), tmp_path / "workers.parquet"):
        pd.testing.assert_frame_equal(pd.read_parquet(found), pd.read_parquet(job[1]))
        assert (found / "_fit").read_bytes() == (job[1] / "_fit").read_bytes()


def test_the_command_fits_and_saves(job, itrim, tmp_path):
    result = itrim("fit", job[0], *WORDS, "--save", tmp_path / "fits.parquet")
    assert (result.status, result.stderr) == (0, "") and "40 ok, 1 too few values" in result.stdout
    assert (tmp_path / "fits.parquet").read_bytes() == job[0].with_name("fits.parquet").read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "load", "target": None, "features": "heat"}, "identifier of rows"),
        ({"degree": 1}, "go with --along"),
        ({"keep_missing": True, "nan_policy": "raise"}, "Give one"),
        ({"method": "covariance"}, "each a regression"),
        ({"save": "rows.parquet"}, "not saved fits alone"),
        ({"model": "rows.parquet"}, "holds no fits"),
        ({"model": "fits.parquet", "by": "load"}, "the model has"),
        ({"model": "fits.parquet", "sigma": "load"}, "without --sigma"),
    ],
)
def test_bad_requests_are_refused_and_leave_nothing(job, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(job[0].parent)
    with pytest.raises(InputError, match=message):
        clean(ROWS, tmp_path / "out", **FLEET | options)
    assert not list(tmp_path.iterdir())
