"""Jobs that were interrupted under release 0.2, and are run again under this one.

`tests/fixtures/interrupted-0.2.tar.xz` holds their work folders. Never write it again. Each of `JOBS` was
stopped in its write pass (`writing/`), and just before it published its finished output (`committing/`).
The sources are in memory, since the identity of a file holds its path and its time.
"""

import json
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from itrim_dask import clean
from itrim_dask._cleaning.workspace import digest
from itrim_dask._report.page import write_report
from itrim_dask._sources.opening import open_dataset
from itrim_dask._sources.options import ReadOptions
from itrim_dask.errors import ItrimWarning

from .support import read_complete, snapshot

FIXTURES = Path(__file__).parents[1] / "fixtures"
JOBS = {
    "plain.parquet": {"target": "heat", "drop": True, "false_alarm_rate": 0.2},
    "plain.zarr": {"target": "heat", "mask": True, "false_alarm_rate": 0.2},
    "by.parquet": {"target": "heat", "by": "device", "noise": "learned", "false_alarm_rate": 0.2},
    "by.zarr": {"target": "heat", "by": "device", "noise": "learned", "false_alarm_rate": 0.2},
    "along.zarr": {"along": "time", "degree": 1, "mask": True},
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(gaps are in|not judged|fit exactly|far from the rest)")


def source_of(name):
    if name.startswith("along"):
        return xr.load_dataset(FIXTURES / "outputs-1/cube.nc").drop_encoding()
    return pd.read_parquet(FIXTURES / "outputs-1/readings.parquet")


def interrupted(when, name, folder):
    with tarfile.open(FIXTURES / "interrupted-0.2.tar.xz") as archive:
        own = [one for one in archive if one.name.startswith(f"{when}/{name}.")]
        archive.extractall(folder, own, filter="data")
    # The identity of data in memory depends on the versions of pandas and Dask.
    job = folder / when / f"{name}.itrim-work/job.json"
    record = json.loads(job.read_text())
    with open_dataset(source_of(name), ReadOptions()) as dataset:
        record["key"]["source"] = digest(dataset.identity())
    job.write_text(json.dumps(record))
    return folder / when / name


@pytest.mark.parametrize("name", JOBS)
def test_a_job_in_mid_work_starts_afresh(tmp_path, name):
    out = interrupted("writing", name, tmp_path)
    with pytest.warns(ItrimWarning, match=r"\(changed: itrim_dask version\).*starts afresh"):
        clean(source_of(name), out, **JOBS[name])
    clean(source_of(name), tmp_path / name, **JOBS[name])
    assert read_complete(out) == read_complete(tmp_path / name) is not None
    assert snapshot(out).keys() == snapshot(tmp_path / name).keys()


@pytest.mark.parametrize("name", JOBS)
def test_a_commit_that_was_cut_off_is_finished(tmp_path, name):
    out = interrupted("committing", name, tmp_path)
    (staged,) = out.parent.glob("*/run-*/output")
    expected = snapshot(
        shutil.copytree(staged, tmp_path / "staged", ignore=shutil.ignore_patterns("*-ready"))
    )
    save = tmp_path / ("model.json" if name.startswith("plain") else "fits.zarr")

    summary = clean(source_of(name), out, save=save, **JOBS[name])
    assert summary.n_passes == 0 and snapshot(out) == expected
    assert [one.name for one in out.parent.iterdir()] == [name]
    write_report(out, tmp_path / "report.html")
    again = clean(source_of(name), tmp_path / name, model=save, false_alarm_rate=summary.false_alarm_rate)
    assert again.n_outliers == summary.n_outliers > 0
    if not name.startswith("plain"):
        fits = xr.open_zarr(save)
        assert (fits.n_samples.sum(), fits.n_outliers.sum()) == (summary.n_samples, summary.n_outliers)
