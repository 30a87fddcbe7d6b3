"""The key-value metadata of several Parquet files, as that of one output."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ..._warning import warn
from ..names import listed

# Written anew for the output.
_OWN = (b"ARROW:schema", b"pandas")
# These list the columns. A reader that trusts them would miss the flags, or refuse the file.
_SCHEMAS = (b"parquet.avro.schema", b"avro.schema", b"iceberg.schema", b"parquet.proto.descriptor")


def common_metadata(files: Sequence[Mapping[bytes, bytes]], source: str) -> dict[bytes, bytes]:
    """The entries that hold for all the rows, with a warning that names the others."""
    common, lost = {}, []
    for key in dict.fromkeys(key for file in files for key in file if key not in _OWN):
        values = list(dict.fromkeys(file[key] for file in files if key in file))
        if key == b"geo" and len(values) > 1:
            values = _merged_geo(values)
        if len(values) == 1 and key not in _SCHEMAS:
            common[key] = values[0]
        else:
            lost.append(key.decode(errors="replace"))
    if lost:
        warn(
            f"The output lacks the Parquet metadata {listed(lost)} of {source}, which differs between its "
            "files or would not describe the output. The values of the columns are the same."
        )
    return common


def _merged_geo(values: list[bytes]) -> list[bytes]:
    """One GeoParquet description, if the files differ only in their extents and kinds of geometry."""
    try:
        notes = [json.loads(value) for value in values]
        for name in notes[0]["columns"]:
            _widen([note["columns"][name] for note in notes])
    except (ValueError, LookupError, TypeError):
        return values
    return [json.dumps(notes[0]).encode()] if all(note == notes[0] for note in notes) else values


def _widen(columns: list[dict[str, Any]]) -> None:
    """Give each file's description of one column the extent and the geometries of them all."""
    kinds = [column.get("geometry_types") or [] for column in columns]
    boxes = [column.pop("bbox", ()) for column in columns]
    merged: dict[str, Any] = {"geometry_types": sorted(set().union(*kinds)) if all(kinds) else []}
    if all(len(box) == 4 and box[0] <= box[2] for box in boxes):  # flat, and not across the antimeridian
        west, south, east, north = zip(*boxes, strict=True)
        merged["bbox"] = [min(west), min(south), max(east), max(north)]
    for column in columns:
        column.update(merged)
