"""The stored names of the engine's classes must outlive any renaming."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from itrim_dask import clean
from itrim_dask._engine.band.bracket import Bracket
from itrim_dask._engine.band.collecting import BandPass, JointPass
from itrim_dask._engine.band.window import Window
from itrim_dask._engine.passes import running
from itrim_dask._engine.passes.survey import SurveyPass
from itrim_dask._engine.start.rare_levels import ContrastPass
from itrim_dask._kernels.contrasts import Contrasts
from itrim_dask._kernels.moments import Frame
from itrim_dask._kernels.records import from_record
from itrim_dask._kernels.rows import SortKey
from itrim_dask._losses.base import Leverage
from itrim_dask._losses.covariance import CovarianceLoss, Ellipsoid
from itrim_dask._losses.mean import MeanLoss, Point
from itrim_dask._losses.regression import Plane, RegressionLoss
from itrim_dask._stores.checkpoint import digest
from tests.engine.test_checkpoint import X, fit, y


def requests():
    a, b, c, d = np.arange(8.0).reshape(4, 2)
    window = Window(SortKey(1.0, 2), 0.5, 3.0, Leverage(a, b, c), 4.0)
    kinds = [
        (MeanLoss(2), Point(a)),
        (RegressionLoss(2, True), Plane(a, 1.0, 2.0, True)),
        (CovarianceLoss(2), Ellipsoid(a, b, np.arange(2), c, d)),
    ]
    bands = [BandPass(*kind, Frame(a, b, c), window, 5.0, 6, Bracket(1, 2, 3.0, 4, 5)) for kind in kinds]
    return [SurveyPass(MeanLoss(2), 1.5, 7, True), JointPass(bands), ContrastPass(Contrasts(a, b), 9)]


def test_requests_have_the_digests_that_release_0_1_gave_them():
    assert digest(requests()) == "575605d5a3b378a932e899fef549d10c15f40406c4e0b92ca91b3d67c80a47ba"


@pytest.mark.parametrize(
    ("name", "stored", "own"),
    [
        ("Collected", "rest held cut sketch", "outside held margin sketch"),
        ("Rest", "moments fingerprint last_kept first_trimmed", None),
        ("Held", "rows losses gaps priorities", "rows losses clearances priorities"),
        ("Sketch", "first last count shift", None),
        ("Moments", "frame count total products", "frame weight sums products"),
    ],
)
def test_the_results_of_release_0_1_open(name, stored, own):
    result = from_record(name, {key: index for index, key in enumerate(stored.split())})
    assert [getattr(result, field) for field in (own or stored).split()] == [0, 1, 2, 3]


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    """The fixture is `interrupted(folder, after=1)` of test_checkpoint.py."""
    resumed, fresh = (
        fit(shutil.copytree(Path(__file__).parent / "checkpoint-2", tmp_path / "state")),
        fit(None),
    )
    assert resumed.n_passes_ == fresh.n_passes_ - 1
    np.testing.assert_allclose(resumed.coef_, fresh.coef_, atol=1e-12)


def test_a_job_that_was_interrupted_with_the_first_checksum_resumes(tmp_path, monkeypatch):
    source = zarr.open_group(tmp_path / "source.zarr")
    for name, values in {"x": X[:, 0], "y": y}.items():
        source.create_array(name, data=values, chunks=(3000,), dimension_names=["row"])

    def job(out, progress=None):
        return clean(tmp_path / "source.zarr", tmp_path / out, target="y", memory="64kB", progress=progress)

    def interrupt(event):
        if event.stage == "write" and event.chunks_done:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(running, "CHECKSUM_VERSION", 1)
        job("resumed.zarr", interrupt)
    for path in (tmp_path / "resumed.zarr.itrim-work").glob("run-*/**/*.json"):
        record = json.loads(path.read_text())
        if record.pop("checksum_version", None):
            path.write_text(json.dumps(record))
    resumed = job("resumed.zarr")
    assert (resumed.n_passes, resumed.n_outliers) == (1, job("fresh.zarr").n_outliers)
