"""The stored output of `clean`: its names, and a reader for both of its formats."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, NotFoundError
from .folder import Folder
from .locations import Location, shown
from .outages import raise_outage
from .zarr_format import METADATA, ArraySpec

FORMAT_VERSION, GROWING_VERSION = 1, 2
"""The second is that of an output of `--incremental`, which earlier releases must not touch."""
FLAG_TYPES = {"outlier": np.bool_, "missing": np.bool_, "kept": np.bool_, "score": np.float64}
REASON_TYPES = {"reason": np.int32, "value": np.float64, "expected": np.float64, "check": np.int8}
"""Why a row is an outlier. Outputs of earlier releases lack some of these, so a reader must not need them."""
DATA = "data"
"""The subgroup with the cleaned data."""
FIT = "fit"
"""The subgroup with the fit of each pixel or group."""
_COUNTS = ("n_rows", "n_samples", "n_missing", "n_kept", "n_outliers")
FINDINGS = (*_COUNTS, "outlier_fraction", "far_fraction", "false_alarm_rate", "cutoff", "unseen_levels")

# Parquet readers skip names that start with an underscore.
PARQUET_METADATA = "_itrim.json"
PARQUET_FLAGS = "_flags"
PARQUET_FIT = "_fit"
# Not Parquet, and first in order: while it is there, every reader of the folder fails.
PARQUET_GUARD = "0-incomplete.parquet"

Piece = Callable[[], dict[str, NDArray[Any]]]


@dataclass(frozen=True)
class Output:
    """A complete output."""

    metadata: dict[str, Any]
    """The `itrim` attribute: model, counts, `false_alarm_rate`, `cutoff` and `source`."""
    pieces: Sequence[Piece]
    """Picklable. Each returns flat arrays for consecutive rows, in order, or for a tile of a cube.

    The arrays are `outlier`, `missing`, `kept`, `score` and `row` (the position in the source).
    Every row of the source is there, also in an output that was written with `drop`.
    """


def optional_findings(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the findings that earlier releases did not store, with empty ones for those that are absent."""
    absent: dict[str, Any] = {"noise": "gaussian", "noise_reason": "the only kind when it was written"}
    absent |= {"outliers_by_column": {}, "missing_by_column": {}, "worst_rows": []}
    absent |= {"n_unjudged": 0, "outliers_by_check": {}, "judged_by": {}}
    return {key: metadata.get(key, value) for key, value in absent.items()}


def miscalibration(metadata: Mapping[str, Any], alpha: float | str) -> str | None:
    """Whether the Gaussian law plainly flagged too "many" rows or too "few"."""
    if metadata.get("noise", "gaussian") != "gaussian" or metadata.get("along") or metadata.get("by"):
        return None
    if not isinstance(alpha, str) and metadata["outlier_fraction"] > 1 - alpha > 0:
        return "many"
    # With 10 expected, a tenth of that comes by chance once in 2,000 jobs.
    expected = metadata["false_alarm_rate"] * metadata["n_samples"]
    return "few" if expected >= 10 and metadata["n_outliers"] <= expected / 10 else None


def part_name(index: int, count: int, separator: str) -> str:
    """The stem of a Parquet file. Padded, since readers take files in the order of their names."""
    return f"part{separator}{index:0{max(5, len(str(count)))}}"


def flags_name(stem: str) -> str:
    """The side file for a part's flags. Dask would read it as data if it ended in `.parquet`."""
    return f"{PARQUET_FLAGS}/{stem}.flags"


