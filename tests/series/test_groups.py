import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from itrim_dask import TrimmedRegression, fit_along, fit_groups
from itrim_dask.errors import InputError, ItrimWarning

from .support import fleet, least_squares

ROWS, FAULTS = fleet()
READINGS = {"target": "heat", "features": ["load"]}


@pytest.fixture(scope="module")
def expected():
    return fit_groups(ROWS, "device", target="heat")


def test_each_group_has_the_fit_of_its_own_series(expected):
    assert list(expected) == [
        *("status", "n_samples", "n_outliers", "scale"),
        *("intercept", "coef_load", "stderr_intercept", "stderr_load"),
        *("p_value_intercept", "p_value_load"),
    ]
    assert expected.index.name == "device" and expected.index.tolist() == list(range(40))
    assert np.allclose(expected.coef_load, np.arange(40), atol=1.5) and set(expected.status) == {"ok"}
    assert (expected.n_outliers >= pd.Series(FAULTS).groupby(ROWS.device).sum()).all()
    for device in (0, 17, 39):
        rows, own = ROWS[ROWS.device == device], expected.loc[device]
        alone = fit_along(rows.heat.to_numpy(), 0, features={"load": rows.load.to_numpy()})
        assert [own.intercept, own.coef_load] == alone.coef.values.tolist()
        assert (own.scale, own.n_samples, own.n_outliers) == (alone.scale, alone.n_samples, alone.n_outliers)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from(["4kB", "30kB", "1GB"]))
def test_row_order_and_memory_change_nothing(expected, seed, memory):
    shuffled = ROWS.sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(
        fit_groups(shuffled, "device", **READINGS, memory=memory), expected, check_exact=True
    )


def test_every_kind_of_source_gives_the_same(expected, tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=700)
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    arrays = xr.Dataset({name: ("row", column.to_numpy()) for name, column in ROWS.items()})
    arrays.chunk(500).to_zarr(tmp_path / "rows.zarr", consolidated=False)
    stored = [tmp_path / f"rows.{suffix}" for suffix in ("parquet", "csv", "zarr")]
    for source in (*stored, arrays.chunk(900), dd.from_pandas(ROWS, npartitions=3)):
        fits = fit_groups(source, "device", target="heat", memory="30kB", spill_dir=tmp_path / "spill")
        pd.testing.assert_frame_equal(fits, expected)
    assert not list((tmp_path / "spill").iterdir())


KEYS = {
    "text": lambda code: "unit " + code.map("{:02}".format),
    "category": lambda code: code.map("{:02}".format).astype("category"),
    "float": lambda code: code / 4,
    "huge": lambda code: (code + 2**62).astype("Int64"),
    "date": lambda code: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(code, "D"),
    "day": lambda code: (pd.Timestamp("2020-01-01") + pd.to_timedelta(code, "D")).dt.date,
    "bytes": lambda code: code.map(lambda one: bytes([200 + one])),
}


@pytest.mark.parametrize("key", KEYS.values(), ids=KEYS)
def test_keys_of_any_type_and_null_ones_are_in_no_group(expected, key):
    rows = ROWS.assign(device=key(ROWS.device).where(ROWS.device != 3))
    fits = fit_groups(rows, "device", **READINGS, memory="20kB")
    assert fits.index.tolist() == key(pd.Series(range(40))).drop(3).tolist()
    assert fits.coef_load.tolist() == expected.coef_load.drop(3).tolist()


