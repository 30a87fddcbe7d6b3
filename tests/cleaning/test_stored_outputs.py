"""Models and outputs of format version 1, which every later release must open. Never regenerate them.

`tests/fixtures/v1` was made in an empty folder, from `frame(200).to_parquet("readings.parquet")`, by

    itrim clean readings.parquet flags.zarr --target y --drop --save regression.json
    itrim clean readings.parquet flags.parquet --model regression.json
    itrim clean readings.parquet dropped.parquet --model regression.json --drop
    itrim fit readings.parquet --features a,b,c --save mean.json
    itrim fit readings.parquet --method covariance --save covariance.json

`readings.parquet` is kept too. Its rows 3, 23, 43, ... are 50 sigma off, and row 7 is missing.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean, load_model
from itrim_dask._stores.output import open_output
from itrim_dask.errors import InputError, NotFoundError

V1 = Path(__file__).parents[1] / "fixtures/v1"
OUTPUTS = ["flags.zarr", "flags.parquet", "dropped.parquet"]
BAD = np.arange(3, 200, 20)


@pytest.fixture(scope="module")
def readings():
    return pd.read_parquet(V1 / "readings.parquet")


def read_all(out):
    pieces = pickle.loads(pickle.dumps(open_output(out).pieces))
    return pd.concat([pd.DataFrame(piece()) for piece in pieces])


def test_xarray_and_pandas_open_the_outputs(readings):
    flags, data = xr.open_zarr(V1 / "flags.zarr"), xr.open_zarr(V1 / "flags.zarr", group="data")
    assert flags.outlier[BAD].all()
    assert np.flatnonzero(flags.missing).tolist() == [7]
    good = readings[~(flags.outlier | flags.missing).values]
    np.testing.assert_array_equal(data.y, good.y)
    np.testing.assert_array_equal(pd.read_parquet(V1 / "dropped.parquet").y, good.y)
    np.testing.assert_array_equal(pd.read_parquet(V1 / "flags.parquet").score, flags.score)


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_model_gives_the_stored_scores_and_may_replace_them(tmp_path, name):
    stored = read_all(V1 / name)
    assert stored.row.tolist() == list(range(200))
    assert open_output(V1 / name).metadata["n_outliers"] == stored.outlier.sum() >= len(BAD)
    shutil.copytree(V1 / name, tmp_path / name)
    clean(V1 / "readings.parquet", tmp_path / name, model=V1 / "regression.json", overwrite=True)
    np.testing.assert_allclose(read_all(tmp_path / name).score, stored.score, atol=1e-12)


def test_the_other_models_load(readings):
    mean, covariance = load_model(V1 / "mean.json"), load_model(V1 / "covariance.json")
    np.testing.assert_allclose(mean.location_, 0, atol=0.3)
    assert mean.is_outlier(readings[["a", "b", "c"]] + 20).sum() == 199
    assert covariance.is_outlier(readings[["a", "b", "c", "y"]])[BAD].all()


def edit_metadata(out, change):
    file = out / ("zarr.json" if out.suffix == ".zarr" else "_itrim.json")
    document = json.loads(file.read_text())
    change(document["attributes"]["itrim"] if out.suffix == ".zarr" else document)
    file.write_text(json.dumps(document))


def cut_short(file):
    file.write_bytes(file.read_bytes()[:50])


def flags_file(out):
    return out / {"flags.zarr": "score/c/0", "flags.parquet": "part-00000.parquet"}.get(
        out.name, "_flags/part-00000.flags"
    )


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda out: edit_metadata(out, lambda m: m.update(format_version=2)), "format_version 2.*Upgrade"),
        (lambda out: edit_metadata(out, lambda m: m.update(format_version="one")), "damaged"),
        (lambda out: edit_metadata(out, lambda m: m.pop("complete")), "incomplete"),
        (lambda out: edit_metadata(out, lambda m: m.pop("n_rows")), "damaged"),
        (lambda out: edit_metadata(out, lambda m: m.update(n_rows=201)), "damaged"),
        (lambda out: cut_short(next(out.glob("*.json"))), "damaged"),
        (lambda out: next(out.glob("*.json")).unlink(), "not an output"),
        (lambda out: cut_short(flags_file(out)), "damaged"),
        (lambda out: flags_file(out).unlink(), "damaged"),
    ],
)
def test_a_harmed_output_gets_a_clear_error(tmp_path, name, harm, message):
    harm(shutil.copytree(V1 / name, tmp_path / name))
    with pytest.raises(InputError, match=message):
        read_all(tmp_path / name)


def test_no_output(tmp_path):
    with pytest.raises(NotFoundError, match="does not exist"):
        open_output(tmp_path / "none")
    with pytest.raises(InputError, match="not an output"):
        open_output(V1 / "readings.parquet")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "format_version 2"),
        ('"alpha": 0.8', '"alpha": 0.9', "damaged"),
    ],
)
def test_a_harmed_model_gets_a_clear_error(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text((V1 / "regression.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        clean(V1 / "readings.parquet", tmp_path / "out", model=tmp_path / "model.json")
