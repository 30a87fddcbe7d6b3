"""Put a finished output in the place of an earlier one.

The new output is complete in its staging folder before `publish` starts, and `publish` may be killed
and called again at any point. The staging folder holds the file `READY` until it has been published.
"""

import ctypes
import errno
import json
import os
import posixpath
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from .._dask.tasks import reduce_tasks
from ..errors import InputError
from .claims import Claim
from .folder import Folder
from .history import STATE, read_history
from .latency import IN_FLIGHT, together
from .output import (
    DATA,
    FIT,
    FORMAT_VERSION,
    PARQUET_FIT,
    PARQUET_FLAGS,
    PARQUET_GUARD,
    PARQUET_METADATA,
    part_name,
    read_metadata,
)
from .zarr_format import METADATA

READY = "_itrim-ready"
_GUARD_TEXT = b"This output of itrim is incomplete. Run the same `itrim clean` again to finish it.\n"
_PART = re.compile(r"part[-.]\d+\.parquet")
# The files of an array, or of the folder of flags.
_INNER = re.compile(r"zarr\.json|c([./]\d+)*|part[-.]\d+\.flags")
# What file browsers leave in any folder that they show.
_LITTER = {".DS_Store", "Thumbs.db"}
COPIES_PER_TASK = IN_FLIGHT
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def earlier_output(out: Folder, name: str, also_ours: Collection[str] = ()) -> dict[str, Any] | None:
    """The metadata of the output at `out`, or None if the place is free. Raises if anything else is there."""
    refusal = "Not even --overwrite deletes what itrim did not write: move it away, or choose another path."
    is_file, names = together(out.fs, out.is_file, out.names)
    if is_file:
        raise InputError(f"{name} is a file, not an output of `itrim clean`. {refusal}")
    if not set(names) - _LITTER:
        return None
    metadata = read_metadata(out, name)
    if metadata is None:
        raise InputError(f"{name} exists and is not an output of `itrim clean`. {refusal}")
    if foreign := _foreign(out.listed(), metadata, also_ours):
        raise InputError(f"{name} holds {', '.join(map(repr, foreign[:5]))} beside the output. {refusal}")
    return metadata


def members(output: Folder) -> set[str]:
    """What is directly in an output, or in its group of cleaned data or of fits."""
    output = output.listed()
    inner = set((output / DATA).names()) - _LITTER - {METADATA}
    # In an output without fits, a coordinate may have that name.
    fits = {name for name in (output / FIT).names() if not _INNER.fullmatch(name)} - _LITTER
    return {
        *output.names(),
        *(f"{DATA}/{name}" for name in inner),
        *(f"{FIT}/{name}" for name in fits),
    } - _LITTER


def _foreign(out: Folder, metadata: Mapping[str, Any], also_ours: Collection[str]) -> list[str]:
    """What someone has added to an output, at any depth."""
    if metadata.get("incremental"):
        return _foreign_to_growing(out, also_ours)
    found, contents = members(out), metadata.get("contents", ())
    ours = {
        METADATA,
        READY,
        PARQUET_FIT,
        PARQUET_FLAGS,
        PARQUET_METADATA,
        PARQUET_GUARD,
        *contents,
        *also_ours,
    }
    if metadata.get("complete") is not True:
        ours.update(filter(_PART.fullmatch, found))
    elif layout := metadata.get("parquet"):
        count = len(layout.get("first_rows", ()))
        ours.update(f"{part_name(index, count, layout.get('separator'))}.parquet" for index in range(count))
    if DATA in contents and not any("/" in path for path in contents):  # its arrays are not listed
        ours.update(path for path in found if "/" in path)
    # A commit may have begun to put a growing output in its place, whose folders hold files of any name.
    foreign, growing = found - ours, {*also_ours} if STATE in also_ours else set()
    for file in out.files():
        parts = file.split("/")
        depth = (
            2 if parts[0] == DATA or (parts[0] == FIT and not _INNER.fullmatch(file[len(FIT) + 1 :])) else 1
        )
        member, inner = "/".join(parts[:depth]), "/".join(parts[depth:])
        if member in ours - growing and inner and not _INNER.fullmatch(inner) and parts[-1] not in _LITTER:
            foreign.add(file)
    return sorted(foreign)


def _foreign_to_growing(out: Folder, also_ours: Collection[str]) -> list[str]:
    history = read_history(out, out.path)
    ours = {READY, METADATA, PARQUET_METADATA, PARQUET_GUARD}
    ours.update(file for entry in (history.entries() if history else ()) for file in entry.files)
    nodes = (out.read_json(METADATA) or {}).get("consolidated_metadata", {}).get("metadata", ())
    return sorted(
        file
        for file in out.files() - ours
        if file.partition("/")[0] not in (STATE, *also_ours)
        and posixpath.basename(file) not in _LITTER
        and not any(_INNER.fullmatch(file.removeprefix(f"{path}/")) for path in nodes)
    )


def free_separator(out: Folder, parquet: bool) -> str:
    """The character for the new files' names that keeps them apart from the earlier output's.

    Where nothing can be renamed, both outputs then lie side by side until the metadata changes.
    """
    if parquet:
        taken = not out.is_local and any(name.startswith("part-") for name in out.names())
        return "." if taken else "-"
    return "." if not out.is_local and (out.has("score/c") or out.has("record/c")) else "/"


