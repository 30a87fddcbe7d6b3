"""Series that are judged by their neighbours in time, as long tables and as cubes."""

import base64
import re
import signal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import itrim_dask.xarray  # noqa: F401
from itrim_dask import clean, fit_along, fit_groups
from itrim_dask._checks.neighbours import timeline
from itrim_dask._checks.neighbours.habits import REACH
from itrim_dask._cleaning import entry
from itrim_dask._report.page import write_report
from itrim_dask.errors import InputError
from tests.cleaning.support import Mishap, run

CUTOFF = 3.2905
STEPS = np.arange(1500)
FAULTS = {"spike": [0, 300, 1499], "stuck": range(500, 560), "shift": range(800, 830), "cell": [1000, 1001]}
SERIES = {"along": "time", "by": "station"}


def river(seed, n=1500):
    noise = np.random.default_rng(seed).normal(size=n)
    return 50 + 5 * np.sin(np.arange(n) / 40) + lfilter([0.1], [1, -0.9], noise)


def spoiled(values):
    values = values.copy()
    values[FAULTS["spike"]] += 4
    values[FAULTS["stuck"]] = values[500]
    values[FAULTS["shift"]] -= 8
    values[FAULTS["cell"]] = -9999
    return values


def make_cube():
    white = np.random.default_rng(9).normal(size=1500)
    white[77] = 9
    values = np.column_stack([spoiled(river(0)), river(1), spoiled(river(2)), white])
    values[1200:1230, 1:3] = np.nan
    times = pd.date_range("2021-03-01", periods=1500, freq="h")
    return xr.DataArray(values, {"time": times, "station": list("abcd")}, name="level")


CUBE = make_cube()
TABLE = CUBE.to_dataframe().reset_index()


def flags_of(source, out, **options):
    clean(source, out.with_suffix(".parquet"), **options)
    return pd.read_parquet(out.with_suffix(".parquet"))


def found_in(values, times=None, habits=None):
    """Run the compiled checks alone on one series. Return the name of each value's check, or ""."""
    times = np.arange(len(values), dtype=float) if times is None else times
    batch = timeline.Batch(slice(None), slice(None), times, np.array([0, len(values)]))
    series = timeline.Timeline(lambda: [batch], [values], *np.zeros((2, 1, len(values))), False)
    habits = series.learn(*np.ones((2, 1, 1))) if habits is None else habits
    found, names = series.judge(habits, CUTOFF, timeline.NAMES), np.full(len(values), "", object)
    names[found.row] = np.array(timeline.NAMES)[found.check]
    return names, habits


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sensors")
    summary = clean(TABLE, folder / "out.parquet", **SERIES, save=folder / "fits.zarr")
    return folder, summary, pd.read_parquet(folder / "out.parquet")


def test_each_fault_is_found_by_its_check_and_nothing_else(job):
    _, summary, flags = job
    for station, seed in ("a", 0), ("c", 2):
        own = flags[flags.station == station].reset_index()
        assert {name: list(rows.index) for name, rows in own.groupby("check")} == {
            name: list(rows) for name, rows in FAULTS.items()
        }
        assert (own.expected - river(seed))[own.outlier].abs().max() < 2
    assert not flags.outlier[flags.station == "b"].any()
    assert flags.check[77 * 4 + 3] == "fit" and summary.judged_by == {"fit": 1, "neighbours": 3}
    assert summary.outliers_by_check["stuck"] == 120 and summary.n_missing == 60 and summary.n_passes == 2


