import json
import signal
import traceback

import pandas as pd
import pytest
import s3fs
import xarray as xr
from moto.server import ThreadedMotoServer

from itrim_dask import clean, load_model
from itrim_dask._credentials import Redactor
from itrim_dask._stores.locations import shown
from itrim_dask._stores.output import open_output
from itrim_dask.errors import InputError, RunError

from .support import FLAGS, REASONS, Mishap, Stop, frame, read_complete, run, stop_at

KEY, SECRET = "dummy-key-id", "dummy-secret-value"


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield {"key": KEY, "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}
    server.stop()


@pytest.fixture(scope="module")
def fs(options):
    fs = s3fs.S3FileSystem(**options, use_listings_cache=False)
    fs.mkdir("lake")
    return fs


def test_from_s3_to_s3(fs, options, source, tmp_path):
    fs.put(str(source), "lake/zarr/in.zarr", recursive=True)
    urls = ["s3://lake/zarr/in.zarr", "s3://lake/zarr/out.zarr"]
    common = {"target": "y", "memory": "200kB", "storage_options": options}
    clean(*urls, alpha=0.6, **common)
    with pytest.raises(Stop):
        clean(*urls, drop=True, overwrite=True, progress=stop_at("write"), **common)
    assert not any(SECRET.encode() in fs.cat_file(name) for name in fs.find("lake/zarr"))

    words = ["--target", "y", "--memory", "200kB", "--drop", "--overwrite", "--json"]
    words += ["--save", "s3://lake/zarr/model.json"]
    result = run("clean", *urls, *words, "--storage-options", json.dumps(options))
    assert (result.status, result.stderr) == (0, "")
    assert sorted(fs.ls("lake/zarr")) == ["lake/zarr/in.zarr", "lake/zarr/model.json", "lake/zarr/out.zarr"]
    stored = b"".join(fs.cat_file(name) for name in fs.find("lake/zarr")) + result.stdout.encode()
    assert KEY.encode() not in stored
    assert SECRET.encode() not in stored

    local = clean(source, tmp_path / "local.zarr", target="y", memory="200kB", drop=True)
    fs.get("lake/zarr/out.zarr", str(tmp_path / "copy.zarr"), recursive=True)
    assert read_complete(tmp_path / "copy.zarr")[1] == read_complete(tmp_path / "local.zarr")[1]
    assert xr.open_zarr(urls[1], storage_options=options, chunks=None).outlier.sum() == local.n_outliers
    assert open_output(urls[1], options).pieces[0]()["outlier"].sum() == local.n_outliers
    assert load_model("s3://lake/zarr/model.json", storage_options=options).n_kept_ == local.n_kept


def test_a_table_on_s3_with_its_checkpoint_there(fs, options):
    fs.pipe_file("lake/table/in.csv", frame(2000).to_csv(index=False).encode())
    urls = ["s3://lake/table/in.csv", "s3://lake/table/out.parquet"]
    common = {"target": "y", "storage_options": options, "checkpoint": "s3://lake/table/checkpoint"}
    clean(*urls, drop=True, memory="64kB", **common)
    clean(*urls, overwrite=True, **common)
    written = pd.read_parquet(urls[1], storage_options={**options, "use_listings_cache": False})
    assert list(written) == [*frame(1), *FLAGS, *REASONS]
    assert written.note.tolist() == frame(2000).note.tolist()
    assert sorted(fs.ls("lake/table")) == ["lake/table/in.csv", "lake/table/out.parquet"]


def test_a_killed_jobs_claim_on_s3_does_not_block(fs, options, source, tmp_path):
    words = ["clean", source, "s3://lake/killed/out", "--target", "y", "--save", tmp_path / "model.json"]
    words += ["--storage-options", json.dumps(options)]
    assert run(*words, mishap=Mishap("kill", "model.json")).status == -signal.SIGKILL
    assert fs.ls("lake/killed/out.itrim-work/claims")
    assert run(*words).status == 0
    assert fs.ls("lake/killed") == ["lake/killed/out"]


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("s3a://lake/spelled/in.zarr/", "is the source"),
        ("s3://lake/spelled//x/../in.zarr/flags", "inside the source"),
        ("s3://lake/spelled", "contains the source"),
        ("s3://other", "top of a bucket"),
        ("s3://nobucket/out", "nobucket"),
    ],
)
def test_refusals(fs, options, out, message):
    with pytest.raises(InputError, match=message):
        clean("s3://lake/spelled/in.zarr", out, overwrite=True, storage_options=options)


def test_a_failure_shows_no_credentials(source, out):
    def fail(_):
        raise OSError(f"denied for {SECRET} at https://me:{KEY}@host/x?X-Amz-Signature=abcdef")

    with pytest.raises(RunError) as raised:
        clean(source, out, target="y", storage_options={"client_kwargs": {"token": SECRET}}, progress=fail)
    assert "denied for *** at https://host/x" in str(raised.value)
    assert not any(
        text in "".join(traceback.format_exception(raised.value)) for text in (KEY, SECRET, "abcdef")
    )


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://id:a/b+cd@bucket/x@y", "s3://bucket/x@y"),
        ("ftp://me:p@ss@host/x", "ftp://host/x"),
        ("https://token@host:80/a@b?sig=12:34&x=2", "https://host:80/a@b"),
        ("zip://a.zarr::s3://id:pass@bucket/c.zip", "zip://a.zarr::s3://bucket/c.zip"),
        ("s3://bucket/part?.parquet", "s3://bucket/part?.parquet"),
        ("s3://bucket/part-?/year=2024/x.parquet", "s3://bucket/part-?/year=2024/x.parquet"),
        ("/data/a@b?c=d", "/data/a@b?c=d"),
    ],
)
def test_urls_are_shown_without_secrets(url, expected):
    assert shown(url) == expected


def test_a_password_is_removed_wherever_it_shows():
    redact = Redactor({"endpoint_url": "http://me:open%20sesame@host", "region": "north"})
    assert redact("open sesame in the north") == "*** in the north"