def publish(staged: Folder, out: Folder, name: str, claim: Claim, names: Collection[str]) -> None:
    """Make the staged output the one at `out`. Does nothing if that has been done.

    `names` are the members of both outputs, any of which an interrupted call may have left at `out`.
    """
    staged = staged.listed()
    if staged.has(READY):
        _, earlier = together(out.fs, partial(earlier_output, out, name, also_ours=names), out.listed)
        claim.check()
        if out.is_local:
            _swap(staged.path, out.path)
        else:
            _copy_in(staged, out, earlier.files(), claim)
            staged.remove_files([READY])
    if out.is_local:
        out.remove_files([READY])


def _swap(staged: str, out: str) -> None:
    """Rename the new output into place. The earlier one ends up in the work folder."""
    if not os.path.exists(out):
        os.rename(staged, out)
    else:
        with suppress(OSError):
            os.chmod(staged, os.stat(out).st_mode)
        with suppress(FileNotFoundError):  # or the earlier output would pass for a staged one
            os.remove(os.path.join(out, READY))
        if not _exchange(staged, out):
            os.rename(out, f"{staged}.earlier")
            try:
                os.rename(staged, out)
            except BaseException:
                if not os.path.exists(out):
                    os.rename(f"{staged}.earlier", out)
                raise
    with suppress(OSError):  # not every system can flush a folder
        parent = os.open(os.path.dirname(out), os.O_RDONLY)
        try:
            os.fsync(parent)
        finally:
            os.close(parent)


def _exchange(a: str, b: str) -> bool:
    """Swap two folders in one step. False where the system or the file system cannot."""
    if sys.platform != "linux":
        return False
    rename = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if rename is None:
        return False
    if rename(_AT_FDCWD, os.fsencode(a), _AT_FDCWD, os.fsencode(b), _RENAME_EXCHANGE) == 0:
        return True
    code = ctypes.get_errno()
    if code in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM):
        return False
    raise OSError(code, os.strerror(code), b)


def _copy_in(staged: Folder, out: Folder, old: set[str], claim: Claim) -> None:
    """Publish without a rename: add the new data beside the old, switch the metadata, drop the old."""
    new = staged.files() - {READY}
    parquet = PARQUET_METADATA in new
    root = PARQUET_METADATA if parquet else METADATA
    late = {file for file in new if file in old or posixpath.basename(file) in (METADATA, root)}
    stale = old - new - {PARQUET_GUARD}
    try:
        if parquet:
            out.write(PARQUET_GUARD, _GUARD_TEXT)
        elif root not in old:
            _withdraw(out, staged)
        copy_files(Folder(staged.fs, staged.path), out, sorted(new - late), claim)  # tasks need no listing
        if old or not parquet:
            claim.check()
        if not parquet:
            _withdraw(out, staged)
    except Exception:
        if root in old:
            _take_back(out, sorted(new - late), unguard=PARQUET_GUARD not in old, claim=claim)
        raise
    out.remove_files(file for file in stale if posixpath.basename(file) == METADATA)
    _copy_files(staged, out, sorted(late - {root}), claim)
    _copy_files(staged, out, [root], claim)
    _for_batches(_remove_files, sorted(stale), out, claim=claim)
    for leftover in set(out.names() if old else ()) - set(staged.names()) - {PARQUET_GUARD}:
        (out / leftover).remove()  # an empty folder, on a store that has folders
    if parquet:
        out.remove_files([PARQUET_GUARD])


def _withdraw(out: Folder, staged: Folder) -> None:
    """Mark a Zarr output incomplete. Its consolidated metadata still leads to the earlier data."""
    empty = {"kind": "inline", "must_understand": False, "metadata": {}}
    group = out.read_json(METADATA) or {
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": empty,
    }
    metadata = group.setdefault("attributes", {}).setdefault("itrim", {"format_version": FORMAT_VERSION})
    metadata.update(complete=False, contents=sorted({*metadata.get("contents", ()), *members(staged)}))
    out.write(METADATA, json.dumps(group).encode())


def _take_back(out: Folder, added: Sequence[str], *, unguard: bool, claim: Claim) -> None:
    """After a failed copy, leave the earlier output as it was."""
    with suppress(Exception):
        claim.check()
        out.remove_files(added)
        if unguard:
            out.remove_files([PARQUET_GUARD])


def copy_files(staged: Folder, out: Folder, files: Sequence[str], claim: Claim) -> None:
    # Every task ends before a failure is raised: a late copy would land after `_take_back`.
    failures = _for_batches(_try_copy_files, files, staged, out, claim=claim)
    if failures:
        raise failures[0]


def _for_batches(work: Any, files: Sequence[str], *folders: Folder, claim: Claim) -> list[Exception]:
    batches = [files[at : at + COPIES_PER_TASK] for at in range(0, len(files), COPIES_PER_TASK)]
    return reduce_tasks(work, [(*folders, batch, claim) for batch in batches], _first) if files else []


def _first(failures: list[list[Exception]]) -> list[Exception]:
    return next(filter(None, failures), [])


def _try_copy_files(staged: Folder, out: Folder, files: Sequence[str], claim: Claim) -> list[Exception]:
    try:
        _copy_files(staged, out, files, claim)
    except Exception as error:
        return [error]
    return []


def _copy_files(staged: Folder, out: Folder, files: Sequence[str], claim: Claim) -> None:
    def copy(file: str) -> None:
        claim.check()
        out.copy_from(staged, file)

    together(out.fs, *(partial(copy, file) for file in files))


def _remove_files(out: Folder, files: Sequence[str], claim: Claim) -> list[Exception]:
    claim.check()
    out.remove_files(files)
    return []
