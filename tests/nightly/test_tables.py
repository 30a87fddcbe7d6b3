"""Batches of a table: what is read, what is published, and who can read it."""

import os
import shutil
import sys
import time

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean, load_model
from itrim_dask.errors import InputError

from ..cleaning.support import snapshot
from .support import ROWS, Lake, day, history, verdicts


def test_a_night_reads_only_its_own_files_and_changes_nothing_else(lake):
    before, opened = snapshot(lake.out), []
    sys.addaudithook(lambda event, what: event == "open" and opened.append(str(what[0])))
    for number in range(8):  # Arrow opens files without the hook, so they are made unreadable too
        times = os.stat(file := lake.file(number))
        file.write_bytes(bytes(times.st_size))
        os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    lake.put(10), lake.put(9), opened.clear()
    summary = lake.clean()
    assert list(verdicts(summary).items()) == [("day=9", None), ("day=10", None)]
    assert {path.split("/")[-2] for path in opened if path.startswith(f"{lake.path}/day")} <= {
        "day=9",
        "day=10",
    }
    assert summary.n_rows == 2 * ROWS and summary.n_outliers == summary.outliers_by_column["heat"] >= 2
    after = snapshot(lake.out)
    assert all(after[name] == content for name, content in before.items() if not name.startswith("_itrim"))

    again = lake.clean()
    assert (again.batches, again.n_rows, again.passed, snapshot(lake.out)) == ([], 0, True, after)
    assert not lake.out.with_name("out.parquet.itrim-work").exists()


def test_readers_see_one_table_without_held_rows(lake):
    lake.put(8, day(8).assign(load=1.0)), lake.put(9)
    assert verdicts(lake.clean()) == {"day=8": ("spread", "load"), "day=9": None}
    found = lake.read()
    given = pd.concat(day(number).assign(day=number) for number in [*range(8), 9])
    assert not (found.id % 1000 == 5).any() and len(found) > 0.98 * len(given)
    pd.testing.assert_frame_equal(found, given[given.id.isin(found.id)].reset_index(drop=True))
    query = f"select count(*), count(distinct day) from '{lake.out}/**/*.parquet'"
    assert duckdb.sql(query).fetchall() == [(len(found), 9)] and len(dd.read_parquet(lake.out)) == len(found)
    held = pd.read_parquet(lake.out / "_held")
    assert held.id.tolist() == day(8).id.tolist() and held.outlier.mean() > 0.5


