"""Clean on a SLURM cluster with dask-jobqueue.

NOT RUN HERE: the tests have no SLURM. Adapt the queue, the interface and the sizes to your site.

    pip install dask-jobqueue
    python examples/slurm.py /shared/readings.zarr /shared/flags.zarr temperature

Both paths, and the Python environment, must be the same on every node.
"""

import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

from itrim_dask import clean

OVER_LIMIT = 3


def main(source, out, target):
    cluster = SLURMCluster(queue="normal", cores=8, memory="16GB", walltime="02:00:00", interface="ib0")
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=10)
        # The job checks the workers that are there when it starts; later ones join in.
        client.wait_for_workers(1)
        summary = clean(source, out, target=target, max_outlier_fraction=0.05, overwrite=True)
    print(f"{summary.n_outliers:,} outliers in {summary.n_rows:,} rows")
    return 0 if summary.passed else OVER_LIMIT


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
