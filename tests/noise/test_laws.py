import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from itrim_dask import OutlierScreen
from itrim_dask._noise.conditional import conditional
from itrim_dask._noise.law import TABLE_ERROR, learn_law
from itrim_dask._noise.strays import without_strays

LAWS = {
    "gaussian": stats.norm(),
    "log-normal": stats.lognorm(1),
    "t3": stats.t(3),
    "t5": stats.t(5, loc=100),
    "exponential": stats.expon(),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_deviates_are_scipys_in_the_body_and_no_larger_in_the_tails(law):
    learned = learn_law(np.sort(law.rvs(50_000, random_state=0)))
    body, tails = np.linspace(-0.8, 0.8, 17), np.array([-3.5, 3.5])
    np.testing.assert_allclose(learned(law.ppf(stats.norm.cdf(body))), body, atol=0.04)
    assert (np.abs(learned(law.ppf(stats.norm.cdf(tails)))) < 3.65).all()


@pytest.mark.parametrize("rate", [0.001, 0.01])
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_clean_rows_are_flagged_at_most_at_twice_the_rate(law, rate):
    X = law.rvs((60_000, 4), random_state=1)
    assert OutlierScreen(rate).fit(X[:20_000]).is_outlier(X[20_000:]).mean() <= 2 * rate


def test_related_heavy_tailed_columns_keep_the_rate():
    shape = 0.9 + 0.1 * np.eye(4)
    X = stats.multivariate_t(shape=shape, df=5).rvs(30_000, random_state=0)
    assert OutlierScreen().fit(X).is_outlier(X).mean() <= 0.002
    X = np.exp(stats.multivariate_normal(cov=shape).rvs(30_000, random_state=0))
    assert OutlierScreen().fit(X).is_outlier(X).mean() <= 0.002


@given(arrays(float, st.integers(1, 60), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_any_column_gets_a_rising_law_and_finite_scores(values):
    with np.errstate(all="ignore"):
        law = learn_law(np.sort(values))
        exact = np.interp(values, law.values, law.deviates)
    assert (np.diff(law.deviates) >= 0).all()
    np.testing.assert_allclose(law(values), exact, atol=2 * TABLE_ERROR + 1e-5)
    scores = OutlierScreen().fit(values[:, None]).outlier_score(np.append(values, [1e308, -1e308])[:, None])
    assert ((scores >= 0) & (scores < 100)).all()


@given(st.integers(0, 1000), st.integers(2, 6))
def test_conditional_residuals_are_those_of_the_textbook_formula(seed, d):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(d, d))
    covariance = root @ root.T / d + np.eye(d)
    z = np.where(rng.random((d, 12)) < 0.3, np.nan, rng.normal(size=(d, 12)))
    residuals, expected = conditional(z, np.linalg.inv(covariance), np.arange(d))
    for cell, row in np.ndindex(z.shape):
        others = [at for at in range(d) if at != cell and not np.isnan(z[at, row])]
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, cell])
        mean = slopes @ z[others, row]
        deviation = np.sqrt(covariance[cell, cell] - slopes @ covariance[others, cell])
        assert expected[cell, row] == pytest.approx(mean, abs=0.03)
        assert residuals[cell, row] == pytest.approx((z[cell, row] - mean) / deviation, abs=0.03, nan_ok=True)


@pytest.mark.parametrize(
    ("sound", "stray"),
    [
        (stats.lognorm(0.6, scale=50), lambda values: values * 1000),
        (stats.lognorm(0.5, scale=200_000), lambda values: -9999),
        (stats.norm(50, 10), lambda values: 137.5),
        (stats.poisson(2), lambda values: 99),
        (stats.norm(), lambda values: 9.97e36),
    ],
)
def test_a_fault_in_a_tenth_of_a_column_is_set_aside(sound, stray):
    values = sound.rvs(3000, random_state=0).astype(float)
    values[:300] = stray(values[:300])
    np.testing.assert_array_equal(without_strays(np.sort(values))[0], np.sort(values[300:]))


@pytest.mark.parametrize(
    "values",
    [
        np.repeat([0.0, 1.0], [2990, 10]),
        np.repeat([92.0, 95.0, 99.0], 1000),
        np.append(np.zeros(300), np.random.default_rng(0).normal(5000, 700, 2700)),
        np.random.default_rng(0).normal(np.repeat([40.7, 52.5], [2700, 300]), 0.01),
        np.repeat([*range(100, 290, 10), 1100.0], 150),
        np.minimum(np.random.default_rng(0).normal(50, 10, 3000), 60),
    ],
    ids=["rare ones", "years", "zero means none", "two towns", "stations", "capped"],
)
def test_honest_heaps_are_no_outliers(values):
    assert OutlierScreen().fit(values[:, None]).is_outlier(values[:, None]).mean() < 0.002
