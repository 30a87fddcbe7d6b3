"""A fit's checkpoint: the result of each finished pass, so that a rerun replays them.

The engine is deterministic. Given the same results it asks for the same passes again, so no solver
state is stored. A result is used only for a request with the same digest.
"""

import dataclasses
import hashlib
import io
import json
import posixpath
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._kernels.records import from_record, to_record
from .._warning import warn
from ..errors import InputError
from .folder import Folder
from .latency import together
from .locations import Location, resolve, shown, write_whole

# Version 2 differs from 1 only in the checksum of the rows that a pass read.
FORMAT_VERSION = 2
MANIFEST = "itrim-checkpoint.json"
_OURS = re.compile(r"(itrim-checkpoint\.json|itrim-pass-\d+\.npz)(\.\w+\.partial)?")


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A JSON tree, whose arrays are indices into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, csr_array):  # a square one
        return {"sparse": _encode([value.data, value.indices, value.indptr], arrays)}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        name, fields = to_record(value)
        return {"type": name, "fields": {key: _encode(item, arrays) for key, item in fields.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(tree, list):
        return [_decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[f"arr_{tree['array']}"]
    if "sparse" in tree:
        data, indices, starts = _decode(tree["sparse"], arrays)
        return csr_array((data, indices, starts), (len(starts) - 1,) * 2)
    return from_record(tree["type"], {name: _decode(item, arrays) for name, item in tree["fields"].items()})


def digest(request: Any) -> str:
    arrays: list[np.ndarray] = []
    hasher = hashlib.sha256(json.dumps(_encode(request, arrays)).encode())
    for array in arrays:
        hasher.update(array.tobytes())
    return hasher.hexdigest()


class Checkpoint:
    """`fit` describes the parameters and the source. Stored passes of another fit are discarded."""

    def __init__(
        self,
        location: Location,
        fit: Mapping[str, Any],
        storage_options: Mapping[str, Any] | None = None,
        part: str = "",
    ) -> None:
        self._fs, self._path = resolve(location, storage_options)
        self._shown = shown(location)
        if part:  # a folder within, for a second fit of the same job
            self._path = posixpath.join(self._path, part)
        self._manifest = {"format_version": FORMAT_VERSION, "fit": json.loads(json.dumps(fit))}
        self._folder = Folder(self._fs, self._path)
        is_file, self._names = together(self._fs, self._folder.is_file, self._folder.names)
        if is_file:
            raise InputError(
                f"The checkpoint {self._shown} is a file. Give a folder, or a path that is free."
            )
        self.version = FORMAT_VERSION
        """Of the stored passes. A fit that resumes goes on in their format."""
        stored = self._stored_fit() if MANIFEST in self._names else None
        if stored is None:
            self.restart(None)
        elif changed := [name for name, value in self._manifest["fit"].items() if stored.get(name) != value]:
            self.restart(f"was made with a different {', '.join(changed)}")

    def _stored_fit(self) -> dict[str, Any] | None:
        try:
            manifest = json.loads(self._folder.read(MANIFEST))
            version, fit = int(manifest["format_version"]), dict(manifest["fit"])
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            self._warn("is damaged")
            return None
        if version > FORMAT_VERSION:
            raise InputError(
                f"The checkpoint {self._shown} has format_version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade itrim_dask, or choose another checkpoint."
            )
        self.version = version
        return fit

    def _warn(self, reason: str) -> None:
        message = (
            f"The checkpoint {self._shown} {reason}, so the fit does not resume from it and starts afresh."
        )
        warn(message)

    def restart(self, reason: str | None) -> None:
        """Forget the stored passes, with a warning if there is a reason to give."""
        if reason:
            self._warn(reason)
        self._delete_files()
        self.version = FORMAT_VERSION
        self._folder.write(MANIFEST, json.dumps(self._manifest).encode())
        self._names.append(MANIFEST)

    def load(self, number: int, request: Any) -> Any:
        """The stored result of pass `number`, or None if there is none for this request."""
        if (name := f"itrim-pass-{number}.npz") not in self._names:
            return None
        try:
            content = self._folder.read(name)
        except FileNotFoundError:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                stored = json.loads(arrays["tree"].tobytes())
                if stored["request"] != digest(request):
                    return None
                return _decode(stored["result"], arrays)
        except (zipfile.BadZipFile, EOFError, OSError, ValueError, KeyError, TypeError):
            message = f"Pass {number} in the checkpoint {self._shown} is damaged, so it is run again."
            warn(message)
            return None

    def store(self, number: int, request: Any, result: Any) -> None:
        arrays: list[np.ndarray] = []
        tree = json.dumps({"request": digest(request), "result": _encode(result, arrays)})
        name, text = f"itrim-pass-{number}.npz", np.frombuffer(tree.encode(), dtype=np.uint8)
        write_whole(self._fs, self._folder.of(name), lambda file: np.savez(file, *arrays, tree=text))
        self._names.append(name)

    def _delete_files(self) -> None:
        ours, self._names = set(filter(_OURS.fullmatch, self._names)), []
        # The manifest goes last, so that stored passes are never without their description.
        self._folder.remove_files(sorted(ours - {MANIFEST}))
        self._folder.remove_files(ours & {MANIFEST})

    def remove(self) -> None:
        """Delete our files, and the folder if it held nothing else."""
        self._delete_files()
        if "file" in self._fs.protocol:
            with suppress(OSError):
                self._fs.rmdir(self._path)
