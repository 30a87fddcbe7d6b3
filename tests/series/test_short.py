"""Series of a few values borrow strength from the others."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import optimize, stats

from itrim_dask import clean, fit_along, fit_groups


def stack(frames, pixels=3000, size=20, seed=0):
    """Return frames of one noise level, and the hits in the first."""
    rng = np.random.default_rng(seed)
    hits = np.zeros((frames, pixels), bool)
    hits[0] = rng.random(pixels) < 0.05
    return rng.normal(100, 1, hits.shape) + size * hits, hits


def long_form(values):
    steps, pixels = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"pixel": pixels, "step": steps * 1.0, "level": values.ravel()})


@pytest.mark.parametrize(("frames", "degree"), [(3, 0), (5, 0), (10, 0), (6, 1)])
def test_hits_are_found_where_the_pixels_share_their_noise(frames, degree):
    values, hits = stack(frames)
    outlier = fit_along(values, 0, degree=degree).outlier.values
    assert outlier[hits].mean() > 0.95 and outlier[~hits].mean() < 0.002


def test_scales_are_moderated_as_by_the_likeliest_prior():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(6, 4000)) * np.sqrt(4 * 8 / rng.chisquare(8, 4000))
    own = values.var(axis=0, ddof=1)
    freedom, typical = optimize.fmin(
        lambda prior: -stats.f.logpdf(own, 5, prior[0], scale=prior[1]).sum(), [5, 1], disp=False
    )
    moderated = np.sqrt((5 * own + freedom * typical) / (5 + freedom))
    ratios = fit_along(values, 0).scale.values / moderated
    assert np.allclose(np.quantile(ratios, [0.05, 0.95]), 1, atol=0.08)


@pytest.mark.parametrize("frames", [3, 5])
@pytest.mark.parametrize("spread", [1, 3])
def test_the_prior_has_little_weight_where_scales_differ_widely(frames, spread):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(frames, 4000)) * rng.lognormal(0, spread, 4000)
    assert fit_along(values, 0).n_outliers.sum() < 0.002 * values.size


@pytest.mark.parametrize("frames", [3, 5])
def test_stars_are_not_judged_by_the_noise_of_the_sky(frames):
    rng, hits = np.random.default_rng(4), stack(frames)[1]
    is_star = rng.random(3000) < 0.05
    outlier = fit_along(
        rng.poisson(100 + is_star * rng.lognormal(7, 1.5, 3000), hits.shape) + 300 * hits, 0
    ).outlier.values
    assert outlier[hits & ~is_star].mean() > 0.95 and outlier[~hits & is_star].mean() < 0.01


@pytest.mark.parametrize("frames", [4, 30])
def test_chunks_and_jobs_give_the_same(tmp_path, frames):
    values = stack(frames, 120)[0]
    values[4:, ::5] = np.nan  # in the longer cube, gaps make these pixels short
    cube = xr.DataArray(values.reshape(frames, 10, 12), dims=("time", "y", "x"), name="v")
    expected = fit_along(cube, "time")[["scale", "p_value", "outlier"]].load()
    assert (expected.outlier[0] == (cube[0] > 110)).all()
    for chunks in ({"time": 1}, {"y": 3, "x": 5}):
        lazy = fit_along(cube.chunk(chunks).transpose("x", "time", "y"), "time", memory=cube.nbytes - 1)
        xr.testing.assert_equal(lazy[list(expected)].transpose(*cube.dims), expected)
    clean(cube, tmp_path / "out", along="time", noise="gaussian", memory="60kB", keep_missing=True)
    maps = xr.open_zarr(tmp_path / "out", group="fit")
    assert maps.scale.equals(expected.scale) and maps.p_value.equals(expected.p_value)
    rows = long_form(values).sample(frac=1, random_state=0)
    for memory in ("1GB", "10kB"):
        groups = fit_groups(rows, "pixel", features=["level"], memory=memory)
        assert np.allclose(groups.scale, expected.scale.values.ravel(), rtol=1e-9)


def test_a_long_cube_reads_no_lenders_unless_a_pixel_is_short():
    reads = []
    cube = xr.DataArray(stack(30, 400)[0]).chunk(dim_1=10)
    cube.data = cube.data.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0)))
    assert fit_along(cube, 0, memory="30kB").scale[0].compute() > 0 and len(reads) == 1


def test_a_cluster_gives_the_same_for_stored_and_persisted_chunks():
    values = stack(30, 100)[0]
    values[4:, ::5] = np.nan
    with Client(
        processes=False, n_workers=2, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        for frames in (values[:4], values):
            cube = xr.DataArray(frames).chunk(dim_1=25)
            results = [fit_along(one, 0, memory=frames.nbytes - 1).scale for one in (cube, cube.persist())]
            assert all(one.equals(fit_along(frames, 0).scale) for one in results)


@pytest.mark.parametrize("others", [2, 20])
def test_two_equal_rows_of_three_do_not_condemn_later_ones(tmp_path, others):
    rng = np.random.default_rng(3)

    def trips(van, n):
        km = rng.uniform(5, 90, n)
        return pd.DataFrame({"van": van, "km": km, "minutes": 10 + km + rng.normal(0, 3, n)})

    rare = pd.DataFrame({"van": -1, "km": [12.0, 80, 12], "minutes": [23.0, 88, 23]})
    first = pd.concat([rare, *(trips(van, 40) for van in range(others))], ignore_index=True)
    clean(first, tmp_path / "first.parquet", by="van", target="minutes")
    later = trips(-1, 50)
    later.loc[0, "minutes"] += 10_000
    clean(later, tmp_path / "later.parquet", model=tmp_path / "first.parquet")
    assert np.flatnonzero(pd.read_parquet(tmp_path / "later.parquet").outlier).tolist() == [0]


def test_each_column_of_short_groups_has_its_own_prior(tmp_path):
    (small, hits), large = stack(5, 300), 1000 * stack(5, 300, size=0, seed=1)[0]
    large[1, ::3] = np.nan
    rows = long_form(small).drop(columns="step").assign(large=large.ravel())
    clean(rows, tmp_path / "out.parquet", by="pixel", keep_missing=True, noise="gaussian")
    outlier = pd.read_parquet(tmp_path / "out.parquet").outlier
    assert outlier[hits.ravel()].all() and outlier[~hits.ravel()].mean() < 0.005