def read_metadata(folder: Folder, name: str) -> dict[str, Any] | None:
    """The metadata of an output, complete or not. None if the folder is not an output of ours."""
    try:
        metadata = folder.read_json(PARQUET_METADATA)
        if folder.has(PARQUET_GUARD):
            metadata = {"format_version": FORMAT_VERSION, **(metadata or {}), "complete": False}
        if metadata is None:
            metadata = (folder.read_json(METADATA) or {}).get("attributes", {}).get("itrim")
        if metadata is None:
            return None
        newer = metadata["format_version"] > (
            GROWING_VERSION if metadata.get("incremental") else FORMAT_VERSION
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise _damaged(name, "its metadata cannot be read", error) from None
    if newer:
        raise InputError(
            f"{name} has format_version {metadata['format_version']}, but this version of itrim_dask "
            f"reads up to {FORMAT_VERSION}. Upgrade itrim_dask."
        )
    return metadata


def open_output(location: Location, storage_options: Mapping[str, Any] | None = None) -> Output:
    """Open an output of `clean`, in either format, without reading its rows."""
    folder, name = Folder.at(location, storage_options), shown(location)
    if not folder.has():
        raise NotFoundError(f"{name} does not exist. Give the OUT of an `itrim clean` that has finished.")
    metadata = read_metadata(folder, name)
    if metadata is None or metadata.get("only_fits"):
        raise InputError(f"{name} is not an output of `itrim clean`. Give the OUT of that command.")
    if metadata.get("complete") is not True:
        raise InputError(f"{name} is incomplete. Run the same `itrim clean` again to finish it.")
    try:
        for key in (*FINDINGS, "model", "source"):
            metadata[key]
        list_pieces = _parquet_pieces if "parquet" in metadata else _zarr_pieces
        return Output(metadata, list_pieces(folder, name, metadata))
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(name, "its metadata cannot be read", error) from None


def _damaged(name: str, what: str, error: Exception) -> InputError:
    raise_outage(error, name)
    return InputError(
        f"{name} is damaged: {what} ({type(error).__name__}: {error}). Remove it and run `itrim clean` again."
    )


def _zarr_pieces(folder: Folder, name: str, metadata: Mapping[str, Any]) -> list[Piece]:
    specs = []
    for flag, dtype in FLAG_TYPES.items():
        node = folder.read_json(f"{flag}/{METADATA}")
        if node is None or np.prod(node["shape"]) != metadata["n_rows"]:
            raise ValueError(f"the array {flag!r} is absent or has the wrong length")
        chunks = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        separator = node["chunk_key_encoding"]["configuration"]["separator"]
        kind = np.dtype(node["data_type"] if flag == "score" else dtype)  # a cube's may be float32
        specs.append(ArraySpec(flag, (), tuple(node["shape"]), chunks, kind, separator=separator))
    return [partial(_read_zarr, folder, name, specs, index) for index in range(specs[0].n_chunks)]


def _read_zarr(folder: Folder, name: str, specs: Sequence[ArraySpec], index: int) -> dict[str, NDArray[Any]]:
    flags = {"row": specs[0].positions(index)}
    for spec in specs:
        try:
            flags[spec.path] = spec.decode(folder.read(spec.key(index)), index)
        except (FileNotFoundError, RuntimeError, ValueError) as error:
            raise _damaged(name, f"the chunk {spec.key(index)} cannot be read", error) from None
    return flags


def _parquet_pieces(folder: Folder, name: str, metadata: Mapping[str, Any]) -> list[Piece]:
    layout = metadata["parquet"]
    spans = list(pairwise([*layout["first_rows"], metadata["n_rows"]]))
    columns = {flag: layout["flag_columns"][flag] for flag in FLAG_TYPES}
    pieces: list[Piece] = []
    for index, (start, stop) in enumerate(spans):
        stem = part_name(index, len(spans), layout["separator"])
        file = flags_name(stem) if metadata["drop"] or metadata.get("mask") else f"{stem}.parquet"
        pieces.append(partial(_read_parquet, folder, name, file, columns, start, stop))
    return pieces


def _read_parquet(
    folder: Folder, name: str, file: str, columns: Mapping[str, str], start: int, stop: int
) -> dict[str, NDArray[Any]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        stream: io.IOBase = folder.fs.open(folder.of(file), "rb")
        with stream:
            table = pq.ParquetFile(stream).read(columns=list(columns.values()), use_threads=False)
        if len(table) != stop - start:
            raise ValueError(f"it has {len(table)} rows and not {stop - start}")
        flags = {flag: table[column].to_numpy() for flag, column in columns.items()}
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise _damaged(name, f"the file {file} cannot be read", error) from None
    return {"row": np.arange(start, stop), **flags}
