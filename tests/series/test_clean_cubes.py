import shutil
import signal

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

from itrim_dask import clean, fit_along
from itrim_dask.errors import InputError, ItrimWarning, SourceChangedError
from tests.cleaning import object_store
from tests.cleaning.support import Mishap, Stop, run, snapshot, stop_at

from .support import spiky_cube

CUBE, SPIKES = spiky_cube()
TREND = {"along": "time", "degree": 1, "memory": "70kB"}
WORDS = ["--along", "time", "--degree", "1", "--memory", "70kB"]
MAPS = ["coef", "stderr", "scale", "n_samples", "n_outliers", "status"]


def stored(path, cube=CUBE, chunks=(1, 6, 7), **encoding):
    cube.to_dataset().to_zarr(path, encoding={"sst": {"chunks": chunks, **encoding}}, consolidated=False)
    return path


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cube")
    source, out = stored(folder / "cube.zarr"), folder / "out.zarr"
    return source, out, clean(source, out, **TREND, mask=True, save=folder / "fits.zarr")


def test_the_output_has_the_flags_and_fits_of_fit_along(job):
    _, out, summary = job
    flags, expected = xr.open_zarr(out).load(), fit_along(CUBE, "time", degree=1)
    xr.testing.assert_equal(flags.outlier, expected.outlier)
    xr.testing.assert_allclose(flags.score, expected.score, rtol=1e-6)
    xr.testing.assert_equal(flags.missing, CUBE.isnull())
    xr.testing.assert_equal(flags.value, CUBE.where(flags.outlier))
    xr.testing.assert_equal(flags.expected, expected.fitted.where(flags.outlier))
    assert (flags.reason == flags.outlier).all() and flags.reason.flag_meanings == "none sst"
    for fits in (xr.open_zarr(out, group="fit"), xr.open_zarr(out.with_name("fits.zarr"))):
        xr.testing.assert_equal(fits[MAPS], expected[MAPS])
        assert fits.attrs["origin"] == expected.attrs["origin"]
    xr.testing.assert_identical(xr.open_zarr(out, group="data").sst, CUBE.where(~expected.outlier))

    assert (summary.n_rows, summary.n_samples, summary.n_passes) == (CUBE.size, CUBE.count(), 1)
    assert summary.outliers_by_column == {"sst": flags.outlier.sum()} and summary.noise == "gaussian"
    worst = summary.worst_rows[0]
    assert worst["value"] == CUBE[worst["position"]] == CUBE.values.flat[worst["row"]]
    assert worst["score"] == expected.score.max() and summary["statuses"]["too_few_values"] == 1


@pytest.mark.parametrize(
    ("chunks", "memory"), [((60, 2, 3), "70kB"), ((7, 4, 7), "40kB"), ((1, 6, 7), "1GB")]
)
def test_chunks_and_memory_change_nothing(job, tmp_path, chunks, memory):
    summary = clean(stored(tmp_path / "in", chunks=chunks), tmp_path / "out", **TREND | {"memory": memory})
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out"), xr.open_zarr(job[1]))
    assert summary.model == job[2].model


def test_objects_plain_arrays_features_and_sigma(tmp_path):
    rng = np.random.default_rng(0)
    wind, error = (
        CUBE.copy(data=rng.normal(size=CUBE.shape)),
        xr.DataArray(rng.uniform(1, 2, 60), [CUBE.time]),
    )
    data = xr.Dataset({"sst": CUBE + wind, "wind": wind.T, "error": error.where(error < 1.9)})
    expected = fit_along(data.sst, "time", degree=1, features={"wind": wind}, sigma=data.error)
    summary = clean(data.chunk(time=3), tmp_path / "a", **TREND, target="sst", features="wind", sigma="error")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a", group="fit").coef, expected.coef)
    assert summary.missing_by_column == {"sst": CUBE.isnull().sum(), "error": 42 * (error >= 1.9).sum()}
    np.save(tmp_path / "frames.npy", CUBE.values.T)
    clean(tmp_path / "frames.npy", tmp_path / "b", along=2, mask=True, checks="fit")
    assert (fit_along(CUBE, "time").outlier == zarr.open(tmp_path / "b/outlier")[:].T).all()


