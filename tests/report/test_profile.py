import tracemalloc
from functools import partial
from itertools import pairwise

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itrim_dask._report import charts, formats
from itrim_dask._report.profile import choose_bins, find_bursts, read_profile, score_position
from itrim_dask._stores.output import Output


def piece(scores, cutoff, start):
    rows = start + np.arange(len(scores))
    return {"row": rows, "score": scores, "missing": np.isnan(scores), "outlier": scores > cutoff}


def profiled(scores, cutoff, n_pieces=3):
    borders = np.linspace(0, len(scores), n_pieces + 1).astype(int)
    pieces = [partial(piece, scores[start:stop], cutoff, start) for start, stop in pairwise(borders)]
    bins = choose_bins(len(scores), cutoff)
    return read_profile(Output({}, pieces), bins), bins


CUTOFFS = [3.29, 0.0, -1.2, -40.0, 250.0, 1e200]
SCORES = st.lists(st.floats(-20, 200) | st.sampled_from([*CUTOFFS, np.nan, np.inf, 1e308]), min_size=1)


@given(SCORES, st.sampled_from([*CUTOFFS, np.inf]), st.integers(1, 20), st.integers(1, 9))
def test_the_profile_is_numpys_under_any_chunking(values, cutoff, n_pieces, repeats):
    scores = np.array(values * repeats)
    profile, bins = profiled(scores, cutoff, n_pieces)
    valid, starts = np.flatnonzero(~np.isnan(scores)), np.arange(0, len(scores), bins.stretch_rows)
    np.testing.assert_array_equal(profile.valid, np.add.reduceat(~np.isnan(scores), starts))
    np.testing.assert_array_equal(profile.outliers, np.add.reduceat(scores > cutoff, starts))
    np.testing.assert_array_equal(profile.worst_rows, valid[np.argsort(-scores[valid], kind="stable")][:12])
    assert profile.n_infinite == np.isinf(scores).sum()

    edges, counts, beyond = charts.score_bars(profile, bins)
    assert counts.sum() == len(valid)
    assert len(counts) <= charts.MOST_BARS + 4
    if cutoff < np.inf:
        assert counts[beyond].sum() == np.sum(scores > cutoff)
    inside = score_position(scores[(scores > bins.edges[0]) & (scores <= bins.edges[-1])])
    below = np.cumsum(counts[1:-1])
    assert ((inside[:, None] < edges[2:-1] - 1e-9).sum(axis=0) <= below).all()
    assert ((inside[:, None] < edges[2:-1] + 1e-9).sum(axis=0) >= below).all()


@pytest.mark.parametrize("cutoff", [-40.0, 1e200, np.inf])
def test_any_cutoff_can_be_drawn(cutoff):
    profile, bins = profiled(np.array([-600, 0, 2, np.nan, np.inf]), cutoff)
    assert charts.score_chart(charts.NARROW, profile, bins, cutoff).startswith("data:image/svg")


@pytest.mark.parametrize("n", [500, 10_000, 200_000])
@pytest.mark.parametrize("rate", [0.001, 0.01, 0.15])
def test_evenly_spread_outliers_make_no_burst(n, rate):
    for seed in range(3):
        scores = 9.0 * (np.random.default_rng(seed).random(n) < rate)
        assert find_bursts(*profiled(scores, 3.0), 0.001) == []


def test_bursts_are_found_at_both_ends_and_ranked():
    scores = 9.0 * (np.random.default_rng(0).random(9_990) < 0.01)
    scores[:100], scores[9_700:], scores[3_000:6_000] = 9, 9, np.nan
    bursts = find_bursts(*profiled(scores, 3.0), 0.001)
    assert [tuple(vars(burst).values()) for burst in bursts] == [(9_700, 9_989, 290, 1), (0, 99, 100, 1)]


def test_memory_follows_the_piece_and_not_the_rows():
    size, n_pieces = 20_000, 200
    pieces = [partial(piece, np.zeros(size), 3.0, 0)] * n_pieces  # all scores tie for the worst
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="sync"):
            profile = read_profile(Output({}, pieces), choose_bins(size, 3.0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert profile.valid.sum() == size * n_pieces
    assert peak < size * n_pieces


def test_numbers_are_not_rounded_into_something_else():
    shares = [0, 1e-9, 0.0123, 0.99999, 1]
    assert [formats.percent(share) for share in shares] == ["0%", "1e-07%", "1.23%", ">99.9%", "100%"]
    values = [-0.0, -2.5e-9, 999.99, 1234567.8, 3e200, -np.inf]
    assert [formats.number(one) for one in values] == ["0", "−2.5e-09", "1,000", "1,234,568", "3e+200", "−∞"]
