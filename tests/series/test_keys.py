"""Which keys are one group: within a source, across its files, and between saved fits and new rows."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from itrim_dask import TrimmedRegression, clean, fit_groups
from itrim_dask._series.groups.keys import find, hashes
from itrim_dask.errors import ItrimWarning

NFD = unicodedata.normalize("NFD", "Évora")
HOURS = pd.date_range("2024-01-01", periods=2, freq="h")


def readings(keys, first=0):
    """Twenty rows for each key. Those of the n-th key lie around 100 n, so a wrong match flags them all."""
    keys = keys if isinstance(keys, pa.Array) else pa.array(keys)
    group = np.repeat(np.arange(len(keys)), 20)
    return pa.table(
        {"k": keys.take(group), "v": 100.0 * (first + group) + np.resize([-1, 0, 1, 0], len(group))}
    )


def write(table, path):
    if path.suffix == ".csv":
        table.to_pandas().to_csv(path, index=False)
    else:
        pq.write_table(table, path)
    return path


@pytest.mark.parametrize(
    "keys",
    [
        ["1700000123.4567890120", "1700000123.4567890121"],
        ["1.1", "1.10"],
        ["1e3", "10e2"],
        ["1e998", "1e999"],
    ],
)
def test_csv_ids_that_a_float_would_merge_stay_apart(tmp_path, keys):
    fits = fit_groups(write(readings(keys), tmp_path / "a.csv"), "k")
    assert fits.location_v.round().to_dict() == {keys[0]: 0, keys[1]: 100}


def test_csv_numbers_stay_numbers_and_a_doubt_between_files_is_told(tmp_path):
    write(readings(["7", "0.5"]), tmp_path / "a.csv")
    write(readings(["7.0", "0.5"]), tmp_path / "b.csv")
    assert fit_groups(tmp_path, "k").n_samples.to_dict() == {0.5: 40, 7: 40}
    write(readings(["0.50"]), tmp_path / "c.csv")
    with pytest.warns(ItrimWarning, match="0.50.*kept apart"):
        assert fit_groups(tmp_path, "k").n_samples["0.50"] == 20


@pytest.mark.parametrize(
    ("one", "other", "suffix"),
    [
        (
            pa.array([0, 3600], pa.timestamp("s", "UTC")),
            pa.array([0, 3600], pa.timestamp("s", "+00:00")),
            ".pq",
        ),
        (pa.array([0, 1], pa.timestamp("s", "Asia/Tokyo")), pa.array([0, 1000], pa.timestamp("ms")), ".pq"),
        (HOURS, ["2024-01-01", "2024-01-01T02:00+01:00"], ".pq"),
        (
            ["2024-01-01T00:00:00Z", "2024-01-01T00:00:00.5Z"],
            ["2024-01-01", "2024-01-01 00:00:00.500"],
            ".csv",
        ),
        (np.float32([0.1, 0.7]), [0.1, 0.7], ".pq"),
        (["Évora", "a b"], [NFD, "a\u00a0b"], ".csv"),
    ],
)
def test_files_that_spell_a_key_differently_share_its_group(tmp_path, one, other, suffix):
    write(readings(one), tmp_path / f"a{suffix}")
    write(readings(other), tmp_path / f"b{suffix}")
    fits = fit_groups(tmp_path, "k")
    assert fits.n_samples.tolist() == [40, 40] and sorted(fits.location_v.round()) == [0, 100]
    assert NFD not in fits.index


def test_the_spellings_of_a_group_meet_in_one_bucket():
    for keys in (pa.array(["Évora", NFD, "Evora"], pa.large_string()), [0.1, float(np.float32(0.1)), 0.2]):
        first, second, third = hashes(pa.table({"k": keys}))
        assert first == second != third


def test_close_keys_are_not_merged():
    times = [f"2024-01-01 00:00:00.00000000{digit}" for digit in (1, 2)]
    for keys in ([1048576.25, 1048576.2], ["1", "1.0"], times, ["2024-02-30", "2024-02-31"]):
        assert len(fit_groups(readings(keys), "k")) == 2


def test_letter_case_is_kept_apart_with_a_warning(tmp_path):
    rows = readings(["Graz", "GRAZ"])
    with pytest.warns(ItrimWarning, match="'GRAZ' and 'Graz'"):
        assert len(fit_groups(rows, "k")) == 2
    with pytest.warns(ItrimWarning, match="letter case"):
        fit_groups(readings(["Straße", "STRASSE"]), "k")
    assert len(fit_groups(rows, "k", categories="k")) == 2
    with pytest.warns(ItrimWarning, match="letter case"):
        TrimmedRegression().fit(rows.select(["k"]), rows["v"])


@pytest.mark.parametrize(
    "keys",
    [
        HOURS,
        HOURS.tz_localize("Europe/Vienna"),
        np.float32([0.1, 0.5]),
        HOURS - HOURS[0],
        pa.array([0, 1500], pa.time32("ms")),
        [Decimal("1.10"), Decimal("2.00")],
        ["1.1", "1.10"],
        ["NA", "DE"],
        ["True", "False"],
        ["Graz  ", "Lisbon"],
    ],
    ids=lambda keys: str(keys[0]),
)
def test_saved_fits_know_their_keys_in_csv(tmp_path, keys):
    clean(readings(keys), tmp_path / "fits", by="k")
    summary = clean(write(readings(keys), tmp_path / "a.csv"), tmp_path / "b", model=tmp_path / "fits")
    assert (summary.n_missing, summary.n_outliers) == (0, 0)


def test_saved_fits_read_a_csv_key_as_they_stored_it(tmp_path):
    def judged(fitted, new):
        clean(readings(fitted), tmp_path / "a.parquet", by="k", overwrite=True)
        source = write(readings(new, first=1), tmp_path / "new.csv")
        summary = clean(source, tmp_path / "b", model=tmp_path / "a.parquet", overwrite=True)
        return summary.n_missing, summary.n_outliers

    assert judged(["1.1", "1.10", "beta"], ["1.10"]) == (0, 0)
    assert judged([1.0, 1.1], ["1.10"]) == (0, 0)
    assert judged(["beta", "7"], ["7.0"]) == (0, 0)
    assert judged(pd.date_range("2024-01-30", periods=2), ["31.01.2024"]) == (0, 0)
    with pytest.warns(ItrimWarning, match="unseen.*'1.10'"):
        assert judged(["1.1", "1.2"], ["1.10", "1.2"])[0] == 20


def test_fits_of_numbers_in_csv_know_those_numerals_as_text(tmp_path):
    rows = readings(["1.10", "2e3"])
    clean(write(rows, tmp_path / "a.csv"), tmp_path / "fits.parquet", by="k")
    summary = clean(rows, tmp_path / "b", model=tmp_path / "fits.parquet")
    assert (summary.n_missing, summary.n_outliers) == (0, 0)


def test_whole_numbers_in_csv_may_have_marks_between_their_thousands(tmp_path):
    fits = fit_groups(write(readings(["-12,345,678", "1,000", "1000"]), tmp_path / "a.csv"), "k")
    assert fits.n_samples.to_dict() == {-12345678: 20, 1000: 40}


def test_a_name_as_it_was_saved_comes_before_its_other_spellings():
    names = pa.array([f"{key}\x1f1" for key in (NFD, "Évora", "7.0", "7.00")], pa.large_string())
    places, unknown, _ = find(pa.table({"k": ["Évora", NFD, "7.00", "7"], "unit": [1] * 4}), names)
    assert places.tolist() == [1, 0, 3, -1] and unknown.to_pylist() == ["7\x1f1"]


@pytest.mark.parametrize("out", ["out.parquet", "out.zarr"])
def test_times_of_day_in_nanoseconds_are_keys(tmp_path, out):
    rows = readings(pa.array([1, 2], pa.time64("ns")))
    assert fit_groups(rows, "k").index.tolist() == [pd.Timedelta(1), pd.Timedelta(2)]
    clean(rows, tmp_path / out, by="k")
    summary = clean(rows, tmp_path / "again", model=tmp_path / out)
    assert (summary.n_missing, summary.n_outliers) == (0, 0)


def test_levels_follow_the_same_rule(tmp_path):
    (tmp_path / "in").mkdir()
    for unit in ("ms", "us"):
        write(readings(HOURS.as_unit(unit)), tmp_path / "in" / f"{unit}.parquet")
    model = clean(tmp_path / "in", tmp_path / "a", target="v", categories="k").model
    assert np.allclose(model.coef_, [100], atol=0.5)
    summary = clean(write(readings(HOURS), tmp_path / "new.csv"), tmp_path / "b", model=model)
    assert (summary.n_missing, summary.n_outliers) == (0, 0)