def test_a_packed_cube_stays_packed(tmp_path):
    source = stored(tmp_path / "in", dtype="int16", scale_factor=0.01, _FillValue=-1)
    clean(source, tmp_path / "out", **TREND, mask=True)
    outlier = xr.open_zarr(tmp_path / "out").outlier
    assert zarr.open(tmp_path / "out/data/sst").dtype == np.int16 and outlier.values[SPIKES].all()
    expected = xr.open_zarr(source, consolidated=False).sst.where(~outlier)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out", group="data").sst, expected)


@pytest.mark.parametrize("model", ["fits.zarr", "out.zarr", "out.zarr/fit"])
def test_saved_fits_judge_new_steps(job, tmp_path, model):
    later = CUBE[50:].transpose("x", "time", "y").copy()
    later[3, 5, 2], later[0, :, 0] = 100, 1
    summary = clean(later, tmp_path / "out", model=job[1].parent / model, max_outlier_fraction=0.01)
    expected = xr.open_zarr(job[1]).outlier[50:].load()
    expected[5, 2, 3] = True
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out").outlier.transpose(*CUBE.dims), expected)
    assert (summary.n_passes, summary.n_unjudged, summary.passed) == (1, 10, False)
    assert xr.open_zarr(tmp_path / "out", group="fit").n_outliers.sum() == summary.n_outliers


def test_heavy_tails_are_learned_and_faults_still_found(tmp_path):
    rng = np.random.default_rng(1)
    faults = rng.random((100, 900)) < 0.1
    cube = rng.standard_t(4, faults.shape) - faults * rng.uniform(25, 80, faults.shape)
    rates = {}
    for noise in ("auto", "gaussian"):
        summary = clean(cube, tmp_path / noise, along=0, noise=noise)
        outlier = zarr.open(tmp_path / noise / "outlier")[:]
        rates[summary.noise] = outlier[~faults].mean()
        assert outlier[faults].mean() > 0.99
        assert (zarr.open(tmp_path / noise / "fit/n_outliers")[:] == outlier.sum(axis=0)).all()
    assert rates["learned"] < 0.002 and rates["gaussian"] > 0.01


def test_faint_hits_in_a_short_stack_are_not_learned_as_its_noise(tmp_path):
    rng = np.random.default_rng(2)
    frames = rng.normal(size=(15, 2000)) + 6 * (rng.random((15, 2000)) < 0.1)
    assert clean(frames, tmp_path / "out", along=0).noise == "gaussian"