@pytest.mark.parametrize("terms", [{}, {"degree": 1, "periods": 10}])
def test_a_cube_and_a_shuffled_table_get_the_same_flags(tmp_path, terms):
    TABLE.sample(frac=1, random_state=0).to_parquet(tmp_path / "in.parquet", index=False, row_group_size=900)
    rows = flags_of(tmp_path / "in.parquet", tmp_path / "rows", **SERIES, **terms, memory="100kB")
    rows = rows.set_index(["time", "station"]).to_xarray()
    clean(CUBE[::-1].T.chunk(time=400), tmp_path / "cube", along="time", **terms, memory="200kB")
    cube = xr.open_zarr(tmp_path / "cube").sortby("time").transpose("time", "station")
    np.testing.assert_array_equal(rows.outlier, cube.outlier)
    for name in ("score", "expected"):
        np.testing.assert_allclose(rows[name], cube[name], rtol=1e-4, atol=1e-6)
    xr.testing.assert_equal(CUBE.itrim.mask("time", **terms), CUBE.where(~rows.outlier.values))


def test_checks_can_be_chosen(tmp_path):
    assert set(flags_of(TABLE, tmp_path / "a", **SERIES, checks="stuck,cell").check.dropna()) == {
        "stuck",
        "cell",
    }
    by_fit = flags_of(TABLE, tmp_path / "b", **SERIES, checks="fit")
    np.testing.assert_array_equal(by_fit.outlier, fit_along(CUBE, "time").outlier.values.ravel())
    assert CUBE.itrim.mask("time", checks=["cell"]).count() == CUBE.count() - 4


def test_each_column_of_a_logger_is_a_series_whatever_the_others_lack(job, tmp_path, itrim):
    wide = CUBE.to_pandas()[["a", "b", "c"]]
    wide.to_csv(tmp_path / "logger.csv", date_format="%d/%m/%Y %H:%M")
    words = [
        "--along",
        "time",
        "--mask",
        "--date-format",
        "%d/%m/%Y %H:%M",
        "--save",
        tmp_path / "fits.parquet",
    ]
    result = itrim("clean", tmp_path / "logger.csv", tmp_path / "out.parquet", *words)
    assert (result.status, result.stderr) == (0, "")
    assert "0 judged by their fit, 3 by their neighbours" in result.stdout
    masked = wide.mask(job[2].pivot(index="time", columns="station", values="outlier")[wide.columns])
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out.parquet")[wide.columns], masked)
    again = flags_of(wide, tmp_path / "again", model=tmp_path / "fits.parquet")
    assert again.outlier.sum() == masked.a.isna().sum() and not again.missing.any()


def test_a_series_longer_than_memory_is_judged_in_pieces_without_seams(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "MOST_LEARNED", 2**14)
    values = np.concatenate([spoiled(part) for part in river(3, 45_000).reshape(-1, 1500)])
    values[19_100:23_100] = values[19_100]
    table = pd.DataFrame({"step": np.arange(len(values)), "level": values}).sample(frac=1, random_state=0)
    stages = set()
    pieces = flags_of(
        table, tmp_path / "a", along="step", memory="200kB", progress=lambda at: stages.add(at.stage)
    )
    whole = flags_of(table, tmp_path / "b", along="step")
    assert "sort" in stages and (pieces.check == "stuck").sum() > 4000
    pd.testing.assert_frame_equal(pieces.drop(columns="expected"), whole.drop(columns="expected"))


def test_saved_habits_judge_a_few_new_steps(job, tmp_path):
    later = TABLE[-48:-4].assign(time=lambda rows: rows.time + pd.Timedelta("30D")).reset_index(drop=True)
    later.loc[21, "level"] += 3
    later.loc[0, "station"] = "new"
    with pytest.warns(match="'new'"):
        flags = flags_of(later, tmp_path / "a", model=job[0] / "fits.zarr")
    assert flags.check[flags.station != "d"].dropna().to_dict() == {21: "spike"} and flags.missing.sum() == 1
    clean(CUBE, tmp_path / "cube", along="time")
    assert clean(CUBE[295:305], tmp_path / "b", model=tmp_path / "cube").outliers_by_check == {"spike": 2}


