import dataclasses
import os
import pty
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

import itrim_dask
from itrim_dask import TrimmedRegression, clean, load_model
from itrim_dask._cli import options
from itrim_dask._cli.running import reporting
from itrim_dask._dask.cluster import ClusterOptions
from itrim_dask._sources.options import ReadOptions
from tests.cleaning.support import COEF, Stop, frame, read_complete, readings, stop_at


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "itrim_dask", "clean", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1].partition(".")[0] for line in result.stderr.splitlines()}
    assert "--max-outlier-fraction" in result.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "dask", "zarr", "pandas", "sklearn", "fsspec", "pyarrow", "scipy"}


def test_version(itrim):
    assert itrim("--version").stdout == f"itrim {itrim_dask.__version__}\n"


def test_every_parameter_is_a_flag_and_every_flag_is_documented(itrim):
    groups = (options.WHAT, options.ESTIMATOR, options.STORAGE, options.READING, options.CLUSTER)
    fields = [one.name for kind in (ReadOptions, ClusterOptions) for one in dataclasses.fields(kind)]
    assert {*TrimmedRegression().get_params(), *fields} <= {name for group in groups for name in group}
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text()
    flags = set(re.findall(r"--[a-z-]+", itrim("clean", "--help").stdout))
    assert {flag for flag in flags if flag not in page} == set()


def test_fit_prints_the_features_and_saves_the_model(itrim, source, tmp_path):
    result = itrim("fit", source, "--target", "y", "--save", tmp_path / "model.json")
    assert (result.status, result.stderr) == (0, "")
    assert all(f"X[{column}]" in result.stdout for column in range(3))
    np.testing.assert_allclose(load_model(tmp_path / "model.json").coef_, COEF, atol=0.05)


def test_flags_reach_the_estimator(itrim, source):
    words = "--alpha 0.7 --init 1,-2,0 --no-intercept --no-reweight --memory 100000 --random-state 3"
    result = itrim("fit", source, "--target", "y", "--json", *words.split())
    X, y, _ = readings()
    model = TrimmedRegression(alpha=0.7, init=[1, -2, 0], fit_intercept=False, reweight=False).fit(X, y)
    np.testing.assert_allclose(result.json["coef"], model.coef_)
    assert (result.json["n_kept"], result.json["intercept"]) == (model.n_kept_, 0)


@pytest.mark.parametrize(("method", "key"), [(None, "location"), ("covariance", "covariance")])
def test_json_without_a_target(itrim, source, method, key):
    result = itrim("fit", source, "--features", "X", "--json", *(["--method", method] if method else []))
    assert (result.json["method"], len(result.json[key])) == (method or "mean", 3)


def test_flags_reach_the_csv_reader(itrim, tmp_path):
    rows = "".join(f"{i},5\t{2 * i + 1}\n" for i in range(50))
    (tmp_path / "in.csv").write_text(f"title\n{rows}gone\t1\n1\tlost\n")
    words = r"--delimiter \t --decimal , --no-header --skip-rows 1 --na-values gone,x --na-values lost"
    result = itrim("fit", tmp_path / "in.csv", "--json", *words.split())
    assert (result.json["n_samples"], result.json["n_missing"]) == (50, 2)


def test_names_are_not_markup(itrim, tmp_path):
    frame(300).rename(columns={"a": "[bold]a[/red] :smile:"}).to_parquet(tmp_path / "in.parquet")
    result = itrim("clean", tmp_path / "in.parquet", tmp_path / "[red]out", "--target", "y")
    assert "[bold]a[/red] :smile:" in result.stdout
    assert "[red]out" in result.stdout


def test_the_gate_writes_the_output_and_exits_with_3(itrim, source, tmp_path):
    words = ["clean", source, tmp_path / "out", "--target", "y", "--json", "--max-outlier-fraction"]
    failed = itrim(*words, 0.01)
    assert (failed.status, failed.json["passed"]) == (3, False)
    assert "over its limit" in failed.stderr
    assert read_complete(tmp_path / "out")[0]["n_outliers"] == failed.json["n_outliers"] >= 300
    assert itrim(*words, failed.json["outlier_fraction"], "--overwrite").status == 0


