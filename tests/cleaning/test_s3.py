import json
import signal
import traceback
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
from aiobotocore.client import AioBaseClient
from moto.server import ThreadedMotoServer

from itrim_dask import clean, load_model
from itrim_dask._credentials import Redactor
from itrim_dask._sources.tables import row_groups
from itrim_dask._stores import claims
from itrim_dask._stores.folder import Folder
from itrim_dask._stores.locations import shown
from itrim_dask._stores.output import open_output
from itrim_dask.errors import InputError, RunError, SourceChangedError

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


@pytest.fixture
def requests(monkeypatch):
    """The operation of each request to S3, and its key or prefix. The heartbeat is switched off."""
    seen, call = [], AioBaseClient._make_api_call

    def record(client, operation, parameters):
        seen.append((operation, parameters.get("Key", parameters.get("Prefix"))))
        return call(client, operation, parameters)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", record)
    monkeypatch.setattr(claims, "HEARTBEAT_SECONDS", 3600)
    return seen


@pytest.mark.parametrize(("source", "n_files", "most"), [("in/0.parquet", 1, 75), ("in", 5, 90)])
def test_small_files_take_few_requests_and_no_listing_of_other_folders(
    fs, options, requests, source, n_files, most
):
    top, rows = f"few{n_files}/data", frame(1000)
    fs.pipe({f"lake/{top}/in/{at}.parquet": rows[200 * at :][:200].to_parquet() for at in range(5)})
    requests.clear()
    clean(f"s3://lake/{top}/{source}", f"s3://lake/{top}/out.parquet", target="y", storage_options=options)
    counts = Counter(requests)
    assert len(requests) <= most
    allowed = tuple(f"{top}/{name}/" for name in (source, "out.parquet", "out.parquet.itrim-work"))
    assert [key for name, key in counts if name.startswith("List") and not key.startswith(allowed)] == []
    assert counts["GetObject", f"{top}/in/0.parquet"] == 3  # the footer, the fit and the write
    assert sum(name == "PutObject" and "/part-" in key for name, key in requests) == 1
    written = pd.read_parquet(f"lake/{top}/out.parquet", filesystem=fs)
    assert written.note.tolist() == rows.note[: 200 * n_files].tolist()
    assert fs.ls(f"lake/{top}") == [f"lake/{top}/in", f"lake/{top}/out.parquet"]


def test_a_footer_is_read_once_for_each_version_of_a_file(fs, options, requests, monkeypatch):
    def upload(n_rows):
        fs.pipe_file("lake/footer/a.parquet", pd.DataFrame({"x": np.sin(np.arange(n_rows))}).to_parquet())

    monkeypatch.setattr(row_groups, "WHOLE_BYTES", 0)
    upload(500)
    job = {"source": "s3://lake/footer/a.parquet", "storage_options": options}
    clean(out="s3://lake/footer/a", **job)
    assert requests.count(("GetObject", "footer/a.parquet")) == 3
    with pytest.raises(SourceChangedError, match="rewritten"):
        clean(out="s3://lake/footer/b", progress=lambda event: event.stage == "write" and upload(600), **job)


@pytest.mark.parametrize(
    ("kind", "mark", "file"),
    [
        ("Delta", "_delta_log/00000000000000000000.json", "k=1/a"),
        ("Delta", "_delta_log/_last_checkpoint", "a"),
        ("Hudi", ".hoodie/hoodie.properties", "k=1/a"),
        ("Iceberg", "metadata/v1.metadata.json", "data/k=1/00000-0-5a1c2e4e-7f0b-4d0a-9c57-0e6f1b1d2a3c"),
        ("Paimon", "snapshot/snapshot-7", "k=1/bucket-0/a"),
    ],
)
def test_a_lake_table_on_s3_is_refused_from_above_and_below(fs, options, out, kind, mark, file):
    table = f"lake/{kind}{len(mark)}/sales"
    fs.pipe({f"{table}/{mark}": b"{}", f"{table}/{file}.parquet": frame(10).to_parquet()})
    for source in (table.removesuffix("/sales"), f"{table}/{file}.parquet"):
        with pytest.raises(InputError, match=f"sales is an? {kind} table"):
            clean(f"s3://{source}", out, storage_options=options)


@pytest.mark.parametrize("name", ["plain", "odd[1]"])
def test_a_listed_folder_answers_as_the_store_does(fs, options, name):
    folder = Folder.at(f"s3://lake/listed/{name}", options)
    for file, content in {"a/b/c": b"1", "a/d": b"", "ab": b"22"}.items():
        folder.write(file, content)
    for view in (folder, folder.listed()):
        assert (view.names(), (view / "a").files()) == (["a", "ab"], {"b/c", "d"})
        assert [view.has(name) for name in ("a/b", "ab", "b", "a/d/e")] == [True, True, False, False]
        assert [(view / name).is_file() for name in ("a", "ab", "b")] == [False, True, False]
        assert (view.read("a/d"), view.read("ab"), view.read_json("b")) == (b"", b"22", None)
    (view / "a").remove()
    assert view.files() == folder.files() == {"ab"}


def test_a_job_on_s3_that_lost_its_claim_writes_no_more(fs, options):
    def take_over(event):
        if event.stage == "write" and not event.chunks_done:
            fs.rm("lake/lost/out.parquet.itrim-work/claims", recursive=True)

    with pytest.raises(RunError, match="lost its claim"):
        clean(frame(200), "s3://lake/lost/out.parquet", progress=take_over, storage_options=options)
    assert [name for name in fs.find("lake/lost") if "/part-" in name or "-work/" not in name] == []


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
