"""An object store on disk, which outlives a killed process: flat keys, atomic uploads, and no rename.

`flat://tmp/x/bucket/a/b` is the object "a/b", kept as one file in the folder /tmp/x/bucket.
"""

import io
import os
import uuid
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, unquote

import fsspec

PREFIX = "flat://"


def bucket(folder):
    (folder / "bucket").mkdir(parents=True)
    return PREFIX + str(folder / "bucket").lstrip("/")


def download(url, folder):
    fs, path = fsspec.url_to_fs(url)
    target = Path(folder, path.rpartition("/")[2])
    for key in fs.find(path):
        file = target / key[len(path) + 1 :]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(fs.cat_file(key))
    return target


class FlatFileSystem(fsspec.AbstractFileSystem):
    protocol = "flat"

    def _split(self, path):
        folder, _, key = self._strip_protocol(path).partition("/bucket")
        return Path("/", folder, "bucket"), key.lstrip("/")

    def _file(self, path):
        folder, key = self._split(path)
        return folder / quote(key, safe="")

    def ls(self, path, detail=True, **_):
        path = self._strip_protocol(path)
        folder, key = self._split(path)
        prefix, found = f"{key}/" if key else "", {}
        for name in map(unquote, os.listdir(folder)):
            if name.startswith(prefix):
                first, slash, _ = name[len(prefix) :].partition("/")
                found[first] = {
                    "name": f"{path}/{first}",
                    "type": "directory" if slash else "file",
                    "size": 0,
                }
        if not found and key:
            raise FileNotFoundError(path)
        return list(found.values()) if detail else [entry["name"] for entry in found.values()]

    def info(self, path, **_):
        if self._file(path).is_file():
            return {
                "name": self._strip_protocol(path),
                "type": "file",
                "size": self._file(path).stat().st_size,
            }
        self.ls(path)
        return {"name": self._strip_protocol(path), "type": "directory", "size": 0}

    def modified(self, path):
        return datetime.fromtimestamp(self._file(path).stat().st_mtime, UTC)

    def cat_file(self, path, start=None, end=None, **_):
        return self._file(path).read_bytes()[start:end]

    def _open(self, path, mode="rb", **_):
        assert mode == "rb"
        return io.BytesIO(self.cat_file(path))

    def pipe_file(self, path, value, **_):
        upload = self._split(path)[0].parent / f"upload-{uuid.uuid4().hex}"
        upload.write_bytes(value)
        os.replace(upload, self._file(path))

    def cp_file(self, source, target, **_):
        self.pipe_file(target, self.cat_file(source))

    def rm_file(self, path):
        if self._file(path).is_file():
            os.remove(self._file(path))

    def mv(self, *_, **__):
        raise NotImplementedError("an object store cannot rename")


fsspec.register_implementation("flat", FlatFileSystem, clobber=True)