def test_context_shows_a_stuck_run_that_began_earlier(job, tmp_path, monkeypatch):
    before, new = TABLE[: 558 * 4], TABLE[558 * 4 : 570 * 4]
    assert not flags_of(new, tmp_path / "a", model=job[0] / "out.parquet").outlier.any()
    make = entry.make_request
    context = {"context": pa.Table.from_pandas(before)}
    monkeypatch.setattr(entry, "make_request", lambda *a, **k: type(r := make(*a, **k))(**vars(r) | context))
    flags = flags_of(new, tmp_path / "b", model=job[0] / "out.parquet")
    assert list(flags.outlier) == list(job[2].outlier[new.index]) and flags.outlier.sum() == 4


def test_a_target_is_judged_by_what_its_features_leave(tmp_path):
    load = np.random.default_rng(0).normal(size=1500)
    heat = river(0) + 30 * load + 4 * (STEPS == 700)
    table = pd.DataFrame({"time": STEPS, "load": load, "heat": heat})
    flags = flags_of(table, tmp_path / "a", along="time", target="heat", features="load")
    assert list(flags.index[flags.outlier]) == [700] and flags.reason[700] == "heat"
    assert flags.expected[700] == pytest.approx(heat[700] - 4, abs=1)


def test_fit_groups_along_time_agrees_with_fit_along():
    terms = {"degree": 1, "periods": [10.5]}
    fits = fit_groups(TABLE.sample(frac=1, random_state=1), "station", along="time", target="level", **terms)
    maps = fit_along(CUBE, "time", **terms)
    np.testing.assert_allclose(
        fits[["intercept", "coef_time", "coef_cos(10.5)"]], maps.coef[:, :3], 1e-6, 1e-9
    )
    np.testing.assert_allclose(fits.p_value_time, maps.p_value.sel(term="time"), rtol=1e-5)
    wide = fit_groups(CUBE.to_pandas(), along="time", **terms)
    assert wide.coef_time_b.item() == pytest.approx(fits.coef_time["b"]) and wide.attrs == fits.attrs


def test_a_killed_job_resumes(job, tmp_path):
    TABLE.to_parquet(tmp_path / "in.parquet", row_group_size=2000)
    words = ["clean", tmp_path / "in.parquet", tmp_path / "out.parquet", "--along", "time", "--by", "station"]
    words += ["--memory", "100kB"]
    assert run(*words, mishap=Mishap("kill", "verdicts-", 1)).status == -signal.SIGKILL
    assert run(*words).status == 0
    pd.testing.assert_series_equal(pd.read_parquet(tmp_path / "out.parquet").check, job[2].check)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checks": "spikes"}, "some of cell, stuck, shift, spike, fit"),
        ({"along": None, "checks": "spike"}, "go with --along"),
        ({"along": "station"}, "no other role"),
        ({"along": "station", "by": None}, "should hold numbers"),
        ({"features": "time"}, "is the time"),
    ],
)
def test_bad_requests_are_refused(tmp_path, options, message):
    with pytest.raises((InputError, TypeError), match=message):
        clean(TABLE, tmp_path / "out", **SERIES | options)


def storm(rise, fall):
    after = STEPS - 400.0
    return 100 * np.where(after < rise, np.maximum(after, 0) / rise, np.exp(-abs(after - rise) / fall))


@pytest.mark.parametrize(
    "event",
    [
        storm(3, 10),
        storm(12, 60),
        storm(80, 200),
        np.maximum(100 - 8 * abs(STEPS - 400), 0),
        30 * np.sin(STEPS / 2),
        40.0 * (STEPS > 900),
        5.0 * STEPS,
    ],
    ids=["flash flood", "storm", "spring flood", "peak", "tide", "step", "slope"],
)
def test_honest_events_stay(event):
    assert list(found_in(river(4) + event)[0]) == [""] * 1500


def test_a_flood_on_independent_noise_is_not_left_to_the_fit_but_an_offset_is():
    noise = np.random.default_rng(0).normal(size=1500)
    cube = xr.DataArray([noise + storm(12, 30), noise + 12 * (STEPS >= 1125)], dims=("x", "time"))
    flood, offset = cube.itrim.mask("time").isnull()
    assert flood.sum() <= 1 and offset[1125:].all() and offset[:1125].sum() < 5


