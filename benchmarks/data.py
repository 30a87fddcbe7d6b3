"""The benchmarks' data sets: the paper's settings, written once as zstd Zarr."""

import math
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Data:
    problem: str
    """"regression" is the paper's regression setting; "mean" and "covariance" are its Setting 3."""
    n: int
    d: int
    chunk_rows: int = 200_000

    def path(self, folder: Path) -> Path:
        kind = "regression" if self.problem == "regression" else "points"
        return folder / f"{kind}-{self.n}x{self.d}-{self.chunk_rows}.zarr"

    def write(self, folder: Path) -> Path:
        """The store's attribute `truth` is written last, and marks it complete."""
        import dask.array as da
        import zarr

        from itrim_dask import datasets

        group = zarr.open_group(self.path(folder), mode="a")
        if "truth" in group.attrs:
            return self.path(folder)
        task_rows = self.chunk_rows * math.ceil(40_000 / self.chunk_rows)
        if self.problem == "regression":
            sample = datasets.make_regression(self.n, self.d, chunk_rows=task_rows)
        else:
            sample = datasets.make_mean(3, self.n, self.d, chunk_rows=task_rows)
        arrays = {name: array for name, array in (("X", sample.X), ("y", sample.y)) if array is not None}
        targets = [
            group.create_array(
                name,
                shape=array.shape,
                dtype=array.dtype,
                chunks=(self.chunk_rows, *array.shape[1:]),
                compressors=zarr.codecs.ZstdCodec(),
                overwrite=True,
            )
            for name, array in arrays.items()
        ]
        da.store(list(arrays.values()), targets, lock=False)
        group.attrs["truth"] = sample.truth.tolist()
        return self.path(folder)
