import numpy as np
import pandas as pd
import pytest


@pytest.mark.filterwarnings("always::itrim_dask.errors.ItrimWarning")
def test_fit_says_that_it_went_on_and_the_report_shows_it(itrim, tmp_path):
    rng, source = np.random.default_rng(0), tmp_path / "rows.csv"
    a, error = rng.normal(size=1000), rng.uniform(1, 5, 1000)
    y = 2 * a + error * (rng.normal(size=1000) + 30 * (np.arange(1000) < 300))
    pd.DataFrame({"a": a, "y": y, "error": error}).to_csv(source, index=False)
    words = ["--target", "y", "--sigma", "error"]
    fitted = itrim("fit", source, *words, "--json")
    assert 'went on with alpha="auto"' in fitted.stderr
    assert fitted.json["coef"] == pytest.approx([2], abs=0.3)
    assert fitted.json["alpha"] == pytest.approx(0.7, abs=0.01)
    assert itrim("clean", source, tmp_path / "out", *words, "--alpha", "auto").status == 0
    assert itrim("report", tmp_path / "out", tmp_path / "page.html").status == 0
    assert "auto: 0.7" in (tmp_path / "page.html").read_text()