def test_rain_may_be_zero_for_weeks_and_wind_may_not():
    rng = np.random.default_rng(0)
    rain = rng.gamma(0.7, 2, 1500).round(1) * (lfilter([1], [1, -0.9], rng.normal(size=1500)) > 3)
    wind = np.maximum(3 + lfilter([0.6], [1, -0.9], rng.normal(size=1500)), 0).round(1)
    rain[300:900] = wind[300:900] = 0
    assert not found_in(rain)[0].any() and set(found_in(wind)[0][300:900]) == {"stuck"}


@pytest.mark.parametrize("rate", [0.01, 0.001])
@pytest.mark.parametrize("n", [40, 2000])
def test_sound_series_get_at_most_twice_the_rate(n, rate):
    white = np.random.default_rng(n).normal(size=(60_000 // n, n))
    kinds = [white, lfilter([1], [1, -0.6], white), white.cumsum(axis=1)]
    kinds += [np.round(20 + one / one.std() / step) for one in kinds for step in (0.3, 0.6, 1, 3)]
    for values in [*kinds, np.maximum(kinds[1] - 1.5, 0).round(1) ** 2]:
        masked = xr.DataArray(values).itrim.mask("dim_1", false_alarm_rate=rate)
        assert masked.isnull().mean() <= 2 * rate


def test_values_are_not_compared_across_a_long_gap_and_a_row_that_came_twice_is_no_run():
    values = river(5)
    values[700:720] += 10
    assert set(found_in(values)[0][700:720]) == {"shift"}
    assert not found_in(values, STEPS + 50.0 * (STEPS >= 700) + 50 * (STEPS >= 720))[0].any()
    copies = np.where(STEPS == 100, 30, 1)
    assert not found_in(river(5).repeat(copies), STEPS.repeat(copies) * 1.0)[0].any()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**16), st.integers(0, 5000), st.sampled_from([0, 1, 3]))
def test_a_value_is_judged_by_those_within_reach_alone(seed, at, digits):
    rng = np.random.default_rng(seed)
    values = river(seed, 5001).round(digits)
    for start, length in zip(rng.integers(0, 5000, 12), rng.geometric(0.004, 12), strict=True):
        values[start : start + length] = rng.choice([values[start], 0]) + values[start : start + length] * (
            length % 2
        )
    whole, habits = found_in(values)
    first = max(at - REACH, 0)
    assert found_in(values[first : at + REACH + 1], habits=habits)[0][at - first] == whole[at]


@pytest.mark.parametrize("values", [[], [1.0], [1.0, 2.0], [np.nan] * 5, [3.0] * 50, [np.inf, 1.0, 2.0, 1.0]])
def test_series_with_next_to_nothing_get_no_flags(values):
    assert not found_in(np.array(values))[0].any()


def test_the_stretch_between_two_spikes_is_no_shift(tmp_path):
    """The series wanders by more than a spike, so the values around a jump cannot tell which side is home."""
    spikes = STEPS % 50 == 25
    depth = np.sin(STEPS / 100) + np.random.default_rng(0).normal(0, 0.01, len(STEPS)) + 0.5 * spikes
    found = flags_of(pd.DataFrame({"time": STEPS, "depth": depth}), tmp_path / "out", along="time")
    assert found.outlier[spikes].all() and found.outlier[~spikes].sum() <= 2


