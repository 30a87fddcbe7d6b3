"""Which law `--noise auto` takes, and what a regression is fitted on."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from itrim_dask import TrimmedRegression, clean, datasets, load_model
from itrim_dask.errors import InputError, ItrimWarning
from tests.cleaning.support import STREAMING, Stop, read_complete, stop_at

from .support import read_flags, shop, spoilt


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def line(n=6000, noise=None):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=n), "depth": rng.normal(60, 1.5, n)})
    return table.assign(y=3 * table.a + 0.05 * table.depth + (noise or rng.normal)(size=n))


@pytest.mark.parametrize("setting", [1, 2, 3, 4, "regression"])
def test_the_papers_settings_keep_their_gaussian_flags(out, setting):
    data = (
        datasets.make_regression(1000, 20) if setting == "regression" else datasets.make_mean(setting, 1000)
    )
    table, target = pd.DataFrame(np.asarray(data.X)).add_prefix("x"), {}
    if data.y is not None:
        table["y"], target = np.asarray(data.y), {"target": "y"}
    assert clean(table, out, **target).noise == "gaussian"
    clean(table, plain := out.with_name("plain.zarr"), noise="gaussian", **target)
    np.testing.assert_array_equal(read_flags(out).score, read_flags(plain).score)


@pytest.mark.parametrize(
    ("table", "target", "why"),
    [
        (shop(), None, "'area'"),
        (shop(), "price", "the residual of 'price'"),
        (line(noise=lambda size: np.random.default_rng(1).standard_t(4, size)), "y", "heavy tails"),
        (line()[["a", "depth"]] * [1, 50], None, "differ in scale"),
    ],
)
def test_other_data_gets_learned_laws_and_few_alarms(out, table, target, why):
    summary = clean(table, out, target=target)
    assert summary.noise == "learned" and why in summary.noise_reason
    assert summary.outlier_fraction <= 0.002
    assert summary.n_passes == 2


def test_noise_that_grows_with_the_prediction(out):
    table = shop()
    rows = np.argsort(table.area.to_numpy())[[100, 3900]]
    table.loc[rows, "price"] += 700  # double for a small house, and nothing for a large one
    clean(table, out, target="price", features="area")
    assert read_flags(out).outlier[rows].tolist() == [True, False]


@pytest.mark.parametrize("options", [{}, STREAMING, {"noise": "learned", "nan_policy": "raise"}])
def test_a_gross_feature_is_flagged_and_kept_out_of_the_fit(out, options):
    table, bad = line(), np.arange(6000) % 25 == 0
    table.loc[bad, "depth"] = -999
    summary = clean(table, out, target="y", **options)
    flags, memory = read_flags(out), {key: options[key] for key in options.keys() & {"memory"}}
    oracle = TrimmedRegression(**memory).fit(table[~bad][["a", "depth"]], table.y[~bad])
    assert TrimmedRegression().fit(table[["a", "depth"]], table.y).coef_[1] < 0.01
    np.testing.assert_allclose(summary.model.coef_, oracle.coef_, atol=0.005)
    assert (flags.reason[bad] == "depth").all() and not flags.kept[bad].any()
    assert (summary.noise, summary.n_missing) == ("learned", 0)
    assert summary.n_passes <= clean(line(), out, target="y", overwrite=True, **options).n_passes + 1


def test_one_gross_cell_that_the_sample_lacks_is_not_missed(out):
    table = line(200_000).assign(y=lambda t: t.y - 0.05 * t.depth)
    table.loc[123_457, "depth"] = -999
    assert clean(table, out, target="y").worst_rows[0]["row"] == 123_457


@pytest.mark.parametrize("stage", ["trim", "write"])
def test_a_job_with_gross_cells_resumes_to_the_same_output(tmp_path, out, stage):
    spoilt(12_000)[0].to_parquet(source := tmp_path / "in.parquet", row_group_size=1000)
    options = {"target": "price", "mask": True, **STREAMING}
    clean(source, tmp_path / "whole.zarr", **options)
    with pytest.raises(Stop):
        clean(source, out, progress=stop_at(stage, 2), **options)
    clean(source, out, **options)
    assert read_complete(out) == read_complete(tmp_path / "whole.zarr")


@pytest.mark.parametrize("fill", [1e20, 1e308, -9999])
@pytest.mark.parametrize(("target", "column"), [(None, "area"), ("price", "area"), ("price", "price")])
def test_the_gate_fails_on_fill_values_in_skewed_data(out, fill, target, column):
    table = shop(1500)
    table.loc[np.arange(1500) % 10 < 3, column] = fill
    summary = clean(table, out, target=target, max_outlier_fraction=0.05)
    assert not summary.passed and summary.outliers_by_column[column] >= 450


def test_a_saved_model_judges_as_the_job_did(tmp_path, out):
    (table, faults), saved = spoilt(), tmp_path / "model.json"
    clean(table, out, target="price", save=saved)
    again = clean(table, tmp_path / "again.zarr", model=saved)
    pd.testing.assert_frame_equal(read_flags(tmp_path / "again.zarr"), read_flags(out))
    assert (again.noise, again.n_passes) == ("learned", 1)
    model, X = load_model(saved), table.drop(columns="price")
    np.testing.assert_array_equal(model.outlier_score(X, table.price), read_flags(out).score)
    plain = clean(table, tmp_path / "plain.zarr", model=saved, noise="gaussian")
    assert plain.n_outliers > 5 * again.n_outliers >= 5 * len(faults)
    assert model.fit(X, table.price).is_outlier(X, table.price).sum() > 5 * again.n_outliers


@pytest.mark.parametrize("options", [{"noise": "learned"}, {"keep_missing": True}])
def test_a_model_without_laws_says_so(out, options):
    table = line(300)
    model = TrimmedRegression().fit(table[["a"]], table.y)
    with pytest.raises(InputError, match="holds none"):
        clean(table, out, model=model, target="y", **options)
    assert clean(table, out, model=model, target="y").noise == "gaussian"


def test_miscalibrated_gaussian_flags_get_a_warning(out):
    with pytest.warns(ItrimWarning, match="miscalibrated.*--noise learned"):
        clean(shop(), out, target="price", noise="gaussian")


def test_a_cluster_learns_the_same_laws(tmp_path, out):
    spoilt()[0].to_parquet(source := tmp_path / "in.parquet", row_group_size=1000)
    clean(source, tmp_path / "threads.zarr", target="price", **STREAMING)
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(processes=False, n_workers=2, **loopback) as cluster, Client(cluster):
        clean(source, out, target="price", **STREAMING)
    assert read_complete(out) == read_complete(tmp_path / "threads.zarr")


def test_a_sentinel_in_a_dozen_rows(out):
    table = line(12).assign(y=lambda t: 1000 * t.y)
    table.loc[4, "depth"] = -999
    assert clean(table, out).outliers_by_column == {"depth": 1}