def test_missed_nights_equal_one_run_for_each(lake, tmp_path):
    other = Lake(shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-copy")), drop=True)
    for number in (8, 9, 10):
        lake.put(number, day(number, rows=30 if number == 9 else ROWS))
        shutil.copytree(lake.file(number).parent, other.path / f"day={number}")
        lake.clean()
    assert verdicts(other.clean()) == {"day=8": None, "day=9": ("rows", None), "day=10": None}
    files = [{k: v for k, v in snapshot(one.out).items() if k != "_itrim.json"} for one in (lake, other)]
    assert files[0] == files[1]


def test_a_rewritten_batch_is_replaced_only_if_it_passes(lake):
    before = lake.read()
    lake.put(3, day(3).assign(heat=np.nan))
    assert verdicts(lake.clean()) == {"day=3": ("gaps", "heat")}
    pd.testing.assert_frame_equal(lake.read(), before)
    assert len(pd.read_parquet(lake.out / "_held")) == ROWS
    lake.put(3, day(3, version=1))
    assert verdicts(lake.clean()) == {"day=3": None} and not (lake.out / "_held").exists()
    assert set(lake.read().query("day == 3").id // 1000) == {301}


def test_batches_that_leave_the_source_stay(lake):
    before = lake.read()
    for folder in lake.path.iterdir():
        shutil.rmtree(folder)
    assert lake.clean().batches == [] and all(one["is_gone"] for one in history(lake.out)["published"])
    pd.testing.assert_frame_equal(lake.read(), before)
    lake.path.rmdir()
    with pytest.raises(InputError, match="does not exist"):
        lake.clean()


def test_unfinished_files_wait_and_corrupt_ones_hold_their_own_batch(lake):
    for number in range(8, 13):
        lake.put(number)
    whole = lake.file(8).read_bytes()
    lake.file(8).write_bytes(whole[:900])
    lake.file(9).write_bytes(b"not Parquet at all")
    lake.file(10).write_bytes(whole[:600] + bytes(900) + whole[1500:])
    with lake.file(12).open("ab"):
        summary = lake.clean()
    assert verdicts(summary) == {
        "day=9": ("unreadable", None),
        "day=10": ("unreadable", None),
        "day=11": None,
    }
    assert summary.waiting == ["day=8", "day=12"] and not summary.passed
    os.utime(lake.file(8), (time.time() - 7200,) * 2)
    assert verdicts(lake.clean()) == {"day=8": ("unreadable", None), "day=12": None}
    lake.file(8).write_bytes(whole)
    assert verdicts(lake.clean()) == {"day=8": None}


def test_csv_files_keep_one_schema(tmp_path):
    def put(name, rows):
        rows.to_csv(tmp_path / name, index=False)

    def run():
        return clean(tmp_path / "*.csv", tmp_path / "out.parquet", incremental=True, mask=True, target="heat")

    put("a1.csv", day(1).round().astype({"heat": int}).assign(rain=0)), put("a2.csv", day(2).assign(rain=0))
    assert verdicts(run()) == {"a1.csv": None, "a2.csv": None}
    (
        put("a3.csv", day(3)[["heat", "load", "site", "id"]].assign(rain=0.5)),
        put("a4.csv", day(4).assign(load="high", rain=0)),
    )
    (tmp_path / "a5.csv").write_text(day(5).assign(rain=0).to_csv(index=False)[:-9])
    summary = run()
    assert verdicts(summary) == {"a3.csv": None, "a4.csv": ("schema", "load")} and summary.waiting == [
        "a5.csv"
    ]
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert len(found) == 3 * ROWS and found.heat.isna()[5::ROWS].all() and found.id.dtype == np.int64
    assert found.rain.tolist() == [0] * 2 * ROWS + [0.5] * ROWS


def test_a_batch_larger_than_memory_is_one_file(tmp_path):
    lake = Lake(tmp_path, memory="64kB")
    for number in range(2):
        day(number, 9000).to_parquet(lake.file(number), row_group_size=1000)
        day(number, 500, version=50).to_parquet(lake.file(number).with_name("z.parquet"))
        assert lake.clean().n_rows == 9500
    found = lake.read()
    assert [file.name for file in (lake.out / "day=1").iterdir()] == ["part.parquet"] and len(found) == 19_000
    assert found.outlier[found.id % 50_000 == 5].all() and found.outlier.mean() < 0.01


@pytest.mark.parametrize("options", [{"by": "site"}, {"features": "load,site"}])
def test_new_groups_and_levels_lose_no_rows(tmp_path, options):
    lake = Lake(tmp_path, days=3, drop=True, **options)
    lake.clean()
    for number in (3, 4):
        rows = day(number)
        lake.put(
            number,
            rows.assign(
                site=rows.site.replace("south", "east"), heat=rows.heat + 30 * (rows.site == "south")
            ),
        )
        summary = lake.clean()
        assert (summary.passed, summary.n_missing) == (True, 0) and 1 <= summary.n_outliers <= 3


def test_a_table_grows_in_zarr_in_its_natural_order(tmp_path):
    lake = Lake(tmp_path, days=2, out="out.zarr", drop=True)
    lake.put(4), lake.clean()
    lake.put(3), lake.put(0, day(0, rows=150, version=1)), lake.put(5, day(5).assign(heat=0.0))
    assert verdicts(lake.clean()) == {"day=0": None, "day=3": None, "day=5": ("outliers", "heat")}
    given = pd.concat([day(0, rows=150, version=1), day(1), day(3), day(4)], ignore_index=True)
    flags, data = xr.open_zarr(lake.out), xr.open_zarr(lake.out, group="data")
    assert data.row.values.tolist() == np.flatnonzero(~flags.outlier.values).tolist() and len(
        flags.score
    ) == len(given)
    assert data.heat.values.tolist() == given.heat[data.row.values].tolist()
    assert len(pd.read_parquet(lake.out / "_held")) == ROWS


def test_a_fixed_model_judges_every_night(tmp_path):
    lake = Lake(tmp_path, days=2, exclude="id", save=tmp_path / "model.json")
    lake.clean()
    fixed = Lake(tmp_path, out="fixed.parquet", model=tmp_path / "model.json", target=None)
    fixed.clean(), lake.put(2)
    assert fixed.clean().model.coef_.tolist() == load_model(tmp_path / "model.json").coef_.tolist()
    lake.put(3), lake.clean()
    with pytest.raises(InputError, match="--model was"):
        fixed.clean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": False}, "--drop was given and is now not given.*--overwrite"),
        ({"alpha": 0.9}, "--alpha was not given and is now 0.9"),
        ({"accept": "day=3"}, "no held batch"),
        ({"checkpoint": "somewhere"}, "Leave out --checkpoint"),
    ],
)
def test_refusals_change_nothing(lake, options, message):
    before = snapshot(lake.out)
    lake.put(8)
    with pytest.raises(InputError, match=message):
        lake.clean(**options)
    assert snapshot(lake.out) == before and lake.clean(memory="1MB", max_outlier_fraction=0.2).passed


def test_only_overwrite_changes_the_kind_of_an_output(lake):
    with pytest.raises(InputError, match="Give --incremental to add to it"):
        clean(lake.path, lake.out)
    assert clean(lake.path, lake.out, target="heat", overwrite=True).n_rows == 8 * ROWS
    with pytest.raises(InputError, match="Give --overwrite"):
        lake.clean()
    assert len(lake.clean(drop=False, overwrite=True).batches) == 8 and len(lake.read()) == 8 * ROWS
    (lake.out / "day=1/notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"holds 'day=1/notes\.txt' beside"):
        lake.clean(overwrite=True)
    with pytest.raises(InputError, match="as a path or a URL"):
        clean(day(1), lake.out.with_name("other.parquet"), incremental=True)
