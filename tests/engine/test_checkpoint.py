import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from itrim_dask import TrimmedRegression
from itrim_dask.errors import InputError, ItrimWarning
from tests import oracle

X, y, _ = oracle.paper_regression(30_000, 3)


def fit(folder, target=y, stop_after=None, **options):
    def interrupt(event):
        if event.pass_number == stop_after and event.chunks_done == event.chunks_total:
            raise KeyboardInterrupt

    source = oracle.Counted(X, 3000)
    model = TrimmedRegression(memory="64kB", checkpoint=folder, progress=interrupt, **options)
    model.fit(source.array, target)
    assert model.n_passes_ == source.passes
    return model


def interrupted(folder, after=2):
    with pytest.raises(KeyboardInterrupt):
        fit(folder, stop_after=after)
    return folder


@pytest.fixture(scope="module")
def undisturbed():
    return fit(None)


def test_a_rerun_skips_the_finished_passes(tmp_path, undisturbed):
    for after in range(1, undisturbed.n_passes_ + 1):
        resumed = fit(interrupted(tmp_path / "state", after))
        np.testing.assert_array_equal(resumed.coef_, undisturbed.coef_)
        assert resumed.n_passes_ == max(1, undisturbed.n_passes_ - after)
        assert not (tmp_path / "state").exists()


def test_a_url_works(undisturbed):
    assert fit(interrupted("memory://checkpoints/one")).n_passes_ == undisturbed.n_passes_ - 2


def test_changed_parameters_start_afresh(tmp_path):
    interrupted(tmp_path)
    with pytest.warns(ItrimWarning, match="different alpha"):
        np.testing.assert_array_equal(fit(tmp_path, alpha=0.7).coef_, fit(None, alpha=0.7).coef_)


@pytest.mark.parametrize("all_passes", [False, True])
def test_changed_data_is_never_mixed_with_the_old(tmp_path, undisturbed, all_passes):
    interrupted(tmp_path, undisturbed.n_passes_ if all_passes else 2)
    with pytest.warns(ItrimWarning, match="source has changed"):
        np.testing.assert_array_equal(fit(tmp_path, y + X[:, 0]).coef_, fit(None, y + X[:, 0]).coef_)


@pytest.mark.parametrize("name", ["itrim-pass-1.npz", "itrim-pass-2.npz", "itrim-checkpoint.json"])
def test_a_damaged_file_is_redone(tmp_path, undisturbed, name):
    path = interrupted(tmp_path) / name
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2] + bytes(40) + content[len(content) // 2 + 40 :])
    with pytest.warns(ItrimWarning, match="damaged"):
        np.testing.assert_array_equal(fit(tmp_path).coef_, undisturbed.coef_)


def test_other_files_in_the_folder_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fit(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    with pytest.raises(InputError, match="is a file"):
        fit(tmp_path / "notes.txt")


def test_a_newer_format_is_refused_and_kept(tmp_path):
    manifest = interrupted(tmp_path) / "itrim-checkpoint.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 99}))
    with pytest.raises(InputError, match="format_version 99"):
        fit(tmp_path)
    assert (tmp_path / "itrim-pass-2.npz").exists()


def test_a_checkpoint_of_format_1_resumes(tmp_path, undisturbed):
    """The fixture is `interrupted(folder, after=1)`, run with release 0.1.0."""
    folder = shutil.copytree(Path(__file__).parent / "checkpoint-1", tmp_path / "state")
    resumed = fit(folder, y.copy())
    assert resumed.n_passes_ == undisturbed.n_passes_ - 1
    np.testing.assert_allclose(resumed.coef_, undisturbed.coef_, atol=1e-12)
