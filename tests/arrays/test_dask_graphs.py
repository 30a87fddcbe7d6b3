"""Dask arrays whose tasks the scheduler treats specially: P2P rechunks, and annotated layers."""

import logging
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster, Security, get_worker

from itrim_dask import TrimmedMean, TrimmedRegression, clean
from itrim_dask.errors import InputError, ItrimError

from .support import numbers

X = numbers(600, 4)
LOOPBACK = {
    "processes": False,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.CRITICAL,
}
attempts = Counter()


@pytest.fixture
def client():
    with LocalCluster(n_workers=2, protocol="tcp", **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def test_a_p2p_rechunk_finishes(client, tmp_path):
    array = da.from_array(X, chunks=(600, 1)).rechunk((100, 4), method="p2p")
    expected = TrimmedMean().fit(X)
    model = TrimmedMean(memory="8kB").fit(array)
    np.testing.assert_allclose(model.location_, expected.location_)
    np.testing.assert_array_equal(model.is_outlier(array).compute(), expected.is_outlier(X))
    clean(array, tmp_path / "out", drop=True)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out/data/X")[:], X[~expected.is_outlier(X)])


def only_on_worker_1_and_at_the_second_attempt(block):
    key = block.tobytes()
    attempts[key] += 1
    if get_worker().name != 1 or attempts[key] % 2:
        raise ConnectionError
    return block


def test_annotations_hold(client, tmp_path):
    def annotated(values):
        with dask.annotate(retries=1, workers=[client.cluster.workers[1].address]):
            array = da.from_array(values, chunks=200)
            return array.map_blocks(only_on_worker_1_and_at_the_second_attempt, meta=values[:0])

    features, y = X[:, 1:], X[:, 0]
    model = TrimmedRegression().fit(annotated(features) + 0, annotated(y))
    np.testing.assert_allclose(model.coef_, TrimmedRegression().fit(features, y).coef_)
    np.testing.assert_allclose(
        TrimmedRegression().fit(pd.DataFrame(features), annotated(y)).coef_, model.coef_
    )
    with dask.config.set({"optimization.fuse.active": False}):  # as Dask asks of any annotated array
        np.testing.assert_allclose(model.predict(annotated(features)).compute(), model.predict(features))
    summary = clean(annotated(X), tmp_path / "out", drop=True)
    assert zarr.open_array(tmp_path / "out/data/X").shape == (600 - summary.n_outliers, 4)


def test_missing_or_wrong_certificates_are_named(tmp_path):
    def settings(security, **changes):
        tls = {
            "ca-file": security.tls_ca_file,
            "client.cert": security.tls_client_cert,
            "client.key": security.tls_client_key,
        }
        return dask.config.set(
            {f"distributed.comm.tls.{name}": value for name, value in (tls | changes).items()}
        )

    security = Security.temporary()
    with LocalCluster(n_workers=0, protocol="tls", security=security, **LOOPBACK) as cluster:
        options = {"scheduler": cluster.scheduler_address, "connect_timeout": 1}
        with pytest.raises(InputError, match="no certificates are set"):
            clean(X, tmp_path / "out", **options)
        for keys, changes in ((Security.temporary(), {}), (security, {"ca-file": str(tmp_path / "no.pem")})):
            with settings(keys, **changes), pytest.raises(ItrimError, match="TLS certificate"):
                clean(X, tmp_path / "out", **options)
