import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from itrim_dask import TrimmedCovariance, TrimmedMean, TrimmedRegression, itsm
from itrim_dask._dask.tasks import one_blas_thread, reduce_tasks
from tests import oracle

X, y, _ = oracle.paper_regression(30_000, 4)


def fits(chunks, **options):
    lazy, target = da.from_array(X, chunks), da.from_array(y, 7000)
    options["memory"] = "64kB"
    regression = TrimmedRegression(**options).fit(lazy, target)
    return [
        regression.coef_,
        regression.raw_coef_,
        regression.outlier_score(lazy, target).compute(),
        itsm(lazy, target, **options).coef_,
        TrimmedMean(**options).fit(lazy).location_,
        TrimmedCovariance(**options).fit(lazy).covariance_,
    ]


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-11)


@pytest.fixture(scope="module")
def expected():
    with dask.config.set(scheduler="synchronous"):
        return fits(-1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(params=["synchronous", "threads", "cluster"])
def scheduler(request):
    choice = request.getfixturevalue("client") if request.param == "cluster" else request.param
    with dask.config.set(scheduler=choice):
        yield


def test_every_scheduler_gives_the_same_answer(scheduler, expected):
    assert_same(fits(3500), expected)


@pytest.mark.parametrize("chunks", [(1777, 1), ((1, 0, 29_000, 999), 3)])
def test_every_chunking_gives_the_same_answer(chunks, expected):
    assert_same(fits(chunks), expected)


def test_progress_reports_passes_chunks_and_rounds(scheduler):
    events = []
    model = TrimmedRegression(memory="64kB", progress=events.append).fit(da.from_array(X, 3000), y)
    for number in range(1, model.n_passes_ + 1):
        done = [event.chunks_done for event in events if event.pass_number == number]
        assert done == sorted(done) and set(done) == set(range(11))
    assert {event.stage for event in events} == {"survey", "trim", "reweight"}
    assert (events[-1].round, events[-1].objective) == (model.n_iter_, model.objective_)


def test_an_error_in_a_task_reaches_the_caller(scheduler):
    def unreadable(block):
        raise OSError("disk on fire")

    broken = da.from_array(X, 3000).map_blocks(unreadable, meta=X[:0])
    with pytest.raises(OSError, match="disk on fire"):
        TrimmedMean(progress=lambda event: None).fit(broken)


def test_the_bar_goes_to_stderr(capsys):
    TrimmedMean(progress=True).fit(X)
    printed = capsys.readouterr()
    assert "pass 1" in printed.err and not printed.out


def test_one_compute_per_pass():
    computes = []

    def counting(graph, keys, **options):
        computes.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        model = TrimmedRegression(memory="64kB").fit(da.from_array(X, 3000), y)
    assert len(computes) == model.n_passes_


def test_blas_has_one_thread_in_tasks_and_is_restored():
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    def as_in_a_worker(_):
        with one_blas_thread():
            return threads()

    before = threads()
    assert reduce_tasks(threads, [()] * 20, max) == 1
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(as_in_a_worker, range(40))) == 1
    with threadpool_limits(before, "blas"):
        assert reduce_tasks(threads, [()] * 20, max) == 1
        assert threads() == before
    assert threads() == before


def test_fits_in_tasks_do_not_wait_for_their_own_threads(client):
    """As in a grid search on a cluster, there are more fits than threads."""

    def fit(alpha):
        return TrimmedMean(alpha, memory="64kB").fit(da.from_array(X[:6000], 2000)).location_

    alphas = [0.7, 0.8, 0.9]
    assert_same([future.result(120) for future in client.map(fit, alphas)], map(fit, alphas))


def test_a_stopped_fit_leaves_the_clients_other_work_alone(client):
    def stop(event):
        if event.chunks_done:
            raise InterruptedError

    other = client.submit(int, "7", pure=False)
    for _ in range(10):
        with dask.config.set(scheduler=client), pytest.raises(InterruptedError):
            TrimmedMean(memory="64kB", progress=stop).fit(da.from_array(X, 1500))
        client.nthreads()  # the releases were queued before this request
        assert set(client.futures) == {other.key}
    assert other.result() == 7


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_wait_for_its_parents_threads():
    script = """
import multiprocessing
from itrim_dask._dask.tasks import in_threads
assert in_threads(abs, range(-20, 0))[0] == 20
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(in_threads, (abs, [-1, -2])).get(60) == [1, 2]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
