"""`itrim demo`: the whole job on generated data, whose truth is known."""

import tempfile
from pathlib import Path

import numpy as np
import zarr

from .._cleaning.entry import clean
from .._kernels.block import Floats, Mask
from ..datasets import make_regression
from . import display

ROWS, FEATURES, CHUNK_ROWS = 400_000, 5, 50_000
# A fifth of the data's size, so that the fit has to stream it.
MEMORY = "4MB"
# The share of rows with ten times the noise is the paper's. One sensor is also off for a while.
CLEAN_SHARE = 0.9
FAULT = slice(100_000, 120_000)
FAULT_SHIFT = 8.0


def run_demo() -> None:
    with tempfile.TemporaryDirectory(prefix="itrim-demo-") as folder:
        source, out = Path(folder, "readings.zarr"), Path(folder, "flags.zarr")
        X, y, truth, sound = _generate(source)
        print(
            f"Generated {ROWS:,} rows of {FEATURES} features in Zarr. {1 - CLEAN_SHARE:.0%} have ten times "
            f"the noise,\nand in {(FAULT.stop - FAULT.start) / ROWS:.0%} a faulty sensor adds "
            f"{FAULT_SHIFT:g} to the first feature.\n\n"
            f"$ itrim clean {source.name} {out.name} --target y --memory {MEMORY}\n",
            flush=True,
        )
        summary = clean(source, out, target="y", memory=MEMORY, progress=display.progress(None))
        outlier = np.asarray(zarr.open_array(out / "outlier", mode="r")[:])
    print(display.clean_text(summary).replace(str(out), f"{out.name} (temporary, now removed)"))

    print("\nDistance of the coefficients from the truth")
    for name, coefficients in (
        ("plain least squares", _least_squares(X, y)),
        ("itrim (trimmed regression)", summary.model.coef_),
        ("least squares on the sound rows alone", _least_squares(X[sound], y[sound])),
    ):
        print(f"  {name:<39}{np.linalg.norm(coefficients - truth):.4f}")
    print(
        f"\nFlagged {outlier[FAULT].mean():.1%} of the faulty sensor's rows, "
        f"and {outlier[sound].mean():.2%} of the sound rows."
    )


def _generate(path: Path) -> tuple[Floats, Floats, Floats, Mask]:
    """Write the data. Returns X, y, the true coefficients, and which rows are sound."""
    sample = make_regression(ROWS, FEATURES, alpha=CLEAN_SHARE, chunk_rows=CHUNK_ROWS)
    # The faulty sensor is the one that matters most, so that its fault shows in y.
    order = np.argsort(-np.abs(sample.truth))
    X, y = np.asarray(sample.X)[:, order], np.asarray(sample.y)
    X[FAULT, 0] += FAULT_SHIFT
    sound = np.arange(ROWS) < sample.n_clean
    sound[FAULT] = False
    group = zarr.create_group(path)
    group.create_array("X", data=X, chunks=(CHUNK_ROWS, FEATURES))
    group.create_array("y", data=y, chunks=(CHUNK_ROWS,))
    return X, y, sample.truth[order], sound


def _least_squares(X: Floats, y: Floats) -> Floats:
    return np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0][:-1]
