"""`clean` with known uncertainties, and with more outliers than the default trims."""

import numpy as np
import pandas as pd
import pytest

from itrim_dask import clean
from itrim_dask.errors import InputError, ItrimWarning

N = 3000
ROWS = np.arange(N)


@pytest.fixture
def shifted():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), columns=["a", "y"])
    return frame.assign(y=frame.y + 2 * frame.a + 30 * (ROWS % 10 < 3))


@pytest.fixture
def uncertain():
    rng = np.random.default_rng(0)
    a, error = rng.normal(size=N), 0.01 * rng.lognormal(sigma=2, size=N)
    frame = pd.DataFrame({"a": a, "y": 2 * a + error * (rng.normal(size=N) + 40 * (ROWS % 200 == 0))})
    return frame.assign(error=np.where(ROWS == 7, np.nan, error))


@pytest.mark.parametrize("choice", [{"target": "y"}, {"features": "y"}])
def test_a_default_that_breaks_down_goes_on_with_auto(shifted, tmp_path, choice):
    shifted["y"] -= 2 * shifted.a * ("target" not in choice)
    with pytest.warns(ItrimWarning, match='went on with alpha="auto", which found 70%'):
        summary = clean(shifted, tmp_path / "out.parquet", checkpoint=tmp_path / "passes", **choice)
    assert (summary.model.alpha, summary.far_fraction, summary.n_passes) == ("auto", None, 3)
    assert pd.read_parquet(tmp_path / "out.parquet").outlier[ROWS % 10 < 3].all()
    assert summary.outlier_fraction < 0.305 and summary["alpha"] == pytest.approx(0.7, abs=0.005)
    assert not (tmp_path / "passes").exists()


def test_a_given_alpha_stands(shifted, tmp_path):
    with pytest.warns(ItrimWarning, match="Lower alpha"):
        summary = clean(shifted, tmp_path / "out", target="y", alpha=0.8, noise="gaussian")
    assert summary.model.alpha == 0.8 and summary.far_fraction == pytest.approx(0.3, abs=0.02)


def test_a_job_resumes_within_its_second_fit(shifted, tmp_path):
    shifted.to_parquet(source := tmp_path / "rows.parquet")
    options = {"target": "y", "memory": "60kB"}
    with pytest.warns(ItrimWarning, match="went on"):
        passes = clean(source, tmp_path / "whole", **options).n_passes

    def stop(event):
        if event.pass_number == passes - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        clean(source, tmp_path / "out", progress=stop, **options)
    with pytest.warns(ItrimWarning) as caught:
        resumed = clean(source, tmp_path / "out", **options)
    assert ["went on" in str(one.message) for one in caught] == [True]
    assert resumed.n_passes <= 3 < passes and resumed.model.coef_ == pytest.approx([2], abs=0.1)


@pytest.mark.parametrize(
    ("name", "noise"), [("t.csv", "gaussian"), ("t.parquet", "learned"), ("t.zarr", "auto")]
)
def test_residuals_are_judged_over_sigma(uncertain, tmp_path, name, noise):
    source = tmp_path / name
    if name == "t.zarr":
        uncertain.to_xarray().to_zarr(source, consolidated=False)
    else:
        getattr(uncertain, f"to_{source.suffix[1:]}")(source, index=False)
    summary = clean(source, tmp_path / "out", target="y", sigma="error", noise=noise, save=tmp_path / "model")
    assert summary.model.feature_names_in_.tolist() == ["a"] and summary.missing_by_column == {"error": 1}
    assert 15 <= summary.n_outliers <= 23
    worst = summary.worst_rows[0]
    assert (worst["row"] % 200, worst["column"]) == (0, "y")
    assert worst["value"] == pytest.approx(uncertain.y[worst["row"]])
    assert worst["expected"] == pytest.approx(
        2 * uncertain.a[worst["row"]], abs=uncertain.error[worst["row"]]
    )
    renamed = uncertain.rename(columns={"error": "doubt"})
    assert (
        clean(renamed, tmp_path / "new", model=tmp_path / "model", sigma="doubt").n_outliers
        == summary.n_outliers
    )


@pytest.mark.parametrize("noise", ["gaussian", "learned"])
def test_a_mean_with_sigma(uncertain, tmp_path, noise):
    frame = uncertain.assign(y=uncertain.y - 2 * uncertain.a + 5).drop(columns="a")
    summary = clean(frame, tmp_path / "out.parquet", sigma="error", noise=noise, mask=True)
    blank = pd.read_parquet(tmp_path / "out.parquet").y.isna()
    assert blank[ROWS % 200 == 0].all() and blank.sum() <= 23
    assert summary.model.location_ == pytest.approx([5], abs=1e-4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sigma": "a"}, r"sigma \('a'\) is -0.13\d* at row 1"),
        ({"sigma": "y", "target": "y"}, "cannot be fitted too"),
        ({"sigma": "error", "method": "covariance"}, "for the mean and the regression"),
        ({"sigma": "eror"}, "eror"),
        ({"sigma": np.ones(N)}, "the name of"),
    ],
)
def test_errors(uncertain, tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        clean(uncertain, tmp_path / "out", **keywords)
