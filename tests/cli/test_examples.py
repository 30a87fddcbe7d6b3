import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from examples.flights import flights_csv
from itrim_dask import clean
from tests.cleaning.support import FLAGS, REASONS, read_complete

EXAMPLES = Path(__file__).parents[2] / "examples"
# ltsReg of R's robustbase, on the same rows and h.
R_OBJECTIVE = 17_918_811


def example(*words):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    program = sys.executable if words[0].endswith(".py") else "sh"
    command = [program, EXAMPLES / words[0], *words[1:]]
    return subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, "PATH": path}, timeout=200
    )


def test_flights(itrim, tmp_path):
    assert example("flights.py", tmp_path / "flights.zarr").returncode == 0
    words = "--target arr_delay --features dep_delay,distance,air_time --memory 2MB"
    readable = itrim("fit", tmp_path / "flights.zarr", *words.split(), "--save", tmp_path / "model.json")
    assert all(text in readable.stdout for text in ("9,430", "261,877", "dep_delay", "air_time"))
    result = itrim(
        "clean", tmp_path / "flights.zarr", tmp_path / "out", "--model", tmp_path / "model.json", "--json"
    ).json
    assert (result["n_missing"], result["n_kept"]) == (9430, 261_877)
    assert result["objective"] <= 1.001 * R_OBJECTIVE


def test_flights_from_csv_to_parquet_with_categories(itrim, tmp_path):
    flights = pd.read_csv(flights_csv())
    flights.to_csv(tmp_path / "flights.csv", index=False)
    words = "--target arr_delay --features dep_delay,distance,air_time,carrier,origin --noise gaussian --json"
    result = itrim("clean", tmp_path / "flights.csv", tmp_path / "out.parquet", *words.split())
    assert result.status == 0
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert list(written) == [*flights, *FLAGS, *REASONS]
    pd.testing.assert_frame_equal(
        written[["flight", "carrier", "arr_delay"]],
        flights[["flight", "carrier", "arr_delay"]],
        check_dtype=False,
    )

    coefficients = dict(zip(result.json["features"], result.json["coef"], strict=True))
    inliers = written[~(written.outlier | written.missing)]
    design = pd.get_dummies(
        inliers[["dep_delay", "distance", "air_time", "carrier", "origin"]], prefix_sep="="
    )
    plain = np.linalg.lstsq(design[list(coefficients)].assign(one=1).to_numpy(float), inliers.arr_delay)[0]
    assert sum(name.startswith("carrier=") for name in coefficients) == 15
    assert coefficients["carrier=OO"] != 0
    np.testing.assert_allclose(list(coefficients.values()), plain[:-1], rtol=0.25, atol=2)


def test_cluster(source, tmp_path):
    result = example("cluster.sh", source, tmp_path / "out", "--target", "y", "--memory", "64kB", "--drop")
    assert result.returncode == 0, result.stderr
    clean(source, tmp_path / "threads", target="y", memory="64kB", drop=True)
    assert read_complete(tmp_path / "out") == read_complete(tmp_path / "threads")


def test_nightly(source, tmp_path):
    folder = tmp_path / "cleaned"
    first = example("nightly.sh", source, folder, "y")
    assert (first.returncode, first.stdout, first.stderr) == (0, "", "")
    assert xr.open_zarr(folder / "latest.zarr", group="data").sizes["row"] > 5000

    zarr.open_group(source)["y"][:4000] += 30
    bad = example("nightly.sh", source, folder, "y")
    assert bad.returncode == 3
    assert "Too many outliers" in bad.stderr
    assert json.loads(max(folder.glob("2*.json")).read_text())["outlier_fraction"] > 0.6
    assert xr.open_zarr(folder / "latest.zarr").attrs["itrim"]["outlier_fraction"] < 0.1


def test_slurm_is_valid_python_and_says_that_it_is_not_run():
    assert "NOT RUN HERE" in ast.get_docstring(ast.parse((EXAMPLES / "slurm.py").read_text()))
