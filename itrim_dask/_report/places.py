"""Where rows lie in the source's own terms: by the coordinates, partitions and dates that an output has."""

import os
import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._sources.arrays.stored import open_location
from .._sources.arrays.times import Time
from .._sources.options import ReadOptions
from .._stores.folder import Folder
from .._stores.locations import Location
from .._stores.output import part_name

Places = dict[str, dict[int, str]]
"""For each heading, such as a dimension, the text for each row."""


def places_of(out: Location, options: Any, job: Mapping[str, Any], rows: Sequence[int]) -> Places:
    places: Places = {}
    if job.get("partitions"):
        starts, names = zip(*job["partitions"], strict=True)
        places["Partition"] = {row: names[bisect_right(starts, row) - 1] for row in rows}
    if "parquet" not in job:
        return places | _coordinates(out, options, rows)
    return places if job["drop"] else places | _dates(Folder.at(out, options), job["parquet"], rows)


def _coordinates(out: Location, options: Any, rows: Sequence[int]) -> Places:
    """One of several dimensions that has no coordinate gives positions."""
    arrays = open_location(os.fspath(out), ReadOptions(options)).group_of("").variables
    sizes, places = arrays["outlier"].sizes, Places()
    for dim, steps in zip(sizes, np.unravel_index(rows, tuple(sizes.values())), strict=True):
        along = [
            one for one in arrays.values() if one.dims == (dim,) and one.kind == "date" and one.is_coordinate
        ]
        if coordinate := arrays.get(dim) or next(iter(along), None):
            read = coordinate.grid.reader()
            labels = np.concatenate([read((slice(step, step + 1),)) for step in steps.tolist()])
            time = Time.decoded(dim, dim, labels, coordinate.attrs)
            places[dim] = dict(zip(rows, map(_text, time.values if time.calendar else labels), strict=True))
        elif len(sizes) > 1:
            places[dim] = {row: f"{step:,}" for row, step in zip(rows, steps, strict=True)}
    return places


def _dates(folder: Folder, layout: Mapping[str, Any], rows: Sequence[int]) -> Places:
    """Read the first column of dates, which may be text, in the parts that hold these rows."""
    import pyarrow.parquet as pq

    starts, column, dates = layout["first_rows"], None, dict[int, str]()
    for index in sorted({bisect_right(starts, row) - 1 for row in rows}):
        name = f"{part_name(index, len(starts), layout['separator'])}.parquet"
        with folder.fs.open(folder.of(name), "rb") as stream, pq.ParquetFile(stream) as file:
            head = next(file.iter_batches(1))
            column = column or next((name for name in head.schema.names if _is_date(head[name])), None)
            values = file.read([column])[0] if column else ()
        own = (row for row in rows if 0 <= row - starts[index] < len(values))
        dates |= {row: _text(values[row - starts[index]].cast("string").as_py() or "") for row in own}
    return {column: dates} if column else {}


def _is_date(values: Any) -> bool:
    kind = str(values.type)
    is_spelled = kind.endswith("string") and re.match(r"\d{4}-\d\d-\d\d", str(values[0])) is not None
    return kind.startswith(("timestamp", "date")) or is_spelled


def _text(label: Any) -> str:
    """A time loses the zeros at its end."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = re.sub(r"(\d\d-\d\d)[ T](\d\d:\d\d):00(\.0+)?(?![.\d])", r"\1 \2", text)
    return text.removesuffix(" 00:00")
