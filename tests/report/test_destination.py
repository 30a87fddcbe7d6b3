import os

import fsspec
import pytest

from itrim_dask._report.destination import checked_destination
from itrim_dask._report.page import write_report
from itrim_dask.errors import InputError, NotFoundError


@pytest.mark.parametrize("name", ["", "zarr.json", "score/c/0", "report.html"])
def test_nothing_is_written_into_the_output(flags, tmp_path, name):
    (tmp_path / "link").symlink_to(flags[0])
    for folder in (flags[0], tmp_path / "link"):
        with pytest.raises(InputError, match="the output"):
            write_report(flags[0], folder / name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("data.csv", b"a,b\n1,2\n"),
        ("model.json", b"{}"),
        ("a.xml", b"<rows/>"),
        ("x.html", b"\x93NUMPY\x01\x00"),
    ],
)
def test_data_is_not_replaced(flags, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    (tmp_path / "link.html").symlink_to(tmp_path / name)
    for file in (name, "link.html"):
        with pytest.raises(InputError, match="not an HTML page"):
            write_report(flags[0], tmp_path / file)
    assert (tmp_path / name).read_bytes() == content


@pytest.mark.parametrize(
    ("name", "content"), [("a.html", b"old"), ("empty", b""), ("page", b"<!-- a -->\n<!doctype html>")]
)
def test_a_page_or_an_empty_file_may_be_replaced(flags, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert checked_destination(tmp_path / name, flags[0], None).path == os.path.realpath(tmp_path / name)


def test_what_cannot_be_a_file_is_refused(flags, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "file").touch()
    for file, cause in [
        (tmp_path, "folder or a device"),
        (tmp_path / "pipe", "folder or a device"),
        (tmp_path / "file" / "report.html", "is a file"),
        (f"{tmp_path}/new/", "needs a file name"),
        ("", "needs a file name"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_report(flags[0], file)


def test_a_wrong_output_is_named(tmp_path):
    with pytest.raises(NotFoundError, match="absent"):
        write_report(tmp_path / "absent", tmp_path / "report.html")
    with pytest.raises(InputError, match="not an output"):
        write_report(tmp_path, tmp_path / "report.html")


def test_a_url_gets_the_same_page_as_a_new_local_folder(flags, tmp_path):
    memory, local = fsspec.filesystem("memory"), tmp_path / "new" / "report.html"
    memory.pipe_file("/itrim-report/page.html", b"<html>")
    write_report(flags[0], "memory://itrim-report/page.html")
    write_report(flags[0], local)
    assert memory.cat_file("/itrim-report/page.html") == local.read_bytes()
    assert os.listdir(local.parent) == ["report.html"]
    memory.rm("/itrim-report", recursive=True)
