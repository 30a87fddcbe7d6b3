"""How many round trips `clean` waits for on S3, beside a plain read by pyarrow.

    python benchmarks/object_storage.py [LATENCY_IN_SECONDS]

The store is moto, on loopback in a process of its own, and it delays every request. The *chain* is the
longest series of requests of which no two overlap.
"""

import logging
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import s3fs

from itrim_dask import clean

FILES, ROWS, THREADS = 150, 2000, 2


def serve(latency: float, port: Any, log: Any) -> None:
    """Put the start and the end of each request into `log`."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)

    def slow(environ: Any, respond: Any) -> list[bytes]:
        start = time.monotonic()
        time.sleep(latency)
        body = list(moto(environ, respond))
        log.put((start, time.monotonic()))
        return body

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, slow, threaded=True)
    port.put(server.port)
    server.serve_forever()


def chain(requests: list[tuple[float, float]]) -> int:
    length, free_at = 0, 0.0
    for start, end in sorted(requests, key=lambda request: request[1]):
        if start >= free_at:
            length, free_at = length + 1, end
    return length


def measure(log: Any, work: Callable[[], object]) -> str:
    requests: list[tuple[float, float]] = []
    with ThreadPoolExecutor(1) as reader:
        reader.submit(requests.extend, iter(log.get, None))
        start = time.perf_counter()
        try:
            work()
        finally:
            log.put(None)
    return f"{len(requests):9}{chain(requests):7}{time.perf_counter() - start:9.1f}"


def run(options: dict[str, str], log: Any) -> None:
    rng, fs = np.random.default_rng(0), s3fs.S3FileSystem(**options, skip_instance_cache=True)
    tables = (pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=list("abcd")) for _ in range(FILES))
    files = {f"lake/days/{day}.parquet": table.to_parquet() for day, table in enumerate(tables)}
    measure(log, lambda: (fs.mkdir("lake"), fs.pipe(files)))
    job = partial(clean, storage_options=options, overwrite=True)
    one = "s3://lake/days/0.parquet"
    measure(log, partial(job, one, "s3://lake/warm.parquet"))  # this pays for the imports
    cases = {
        f"read_table, {FILES} files": partial(pq.read_table, "lake/days", filesystem=fs),
        f"clean, {FILES} files": partial(job, "s3://lake/days", "s3://lake/many.parquet"),
        "clean, one file": partial(job, one, "s3://lake/one.parquet"),
        "clean, one file, over that output": partial(job, one, "s3://lake/one.parquet"),
        "clean, one file, to Zarr": partial(job, one, "s3://lake/one.zarr"),
    }
    print(f"{'':35} requests  chain  seconds")
    for name, work in cases.items():
        print(f"{name:35}{measure(log, work)}", flush=True)


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    context = get_context("spawn")
    port, log = context.Queue(), context.SimpleQueue()
    server = context.Process(target=serve, args=(float([*sys.argv, 0.1][1]), port, log), daemon=True)
    server.start()
    endpoint = f"http://127.0.0.1:{port.get(timeout=120)}"
    with dask.config.set(num_workers=THREADS):
        run({"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"}, log)
