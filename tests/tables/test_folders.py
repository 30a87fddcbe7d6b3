"""No file of a folder or a pattern is lost or repeated in silence."""

import errno
import os

import pytest

from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import open_table
from itrim_dask.errors import InputError, ItrimWarning

from .reading import read


def test_an_unreadable_folder_is_not_left_out(write, tmp_path, monkeypatch):
    for folder in ("year=1", "year=2", "_temporary"):
        write("x\n1\n", f"{folder}/a.csv")
    scandir = os.scandir

    def guarded(path):
        if path.endswith(("year=2", "_temporary")):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", guarded)
        for location in (tmp_path, tmp_path / "*/a.csv", tmp_path / "**/*.csv", tmp_path / "year=*"):
            with pytest.raises(InputError, match=r"year=2: Permission denied"):
                open_table(location, ReadOptions())
        assert open_table(tmp_path / "*=1/a.csv", ReadOptions()).identity()


@pytest.mark.parametrize("pattern", ["", "*", "*/*.csv", "**", "**/*.csv", "k=[12]/a.csv"])
def test_linked_folders_are_followed(write, tmp_path, pattern):
    write("x\n1\n", "table/k=1/a.csv")
    (tmp_path / "table/k=2").symlink_to(write("x\n2\n", "archive/a.csv").parent)
    assert read(tmp_path / "table" / pattern, ["x", "k"])[1].tolist() == [[1, 1], [2, 2]]


@pytest.mark.parametrize(("place", "message"), [("unmounted", "link .*k=2 points to"), (".", "leads back")])
def test_a_bad_link_is_named(write, tmp_path, place, message):
    write("x\n1\n", "k=1/a.csv")
    (tmp_path / "k=2").symlink_to(tmp_path / place)
    for location in (tmp_path, tmp_path / "*/a.csv"):
        with pytest.raises(InputError, match=message):
            read(location)


def test_a_file_that_is_read_twice_is_reported(write, tmp_path):
    (tmp_path / "latest.csv").symlink_to(write("x\n1\n", "day1.csv"))
    with pytest.warns(ItrimWarning, match=r"day1\.csv and .*latest\.csv are one file"):
        assert len(read(tmp_path)[1]) == 2