@pytest.mark.parametrize("n", [60, 2000])
@pytest.mark.parametrize("share", [0.03, 0.1, 0.18])
@pytest.mark.parametrize("signs", [[-1], [-1, 1]])
def test_spikes_in_bulk_do_not_pass_for_the_noise_of_a_wandering_series(n, share, signs):
    random, shape = np.random.default_rng(n), (12_000 // n, n)
    is_spike = random.random(shape) < share
    spikes = is_spike * random.uniform(15, 40, shape) * random.choice(signs, shape)
    cube = xr.DataArray(random.normal(size=shape).cumsum(axis=1) + spikes, dims=("x", "time"))
    masked = cube.itrim.mask("time").isnull().values
    assert masked[is_spike].mean() > 0.96 and masked[~is_spike].mean() < share**2


def test_a_direction_may_pass_north_but_not_stick_and_high_spikes_are_no_direction():
    random = np.random.default_rng(0)
    wind = (340 + lfilter([15], [1, -0.97], random.normal(size=3000))) % 360
    wind[500:600] = wind[500]
    assert list(np.flatnonzero(found_in(wind)[0])) == list(range(500, 600))
    dust = river(0) / 2
    dust[[100, 200, 300]] = 350
    assert list(np.flatnonzero(found_in(dust)[0])) == [100, 200, 300]


def test_a_machine_that_is_on_or_off_and_a_clear_sky_are_no_faults():
    rng = np.random.default_rng(0)
    machine = 10.0 * (STEPS % 100 > 70) + rng.normal(0, 0.1, 1500)
    visibility = np.minimum(10, 16 + lfilter([2], [1, -0.9], rng.normal(size=1500))).round(1)
    assert xr.DataArray([machine, visibility]).itrim.mask("dim_1").isnull().sum() <= 3


def test_spikes_in_bulk_are_found_in_a_series_that_mostly_repeats_and_its_fog_stays():
    rng = np.random.default_rng(0)
    visibility = np.clip(14 + lfilter([1.5], [1, -0.95], rng.normal(size=6000)), 1, 10).round()
    is_spike = rng.random(6000) < 0.1
    cube = xr.DataArray([np.where(is_spike, 10 * visibility, visibility)], dims=("x", "time"))
    masked = cube.itrim.mask("time").isnull().values[0]
    assert masked[is_spike].mean() > 0.9
    assert masked[~is_spike & (visibility < 10)].mean() < 0.1


def test_series_that_were_mixed_for_want_of_a_key_get_a_warning(tmp_path):
    with pytest.warns(match="name the columns that tell those apart in --by"):
        clean(TABLE, tmp_path / "out", along="time")


def test_a_group_too_long_for_the_kernel_has_a_p_value_that_allows_for_correlation():
    level = lfilter([1], [1, -0.8], np.random.default_rng(3).normal(size=6000))
    table = pd.DataFrame({"step": np.arange(6000), "level": level})
    whole, streamed = (fit_groups(table, along="step", degree=1, memory=one) for one in ("1GB", "10kB"))
    assert streamed.p_value_time.item() == pytest.approx(whole.p_value_time.item(), abs=0.1)


@pytest.mark.parametrize("source", ["table", "cube"])
def test_the_report_draws_the_worst_series_on_dates(job, tmp_path, source):
    out = job[0] / "out.parquet"
    if source == "cube":
        clean(CUBE.T, out := tmp_path / "out", along="time", memory="100kB")
    write_report(out, tmp_path / "page.html")
    section = (tmp_path / "page.html").read_text().partition('id="traces"')[2].partition("</section>")[0]
    names = ["a", "c"] if source == "table" else ["station = 0", "station = 2"]
    assert re.findall(r"<bdi>(.*?): \w+</bdi>, 95 flags", section) == names
    picture = base64.b64decode(re.search(r'<img src="[^,]*,(.*?)"', section)[1]).decode()
    assert {"Apr", *FAULTS} <= set(re.findall(r">(\w+)</text>", picture))


def test_a_short_stack_of_whole_numbers_keeps_its_fit_and_an_empty_column_harms_no_other(tmp_path):
    frames = np.random.default_rng(0).normal(100, 4, (7, 2000)).round()
    frames[3] += 50
    assert xr.DataArray(frames).itrim.mask("dim_0")[3].isnull().mean() > 0.99
    table = pd.DataFrame({"time": STEPS, "unplugged": np.nan, "level": spoiled(river(0))})
    summary = clean(table, tmp_path / "out", along="time")
    assert summary.n_outliers == 95 and summary.judged_by == {"fit": 0, "neighbours": 1}
