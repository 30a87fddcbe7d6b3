import re
from itertools import pairwise

import numpy as np
import pytest

from examples import paper_figures, readme_picture
from itrim_dask import itm
from itrim_dask.datasets import make_mean


@pytest.mark.parametrize(
    ("setting", "repetitions", "low", "high"),
    [
        (1, 20, 0.97, 1.05),
        (2, 200, 0.95, 1.1),
        (3, 5, 0.98, 1.03),
        (4, 5, 0.98, 1.03),
        (None, 6, 1.1, 1.35),
    ],
)
def test_the_error_is_near_the_oracles_and_far_below_the_plain_one(setting, repetitions, low, high):
    trimmed, oracle, plain = paper_figures.mean_errors(setting, 1_000, repetitions)
    assert low < trimmed / oracle < high
    assert plain > 3 * trimmed


def assert_lemma_2(X, start, largest_variance, **options):
    """Each round halves the distance to the mean, which is zero, up to 2 sqrt(d lambda)."""
    slack = 2 * np.sqrt(X.shape[1] * largest_variance)
    path = [start, *(itm(X, rounds=rounds, **options).location_ for rounds in range(1, 9))]
    distances = np.linalg.norm(path, axis=1)
    for before, after in pairwise(distances):
        assert after <= before / 2 + slack
    assert distances[-1] <= distances[0] / 2**8 + 2 * slack
    return distances / slack


@pytest.mark.parametrize("setting", [1, 2, 3, 4])
def test_lemma_2_bounds_each_round(setting):
    X = make_mean(setting, 1_000, random_state=setting).X.compute()
    variance = {1: 1, 2: np.log(800) ** 2, 3: 1, 4: np.linalg.eigvalsh(np.atleast_2d(np.cov(X[:800].T)))[-1]}
    assert_lemma_2(X, X.mean(axis=0), variance[setting])
    far = np.full(X.shape[1], 1e4)
    assert_lemma_2(X, far, variance[setting], init=far)


def test_lemma_2_holds_when_the_noisy_rows_are_placed_to_slow_the_rounds():
    X = make_mean(1, 1_000, alpha=1).X.compute()
    X[800:, 0] = np.geomspace(1, 1e9, 200)
    distances = assert_lemma_2(X, X.mean(axis=0), 1)
    assert distances[1] > 10  # so the halving, and not the slack, is what later rounds must meet


def test_the_example_draws_three_figures_and_prints_each_ratio(tmp_path, capsys):
    paper_figures.main([str(tmp_path / "figures"), "--quick"])
    assert [file.read_bytes()[:4] for file in (tmp_path / "figures").iterdir()] == [b"\x89PNG"] * 3
    lines = capsys.readouterr().out.splitlines()[1:]
    trimmed, oracle, _ = paper_figures.mean_errors(None, 1_000, 2)
    assert len(lines) == 10
    assert lines[-1].split()[-4:-1] == ["1,000", f"{trimmed:.4f}", f"{trimmed / oracle:.2f}"]


def test_the_readme_picture_shows_a_fit_that_least_squares_misses(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(readme_picture, "N_ROWS", 10_000)
    readme_picture.main(tmp_path / "overview.png")
    ours, plain = map(float, re.findall(r"(?:slope|squares) (\S+),", capsys.readouterr().out))
    assert ours == pytest.approx(1.5, abs=0.03)
    assert plain < 0.5
    assert (tmp_path / "overview.png").stat().st_size < 100_000
