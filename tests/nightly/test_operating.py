"""What an operator meets: sources that state no types, nights with little to judge, and mishaps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean
from itrim_dask._cleaning.nightly.memory import Memory
from itrim_dask.errors import InputError, ItrimWarning, SourceChangedError

from .support import ROWS, Lake, day, quiet_zarr, sea, verdicts


def deliver(lake, number, **columns):
    rows = day(number).drop(columns="id").assign(**columns)
    rows.to_csv(lake.path / f"{number}.csv", index=False, sep=";", decimal=",", na_rep="NA")


def moments(number):
    start = pd.Timestamp("2024-01-29") + pd.Timedelta(days=number)
    return pd.date_range(start, periods=ROWS, freq="12min").strftime("%d.%m.%Y %H:%M")


@pytest.mark.parametrize("options", [{"along": "time", "target": None}, {"features": ["time", "load"]}])
def test_local_dates_and_a_format_that_is_added_when_they_become_ambiguous(tmp_path, options):
    lake = Lake(tmp_path, **options)
    for number in range(3):
        deliver(lake, number, time=moments(number))
    assert lake.clean().passed
    deliver(lake, 3, time=moments(3))
    assert verdicts(lake.clean()) == {"3.csv": ("schema", "time")}
    summary = lake.clean(date_format="%d.%m.%Y %H:%M")
    assert (verdicts(summary), summary.n_missing) == ({"3.csv": None}, 0)
    assert pd.read_parquet(lake.out / "3.csv.parquet")["outlier"][5]
    deliver(lake, 4, time="")
    with pytest.warns(ItrimWarning):
        assert not lake.clean(date_format="%d.%m.%Y %H:%M").passed
    with pytest.raises(InputError, match="--date-format was"):
        lake.clean()


def test_padded_numbers_are_no_levels_and_keep_their_zeros(tmp_path):
    lake, hours = Lake(tmp_path, mask=True), np.arange(ROWS)
    codes = [np.resize(["007", "123"], ROWS), 123, 456, np.nan]
    for number, code in enumerate(codes):
        note = ["ok", np.nan, np.nan, "1,50"][number]
        deliver(
            lake, number, hour=[f"{7 * one + number:04}" for one in hours], code=code, note=note, n=number
        )
        if number >= 2:
            summary = lake.clean(exclude=["code", "n"])
            assert (summary.passed, summary.n_missing) == (True, 0)
    found = pd.read_parquet(lake.out)
    assert found["code"].value_counts().to_dict() == {"123": 180, "456": 120, "007": 60}
    assert found["note"].value_counts().to_dict() == {"ok": ROWS, "1,50": ROWS}
    deliver(lake, 4, hour=7 * hours, code=1, note="", n="04")
    (lake.path / "5.csv").write_text("site;load;heat;hour;code;note;n\n")
    assert verdicts(lake.clean(exclude=["code", "n"])) == {"4.csv": ("schema", "n"), "5.csv": ("rows", None)}


@pytest.mark.parametrize("months", [("08", "09", "10"), ("11", "12", "01")])
def test_a_padded_partition_as_a_key(tmp_path, months):
    lake = Lake(tmp_path, by="month", features="load", drop=True)
    for number, month in enumerate(months):
        (lake.path / f"month={month}").mkdir()
        day(number).to_parquet(lake.path / f"month={month}/rows.parquet")
        summary = lake.clean()
        assert (summary.passed, summary.n_missing) == (True, 0)
        assert 100_000 * number + 5 not in pd.read_parquet(lake.out)["id"].tolist()


def test_a_partition_whose_value_is_the_name_of_a_file(tmp_path):
    lake = Lake(tmp_path, drop=True)
    day(0).assign(upload="a.csv").to_parquet(lake.path, partition_cols=["upload"])
    lake.clean()
    assert set(pd.read_parquet(lake.out)["upload"]) == {"a.csv"}


def test_groups_too_small_for_a_fit_are_published_in_silence(tmp_path):
    lake = Lake(tmp_path, days=7, by="site", features="load", drop=True)
    lake.clean()
    lake.put(7, day(7).assign(site=[f"new {at}" for at in range(ROWS)]))
    summary = lake.clean()  # a warning would fail the test
    assert (summary.passed, summary.n_unjudged) == (True, ROWS)
    assert len(lake.read().query("day == 7")) == ROWS


@pytest.mark.parametrize("options", [{}, {"by": "site"}, {"along": "id"}, {"along": "id", "by": "site"}])
def test_a_night_without_a_valid_row_is_held_in_every_scope(tmp_path, options):
    lake = Lake(tmp_path, days=2, features="load", **options)
    lake.clean()
    lake.put(2, day(2).assign(load=np.nan, heat=np.nan)), lake.put(3)
    with pytest.warns(ItrimWarning, match="50% of the rows are not judged"):
        assert verdicts(lake.clean()) == {"day=2": ("missing", "load"), "day=3": None}


def test_a_fixed_model_is_not_saved_again(tmp_path):
    lake, model = Lake(tmp_path, days=1), tmp_path / "model.json"
    lake.clean(save=model)
    with pytest.raises(InputError, match="Leave out --save"):
        clean(
            lake.path, tmp_path / "other.parquet", incremental=True, model=model, save=tmp_path / "new.json"
        )


def test_a_change_during_the_commit_loses_no_batch(lake, monkeypatch):
    def change(*_):
        monkeypatch.undo()
        raise SourceChangedError("It changed.")

    lake.put(8), lake.put(9)
    monkeypatch.setattr(Memory, "learn", change)
    with pytest.raises(SourceChangedError):
        lake.clean()
    assert lake.clean().passed
    assert lake.read()["day"].nunique() == 10


def test_the_usual_command_follows_a_rebuild_that_was_killed_in_its_commit(tmp_path, monkeypatch):
    def kill(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    lake = Lake(tmp_path, days=1)
    lake.clean()
    monkeypatch.setattr("itrim_dask._stores.commit.publish", kill)
    with pytest.raises(KeyboardInterrupt):
        lake.clean(overwrite=True)
    lake.put(1)
    with pytest.warns(ItrimWarning, match="interrupted job"):
        assert verdicts(lake.clean()) == {"day=1": None}


@quiet_zarr
def test_a_zarr_output_does_not_drop_an_accepted_column(tmp_path):
    lake = Lake(tmp_path, days=1, out="out.zarr", drop=True)
    lake.clean()
    lake.put(1, day(1).assign(note="new"))
    assert verdicts(lake.clean()) == {"day=1": ("schema", "note")}
    with pytest.raises(InputError, match="no array 'data/note'"):
        lake.clean(accept="day=1")


@quiet_zarr
def test_files_of_one_moment_with_bounds_and_an_empty_one(tmp_path):
    cube, lake, out = sea(12), tmp_path / "lake", tmp_path / "out.zarr"
    cube["bounds"] = ("time", "end"), np.stack([cube.time, cube.time + pd.Timedelta("1D")], axis=1)
    cube.time.attrs["bounds"], cube.sst[11] = "bounds", np.nan
    cube.time.encoding["units"] = "days since 2024-01-01"
    lake.mkdir()
    for step in range(12):
        cube.isel(time=step).to_netcdf(lake / f"{step}.nc")
        if step >= 10:
            summary = clean(lake, out, incremental=True, along="time", mask=True)
    assert (summary.passed, summary.n_rows, summary.n_missing) == (False, 20, 20)
    found = xr.open_zarr(out, group="data")
    np.testing.assert_array_equal(found["bounds"], cube["bounds"])
    np.testing.assert_array_equal(found.sst[:3], cube.sst[:3])
