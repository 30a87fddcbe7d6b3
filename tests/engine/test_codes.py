"""Categories that are stored as codes, against the same data as indicator columns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from itrim_dask import TrimmedMean, TrimmedRegression, clean
from itrim_dask._kernels import coded
from itrim_dask._kernels.block import WORD, Block
from itrim_dask._kernels.checksum import block_checksum
from itrim_dask._kernels.coded import Coded
from itrim_dask._kernels.rows import numbered
from itrim_dask._losses.levels import LevelsLoss
from itrim_dask._losses.regression import RegressionLoss
from itrim_dask._sources.opening import as_source
from itrim_dask.errors import ItrimWarning


def shops(n, levels, seed=0):
    """A table with rare levels and a tenth of outliers; its target; and its clean rows."""
    rng = np.random.default_rng(seed)
    shares = 1 / np.arange(1, levels + 1)
    shop, day = rng.choice(levels, n, p=shares / shares.sum()), rng.integers(5, size=n)
    frame = pd.DataFrame({"shop": [f"s{k}" for k in shop], "a": rng.normal(1e3, 1, n) + shop % 7})
    frame = frame.assign(day=[f"d{k}" for k in day], b=rng.normal(size=n))
    y = 2 * frame.a - frame.b + rng.normal(0, 20, levels)[shop] + day + rng.normal(size=n)
    sound = rng.random(n) > 0.1
    return frame, y.to_numpy() + np.where(sound, 0, rng.normal(0, 200, n)), sound


def dummies(frame, names):
    return pd.get_dummies(frame, prefix_sep="=")[list(names)].to_numpy(float)


def block_of(frame):
    source = as_source(frame)
    (chunk,) = source.chunks
    return chunk.read(), source.schema


def test_codes_expand_to_the_indicator_columns_with_their_gaps():
    frame = shops(300, 20)[0].assign(only="one")
    frame.loc[3, "shop"] = frame.loc[5, "only"] = None
    block, schema = block_of(frame)
    expected = dummies(frame, schema.feature_names)
    expected[3, np.char.startswith(schema.feature_names, "shop=")] = expected[5] = np.nan
    assert isinstance(block.x, Coded) and block.x.nbytes == 300 * (2 * 8 + 2 * 4)
    assert_array_equal(block.x.owner, schema.owner())
    assert_array_equal(np.asarray(block.x), expected)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_moments_losses_and_drift_agree_with_dense_rows(seed, weighted, collinear):
    frame, y, _ = shops(600, 15, seed)
    if collinear:
        frame["b"] = frame.a + 1e-5 * frame.b
    x = block_of(frame)[0].x
    rows, dense = numbered(0, x, y), numbered(0, np.asarray(x), y)
    loss, plain = LevelsLoss(x.shape[1], True, x.owner), RegressionLoss(x.shape[1], True)
    anchor, estimate = loss.fit(rows.take(np.arange(200))), loss.fit(rows)
    frame, weights = loss.frame(rows, anchor), np.linspace(-1, 2, 600) if weighted else None
    assert (frame.shear is not None) == collinear
    ours, theirs = loss.moments(rows, frame, weights), plain.moments(dense, frame, weights)
    assert_allclose(ours.products, theirs.products, rtol=1e-6, atol=1e-3)
    assert_allclose(ours.sums, theirs.sums, rtol=1e-6, atol=1e-3)

    before, after = anchor.losses(x, y), estimate.losses(x, y)
    assert_allclose(np.sqrt(after), np.sqrt(estimate.losses(dense.x, y)), atol=1e-5)
    assert_array_equal(estimate.losses(x[7:301], y[7:301]), after[7:301])
    leverage = loss.leverage(rows.take(np.arange(100)), frame, np.ptp(dense.x, axis=0))
    exact = np.linalg.solve(leverage.colour.T, (dense.x - leverage.centre).T)
    assert_allclose(leverage.of(x), np.sqrt(1 + (exact**2).sum(axis=0)), rtol=1e-4)
    room = loss.drift(anchor, estimate, leverage).shift * leverage.of(x)
    assert (np.abs(np.sqrt(after) - np.sqrt(before)) <= room).all()


@pytest.mark.parametrize("nested", [False, True])
def test_absorbing_a_large_category_solves_the_same_least_squares(nested):
    frame, y, _ = shops(6000, 260)
    x = block_of(frame.assign(chain=frame.shop.str[-1]) if nested else frame)[0].x
    loss, rows = LevelsLoss(x.shape[1], True, x.owner), numbered(0, x, y).take(np.arange(3000))
    moments = loss.moments(rows, loss.frame(rows), 1 + np.arange(3000.0) % 3)
    assert (loss.absorbed(moments) is None) == nested
    (ours, rank), (theirs, full) = loss._solve(moments), RegressionLoss(loss.width, True)._solve(moments)
    assert rank == full < loss.least_rows
    assert_allclose(ours, theirs, atol=1e-5)


def test_a_level_stands_in_for_an_absent_baseline_as_in_the_dense_solution():
    frame, y, _ = shops(6000, 260)
    x = block_of(frame)[0].x
    loss, rows = LevelsLoss(x.shape[1], True, x.owner), numbered(0, x, y).take(x.codes[:, 0] < x.shape[1])
    moments = loss.moments(rows, loss.frame(rows))
    plain = RegressionLoss(loss.width, True)
    dense = plain.moments(numbered(0, rows.dense, rows.y), moments.frame)
    assert_allclose(moments.products.toarray(), dense.products, atol=1e-6)
    assert loss.absorbed(moments).rank == plain._solve(dense)[1] == loss.least_rows - 1
    assert_allclose(loss.absorbed(moments).solution(), plain._solve(dense)[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore:Among the kept rows", "ignore:Nearly collinear")
@pytest.mark.parametrize(
    "options",
    [{}, {"memory": "200kB"}, {"alpha": "auto"}, {"init": "classical"}, {"fit_intercept": False}, "sheared"],
    ids=str,
)
def test_a_sparse_gram_matrix_gives_the_fit_of_a_dense_one(options, monkeypatch):
    frame, y, _ = shops(6000, 30)
    if options == "sheared":
        frame, options = frame.assign(b=frame.a + 1e-5 * frame.b), {}
    dense = TrimmedRegression(**options).fit(frame, y)
    monkeypatch.setattr(coded, "ABSORBED_LEVELS", 20)
    model = TrimmedRegression(**options).fit(frame, y)
    for name in ("coef_", "intercept_", "stderr_", "intercept_stderr_", "scale_", "objective_"):
        assert_allclose(getattr(model, name), getattr(dense, name), rtol=1e-5, atol=1e-7)


def test_many_levels_have_the_coefficients_and_errors_of_least_squares():
    frame, y, _ = shops(3000, 230)
    model = TrimmedRegression(1.0).fit(frame, y)
    design = np.column_stack([dummies(frame, model._schema.feature_names), np.ones(len(y))])
    coef, (squares,), *_ = np.linalg.lstsq(design, y)
    errors = np.linalg.norm(np.linalg.pinv(design), axis=1) * np.sqrt(squares / (len(y) - len(coef)))
    assert len(coded.absorbed_columns(model._schema.owner()))
    assert_allclose([*model.coef_, model.intercept_], coef, rtol=1e-7)
    assert_allclose([*model.stderr_, model.intercept_stderr_], errors, rtol=1e-7)


def test_a_checkpoint_holds_a_sparse_gram_matrix(tmp_path, monkeypatch):
    def stop(event):
        if event.pass_number == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(coded, "ABSORBED_LEVELS", 20)
    frame, y, _ = shops(12_000, 25)
    with pytest.raises(KeyboardInterrupt):
        TrimmedRegression(memory="100kB", checkpoint=tmp_path, progress=stop).fit(frame, y)
    assert any(b"sparse" in path.read_bytes() for path in tmp_path.glob("*.npz"))
    fresh = TrimmedRegression(memory="100kB").fit(frame, y)
    resumed = TrimmedRegression(memory="100kB", checkpoint=tmp_path).fit(frame, y)
    assert resumed.n_passes_ == fresh.n_passes_ - 2
    assert_array_equal(resumed.coef_, fresh.coef_)


def test_the_checksum_sees_a_changed_level_and_not_the_chunking():
    x = block_of(shops(300, 20)[0])[0].x
    whole, changed = block_checksum(Block(x), 0), x[np.arange(300)]
    changed.codes[9, 0] ^= 1
    assert (block_checksum(Block(x[:77]), 0) + block_checksum(Block(x[77:]), 77)) % WORD == whole
    assert block_checksum(Block(changed), 0) != whole
    assert block_checksum(Block(x), 0, version=1) == block_checksum(Block(np.asarray(x)), 0, version=1)


@pytest.mark.parametrize(("levels", "memory"), [(20, "100kB"), (120, "256MB"), (120, "400kB")])
def test_the_fit_is_least_squares_on_its_kept_rows_and_finds_every_level(levels, memory):
    frame, y, sound = shops(20_000, levels)
    model = TrimmedRegression(0.8, memory=memory).fit(frame, y)
    design = np.column_stack([dummies(frame, model._schema.feature_names), np.ones(len(y))])
    kept = model.is_kept(frame, y)
    assert kept.sum() == model.n_kept_ == 16_000
    raw = np.linalg.lstsq(design[kept], y[kept])[0]
    assert_allclose(np.append(model.raw_coef_, model.raw_intercept_), raw, atol=1e-5)
    assert np.abs(model.predict(frame) - design @ np.linalg.lstsq(design[sound], y[sound])[0]).max() < 1


@pytest.mark.filterwarnings("ignore:Among the kept rows")
def test_the_papers_rounds_are_the_same_with_codes():
    frame, y, _ = shops(12_000, 12)
    codes = TrimmedRegression(0.8, init="classical", memory="60kB").fit(frame, y)
    dense = TrimmedRegression(0.8, init="classical").fit(dummies(frame, codes._schema.feature_names), y)
    assert codes.objective_ == pytest.approx(dense.objective_)


def test_categories_alone_and_a_mean_of_them():
    frame, _, sound = shops(3000, 70)
    y = frame.shop.str[1:].astype(float).to_numpy() + np.where(sound, np.sin(np.arange(3000)) / 9, 500)
    model = TrimmedRegression(0.8).fit(frame[["shop"]], y)
    assert np.mean(np.abs(model.predict(frame[["shop"]]) - y)[sound] < 0.5) > 0.995
    mean = TrimmedMean(0.8).fit(frame)
    assert_allclose(
        mean.location_, TrimmedMean(0.8).fit(dummies(frame, mean._schema.feature_names)).location_
    )


def test_tables_and_arrays_are_cleaned_alike_and_unseen_levels_are_missing(tmp_path):
    frame, y, sound = shops(4000, 20)
    frame.loc[0, "b"], frame.loc[1, "b"] = -9999, np.nan
    frame.assign(y=y).to_parquet(tmp_path / "t.parquet")
    xr.Dataset.from_dataframe(frame.assign(y=y)).to_zarr(tmp_path / "t.zarr", zarr_format=2)
    table, arrays = (
        clean(tmp_path / f"t.{kind}", tmp_path / f"out.{kind}", target="y", features=list(frame))
        for kind in ("parquet", "zarr")
    )
    assert (table.n_outliers, table.n_missing) == (arrays.n_outliers, 1)
    assert table.n_outliers == pytest.approx((~sound).sum(), rel=0.06)
    assert_allclose(table.model.coef_, arrays.model.coef_)
    with pytest.warns(ItrimWarning, match="unseen"):
        assert np.isnan(table.model.predict(frame[2:4].assign(shop=["new", "s0"]))).tolist() == [True, False]
