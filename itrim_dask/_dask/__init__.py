"""Running on Dask: a task for each chunk, and finding, starting or joining a cluster."""
