import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from itrim_dask.datasets import make_mean, make_regression
from itrim_dask.errors import InputError


def assert_standard_normal(values):
    assert stats.kstest(values.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("setting", [1, 2])
def test_univariate_rows_have_the_papers_noise(setting):
    data = make_mean(setting, 20_000)
    x, i = data.X.compute(), np.arange(1, 20_001)
    assert (x.shape, data.n_clean, data.y, data.truth.tolist()) == ((20_000, 1), 16_000, None, [0])
    assert_standard_normal(x[1:16_000, 0] / (1 if setting == 1 else np.log(i[1:16_000])))
    assert_standard_normal(x[16_000:, 0] / i[16_000:])


def test_rows_are_numbered_from_one_and_the_noise_starts_after_the_clean_rows():
    unit = make_mean(1, 10, alpha=1).X.compute()[:, 0]
    np.testing.assert_allclose(make_mean(1, 10).X.compute()[:, 0] / unit, [1] * 8 + [9, 10])
    np.testing.assert_allclose(make_mean(2, 10).X.compute()[:, 0] / unit, [*np.log(range(1, 9)), 9, 10])
    np.testing.assert_allclose(make_mean(3, 10, 1).X.compute()[:, 0] / unit, [1] * 8 + [10, 10])


def test_setting_3_is_spherical():
    x = make_mean(3, 50_000).X.compute()
    assert_standard_normal(x[:40_000])
    assert_standard_normal(x[40_000:] / 10)
    np.testing.assert_allclose(np.cov(x[:40_000].T), np.eye(10), atol=0.03)
    assert len(np.unique(x)) == x.size


@pytest.mark.parametrize("seed", range(3))
def test_setting_4_has_the_papers_random_covariance(seed):
    x, unit = (make_mean(setting, 200, random_state=seed).X.compute() for setting in (4, 3))
    root = np.linalg.lstsq(unit, x)[0]
    np.testing.assert_allclose(unit @ root, x, atol=1e-10)
    covariance = root.T @ root
    upper = np.abs(covariance[np.triu_indices(10, 1)])
    assert np.linalg.eigvalsh(covariance)[0] == pytest.approx(0.2)
    np.testing.assert_allclose(np.diag(covariance), covariance[0, 0])
    assert upper.max() < 0.5
    assert 0.25 < np.mean(upper < 1e-12) < 0.75


def test_regression_has_the_papers_design_and_noise():
    data = make_regression(5_000)
    X, y = dask.compute(data.X, data.y)
    noise = y - X @ data.truth
    assert (X.shape, data.n_clean) == ((5_000, 100), 4_000)
    assert np.linalg.norm(data.truth) == pytest.approx(1)
    assert_standard_normal(X[::10])
    assert_standard_normal(noise[:4_000])
    assert_standard_normal(noise[4_000:] / 10)
    assert np.abs(X[:4_000].T @ noise[:4_000] / 4_000).max() < 0.07


def values(setting, n, d, **options):
    if setting:
        return make_mean(setting, n, d, **options).X.compute()
    data = make_regression(n, d, **options)
    return np.column_stack(dask.compute(data.X, data.y))


@given(st.integers(0, 4), st.integers(1, 1_500), st.sampled_from([1, 7, 100]), st.integers(1, 9))
def test_values_do_not_depend_on_chunking(setting, n, d, n_chunks):
    np.testing.assert_array_equal(values(setting, n, d, chunk_rows=-(-n // n_chunks)), values(setting, n, d))


@pytest.mark.parametrize("setting", range(5))
def test_seeds_give_different_data_even_in_one_graph(setting):
    made = [
        make_mean(setting, 9, random_state=seed).X if setting else make_regression(9, random_state=seed).y
        for seed in (0, 0, 1)
    ]
    first, again, other = dask.compute(*made)
    np.testing.assert_array_equal(first, again)
    assert (first[1:] != other[1:]).all()


def test_terabytes_are_lazy_and_any_part_can_be_read():
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        mean, regression = make_mean(1, 10**10, chunk_rows=10**6), make_regression(10**10, chunk_rows=10**6)
    assert regression.X.nbytes == 8 * 10**12
    assert mean.n_clean == 8 * 10**9
    assert_standard_normal(mean.X.blocks[-1].compute()[-1_000:] / 1e10)


def test_the_clean_count_is_not_thrown_off_by_rounding_or_narrow_integers():
    assert make_mean(1, 100, alpha=0.07).n_clean == 7
    assert make_regression(np.int8(101), np.int8(100), chunk_rows=np.int8(100)).y.compute().shape == (101,)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n", value) for value in (0, -1, 2.5, "9", None, True)],
        *[("d", value) for value in (0, 1.5)],
        *[("alpha", value) for value in (0, 1.1, float("nan"), "0.8", None)],
        *[("chunk_rows", value) for value in (0, -1, "auto")],
        *[("random_state", value) for value in (-1, 0.5, None, np.random.default_rng(0))],
    ],
)
def test_bad_arguments_are_named(name, value):
    arguments = {"n": 10, name: value}
    with pytest.raises(InputError, match=f"^{name} "):
        make_mean(4, **arguments)
    with pytest.raises(InputError, match=f"^{name} "):
        make_regression(**arguments)


@pytest.mark.parametrize("setting", [0, 5, "1", True, None])
def test_an_unknown_setting_is_refused(setting):
    with pytest.raises(InputError, match="1, 2, 3 and 4"):
        make_mean(setting, 10)


def test_too_many_chunks_are_refused_with_the_size_that_works():
    with pytest.raises(InputError, match="chunk_rows of at least 100,000,000"):
        make_regression(10**15)