@pytest.mark.parametrize(
    "mishap",
    [
        Mishap("kill", "slab0", 1),
        Mishap("kill", "output/fit", 12),
        Mishap("kill", "commit.json"),
    ],
    ids=lambda mishap: mishap.where,
)
def test_a_killed_job_resumes_to_the_same_files(job, tmp_path, mishap):
    source, expected, _ = job
    assert run("clean", source, tmp_path / "out", *WORDS, "--mask", mishap=mishap).status == -signal.SIGKILL
    assert not (tmp_path / "out").exists()
    again = clean(source, tmp_path / "out", **TREND, mask=True)
    assert snapshot(tmp_path / "out") == snapshot(expected) and again.n_passes == (mishap.where == "slab0")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_an_object_store_is_overwritten_and_a_stranger_in_the_fits_is_not(job, tmp_path):
    base = object_store.bucket(tmp_path / "store")
    clean(job[0], f"{base}/out", along="time", save=f"{base}/fits")
    with pytest.raises(Stop):
        clean(job[0], f"{base}/out", **TREND, overwrite=True, progress=stop_at("write"))
    clean(job[0], f"{base}/out", **TREND, overwrite=True, save=f"{base}/fits")
    out, fits = (object_store.download(f"{base}/{name}", tmp_path) for name in ("out", "fits"))
    for found in (xr.open_zarr(out, group="fit"), xr.open_zarr(fits)):
        xr.testing.assert_equal(found, xr.open_zarr(job[1], group="fit"))
    assert not (out / "fit/location").exists() and not (fits / "location").exists()
    (out / "fit/notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"fit/notes\.txt"):
        clean(job[0], out, **TREND, overwrite=True)


def test_a_source_that_changes_between_two_reads_gives_no_output(tmp_path):
    source = stored(tmp_path / "in", chunks=(60, 2, 3))

    def rewrite(event):
        if event.stage == "write" and not event.chunks_done:
            zarr.open(source / "sst")[3, 3, 3] = 7

    with pytest.raises(SourceChangedError), dask.config.set(scheduler="sync"):
        clean(source, tmp_path / "out", **TREND, progress=rewrite)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_series_of_mostly_equal_values_get_one_warning(tmp_path):
    rain = np.random.default_rng(0).exponential(size=(90, 20)) * (np.arange(90)[:, None] % 3 == 0)
    with pytest.warns(ItrimWarning, match="In 20 pixels, most values fit exactly"):
        clean(rain, tmp_path / "a", along=0, checks="fit")
    assert clean(rain, tmp_path / "b", along=0, na_values=0).outlier_fraction < 0.1


def test_the_command_fits_saves_and_prints(job, itrim, tmp_path):
    fitted = itrim("fit", job[0], *WORDS, "--alpha", "auto", "--save", tmp_path / "fits.zarr")
    assert (fitted.status, fitted.stderr) == (0, "") and "41 ok, 1 too few values" in fitted.stdout
    assert snapshot(tmp_path / "fits.zarr").keys() == snapshot(job[1].with_name("fits.zarr")).keys()
    assert itrim("fit", job[0], *WORDS, "--json").json["estimates"]["time"]["median"] == pytest.approx(
        0.1, abs=0.01
    )
    gated = itrim(
        "clean",
        job[0],
        tmp_path / "out",
        *WORDS,
        "--model",
        tmp_path / "fits.zarr",
        "--max-outlier-fraction",
        0.01,
    )
    assert gated.status == 3 and "time=" in gated.stdout and "miscalibrated" not in gated.stdout
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out"), xr.open_zarr(job[1]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CUBE, {"along": "day"}, "no dimension 'day'"),
        (CUBE, {"along": None, "degree": 1}, "Add --along"),
        (CUBE, {"by": "x"}, "Give one"),
        (CUBE, {"drop": True}, "--mask"),
        (CUBE, {"max_iter": 3}, "no parameter max_iter"),
        (CUBE, {"save": "fits.json"}, "stored as Zarr"),
        (CUBE, {"save": "out.zarr"}, "not saved fits alone"),
        (CUBE, {"save": "cube.zarr"}, "not saved fits alone"),
        (CUBE[:1], {}, "Nothing can be fitted"),
        (xr.Dataset({"a": CUBE, "b": CUBE}), {}, "--target: 'a', 'b'"),
        (CUBE.to_dataframe(), {"along": "day"}, "no column 'day'"),
        (CUBE[:, 1:], {"model": "fits.zarr"}, "has fits for the pixels"),
        (CUBE[:, ::-1], {"model": "fits.zarr"}, "coordinate 'y' differs"),
        (CUBE.drop_vars("time"), {"model": "fits.zarr"}, "need the coordinate"),
        (CUBE.convert_calendar("noleap"), {"model": "fits.zarr"}, "noleap"),
        (CUBE, {"model": "fits.zarr", "degree": 2}, "the model has 1"),
        (CUBE, {"model": "fits.zarr", "along": "y"}, "has fits for the pixels"),
    ],
)
def test_bad_requests_are_refused_and_leave_nothing(job, tmp_path, monkeypatch, data, options, message):
    monkeypatch.chdir(job[0].parent)
    with pytest.raises(InputError, match=message):
        clean(data, tmp_path / "out", **{"along": "time", **options})
    assert not list(tmp_path.iterdir())


def test_damaged_fits_are_refused(job, tmp_path):
    fits = shutil.copytree(job[1].with_name("fits.zarr"), tmp_path / "fits")
    (fits / "record/c/0/0/0").unlink()
    with pytest.raises(InputError, match="damaged"):
        clean(CUBE, tmp_path / "out", model=fits)