@pytest.mark.filterwarnings("ignore:About .* of the rows lie far")
@pytest.mark.parametrize("resumed", [False, True])
def test_bad_rows_too_many_to_flag_fail_the_gate(itrim, source, tmp_path, resumed):
    target, out = zarr.open_group(source)["y"], tmp_path / "out"
    rows = np.arange(6000)
    target[:] = target[:] + 100 * ((rows % 4 == 0) | (rows % 20 == 3))
    if resumed:
        with pytest.raises(Stop):
            clean(source, out, target="y", alpha=0.8, progress=stop_at("write"))
    words = ["clean", source, out, "--target", "y", "--json", "--overwrite", "--max-outlier-fraction"]
    failed = itrim(*words, 0.1, "--alpha", 0.8)
    assert (failed.status, failed.json["passed"]) == (3, False)
    assert failed.json["outlier_fraction"] < 0.1
    assert failed.json["far_fraction"] == pytest.approx(0.3, abs=0.02)
    assert "too many to flag" in failed.stderr
    assert itrim("report", out, tmp_path / "page.html").status == 0
    assert "lie far from the rest" in (tmp_path / "page.html").read_text()
    sound = itrim(*words, 0.35, "--alpha", 0.6)
    assert (sound.status, sound.json["far_fraction"]) == (0, None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit nowhere.zarr", "nowhere.zarr"),
        ("fit readings.zarr --target z", "'z'"),
        ("fit readings.zarr --alpha 1.5", "alpha"),
        ("fit readings.zarr --alpha much", "--alpha"),
        ("fit readings.zarr --init best", "--init"),
        ("fit readings.zarr --memory lots", "memory"),
        ("fit readings.zarr --absent-chunks skip", "absent"),
        ("fit readings.zarr --nan-policy raise", "row 7"),
        ("fit readings.zarr --workers 0", "--workers"),
        ("fit readings.zarr --storage-options [1]", "JSON object"),
        ("fit readings.zarr --save .", "the source"),
        ("fit readings.zarr --drop", "--drop"),
        ("fit a.csv b.csv", "quotes"),
        ("fit nosuchstore://x", "nosuchstore"),
        ("clean readings.zarr out --model nowhere.json", "nowhere.json"),
        ("clean readings.zarr out --model readings.zarr/zarr.json", "model"),
        ("clean readings.zarr file/out", "file/out"),
        ("clean readings.zarr out --save file/model.json", "file/model.json"),
        ("clean nowhere.zarr new/folder/out", "nowhere.zarr"),
        ("clean readings.zarr", "OUT"),
    ],
)
def test_bad_input_exits_with_2(itrim, source, monkeypatch, words, message):
    monkeypatch.chdir(source.parent)
    Path("file").touch()
    result = itrim(*words.split())
    assert (result.status, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert sorted(os.listdir()) == ["file", "readings.zarr"]


def test_warnings_and_progress_go_to_stderr_as_lines(itrim, source, tmp_path):
    (source / "y/c/2").unlink()
    result = itrim("clean", source, tmp_path / "out", "--target", "y", "--json", "--progress")
    assert result.json["n_rows"] == 6000
    assert result.stderr.count("Warning: ") == 1
    assert re.search(r"pass \d write: (\d+)/\1 chunks", result.stderr)
    assert not re.search("[\r\x1b]", result.stderr)


def test_a_terminal_gets_a_bar(itrim, source, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    with (
        open(screen, "rb", buffering=0) as shown,
        open(terminal, "w") as stream,
        monkeypatch.context() as patch,
    ):
        patch.setattr(sys, "stderr", stream)
        assert itrim("fit", source, "--target", "y", "--json").json["n_samples"] == 5988
        assert b"\x1b[" in shown.read(10_000)


def test_credentials_are_not_echoed(itrim, source):
    for words in (
        ["--storage-options", '{"secret": "hunter22"'],
        ["--storage-options", "{secret:", "hunter22}"],
        ["--storage-options", '{"secret": "hunter22"}', "--target", "hunter22"],
        ["--alpha", "nosuchstore://me:hunter22@host/x"],
        ["--save", "nosuchstore://host/x?sig=hunter22"],
    ):
        result = itrim("fit", source, *words)
        assert result.status == 2
        assert "hunter22" not in result.stderr


def test_the_demo_beats_least_squares(itrim):
    result = itrim("demo")
    assert (result.status, result.stderr) == (0, "")
    plain, ours, oracle = map(
        float, re.findall(r"^  (?:plain|itrim|least).* (\d\.\d+)$", result.stdout, re.M)
    )
    assert ours < plain / 20
    assert ours < 3 * oracle
    assert int(re.search(r"in (\d+) passes", result.stdout)[1]) > 1, "the demo must stream its data"


def test_a_signal_that_strikes_in_a_finaliser_is_not_lost():
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as ended, reporting():
        Unlucky()
        time.sleep(30)
    assert ended.value.code == 143


def test_report(itrim, source, tmp_path):
    assert itrim("report", source, tmp_path / "page.html").status == 2
    itrim("clean", source, tmp_path / "out", "--target", "y")
    assert itrim("report", tmp_path / "out", tmp_path / "page.html").status == 0
    assert "6,000" in (tmp_path / "page.html").read_text()


def test_names_with_commas_and_categories(itrim, tmp_path):
    frame(60).assign(**{"mass, kg": np.arange(60), "zip": [7, 7, 8] * 20}).to_csv(tmp_path / "in.csv")
    words = ["fit", tmp_path / "in.csv", "--json", "--categories", "zip", "--features"]
    assert itrim(*words, 'zip, "mass, kg"').json["features"] == ["zip=8", "mass, kg"]
    assert "in double quotes" in itrim(*words, "zip,mass, kg").stderr