def test_several_keys(expected):
    rows = ROWS.assign(site=(ROWS.device // 7).astype(str), unit=ROWS.device % 7).drop(columns="device")
    fits = fit_groups(rows, ["site", "unit"], target="heat", memory="20kB")
    assert fit_groups(rows.set_index("site"), "site, unit", target="heat").equals(fits)
    assert fits.index.names == ["site", "unit"] and fits.index[9] == ("1", 2)
    assert fits.coef_load.tolist() == expected.coef_load.tolist()


def test_keys_in_csv_and_in_arrays(tmp_path):
    (tmp_path / "a.csv").write_text("zip,land,v\n" + "007,NA,1\n7,DE,2\n,DE,5\n" * 3)
    assert fit_groups(tmp_path / "a.csv", "zip").location_v.to_dict() == {"007": 1, "7": 2}
    with pytest.warns(ItrimWarning, match="--categories"):
        assert fit_groups(tmp_path / "a.csv", "land", features="v").index.tolist() == ["DE"]
    assert fit_groups(tmp_path / "a.csv", "land", features="v", categories="land").index.tolist() == [
        "DE",
        "NA",
    ]
    coords = {"day": pd.date_range("2020", periods=2), "station": ["a", "b", "c"]}
    cells = xr.Dataset({"v": (("day", "station"), [[1, 2, 3], [1, 2, 3.0]])}, coords)
    assert fit_groups(cells, "station", sample_dim="day,station").location_v.to_dict() == {
        "a": 1,
        "b": 2,
        "c": 3,
    }
    assert fit_groups(cells, "day", sample_dim="day,station").index.tolist() == coords["day"].tolist()


def test_degenerate_groups_get_a_status():
    rows = pd.DataFrame(
        [("empty", 1, np.nan), ("one", 1, 1), *(("flat", 2, y) for y in (1.1, 1.3, 1.2, 99))]
        + [("line", x, 2 * x) for x in range(5)],
        columns=["key", "x", "y"],
    )
    fits = fit_groups(rows, "key", target="y")
    assert fits.status.tolist() == ["too_few_values", "singular", "exact_fit", "too_few_values"]
    assert fits.n_samples.tolist() == [0, 4, 5, 1] and fits.n_outliers.tolist() == [0, 1, 0, 0]
    assert np.allclose(fits.coef_x, [np.nan, np.nan, 2, np.nan], equal_nan=True)


def test_many_groups_of_one_row():
    fits = fit_groups(pd.DataFrame({"key": np.arange(70_000)[::-1], "v": 1.0}), "key")
    assert fits.index.equals(pd.Index(np.arange(70_000))) and (fits.n_samples == 1).all()


def test_each_column_gets_a_mean_in_its_own_unit():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"key": np.arange(60_000) % 200, "a": rng.normal(5, 1e-3, 60_000), "b": rng.normal(0, 1e3, 60_000)}
    )
    rows.loc[:199, "a"] += 0.1
    fits = fit_groups(rows, "key", false_alarm_rate=0.01)
    assert np.allclose(fits.location_a, 5, atol=3e-4) and np.allclose(fits.scale_b, 1e3, rtol=0.2)
    assert fits.n_outliers.mean() == pytest.approx(1 + 3, abs=0.6)


def test_sigma_with_alpha_one_is_weighted_least_squares():
    rows = ROWS.assign(error=np.random.default_rng(0).lognormal(size=len(ROWS)))
    rows.loc[:50, "error"] = np.nan
    fits = fit_groups(rows, "device", target="heat", sigma="error", alpha=1)
    own = rows[rows.device == 5].dropna()
    coef = least_squares(
        np.column_stack([1 / own.error, own.load / own.error]), (own.heat / own.error).to_numpy()
    )
    assert fits.loc[5, ["intercept", "coef_load"]].tolist() == pytest.approx(coef, rel=1e-9)
    rows.loc[1234, ["heat", "error"]] = 1, -2
    with pytest.raises(InputError, match="is -2 in row 1,234"):
        fit_groups(rows, "device", target="heat", sigma="error", memory="10kB")


@pytest.mark.parametrize(
    "options", [{"target": "heat", "alpha": 0.8}, {"target": "heat", "sigma": "error"}, {"features": "heat"}]
)
def test_a_group_larger_than_memory_goes_to_the_engine(options, monkeypatch):
    rng, fitted = np.random.default_rng(1), []
    large = pd.DataFrame({"device": 99, "load": rng.normal(size=9000)})
    large["heat"] = 3 + 0.5 * large.load + rng.normal(size=9000) + 50 * (rng.random(9000) < 0.1)
    rows = pd.concat([ROWS, large]).sample(frac=1, random_state=0)
    rows = rows.assign(error=2.0) if "sigma" in options else rows
    whole, fit = fit_groups(rows, "device", **options), TrimmedRegression.fit
    monkeypatch.setattr(TrimmedRegression, "fit", lambda *given, **more: fitted.append(fit(*given, **more)))
    fits = fit_groups(rows, "device", **options, memory="30kB")
    assert len(fitted) == 1
    pd.testing.assert_frame_equal(fits.drop(99), whole.drop(99), check_exact=True)
    pd.testing.assert_series_equal(fits.loc[99], whole.loc[99], rtol=0.05)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"by": "devise"}, "devise"),
        (ROWS, {"by": []}, "by must be"),
        (ROWS, {"by": "heat"}, "is a key"),
        (ROWS, {"sigma": np.ones(3)}, "name of a column"),
        (ROWS, {"alpha": "best"}, "alpha must"),
        (ROWS.assign(device=np.nan), {}, "no groups"),
        (ROWS.assign(device=[[1]] * len(ROWS)), {}, "cannot be a key"),
        (ROWS[["device", "heat"]], {}, "give it as the feature"),
        (ROWS[:0], {}, "no rows"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit_groups(rows, **{"by": "device", "target": "heat", **options})
