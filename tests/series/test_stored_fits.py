"""Fits of format 1 keep judging as they did. Never write tests/fixtures/fits-1 again."""

from pathlib import Path

import pytest

from itrim_dask import clean

from .support import fleet, spiky_cube

FITS = Path(__file__).parents[1] / "fixtures" / "fits-1"


@pytest.mark.parametrize(
    ("name", "data", "n_outliers", "highest"),
    [
        ("pixels.zarr", spiky_cube(40, (2, 3))[0], 11, 41.32529135),
        ("groups.parquet", fleet(4, 200)[0], 10, 30.89577673),
    ],
)
def test_they_give_the_flags_of_their_day(tmp_path, name, data, n_outliers, highest):
    summary = clean(data, tmp_path / "out", model=FITS / name)
    assert (summary.n_outliers, summary.worst_rows[0]["score"]) == (n_outliers, pytest.approx(highest))
