"""The model file: strict JSON with a format version and a checksum. Floats survive exactly."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._version import __version__
from ..errors import InputError, NotFoundError
from .locations import Location, resolve, shown, write_whole
from .outages import raise_outage

FORMAT = "itrim_dask model"
FORMAT_VERSION = 1
SECTIONS = ("method", "parameters", "schema", "attributes", "scoring")


def plain(value: Any, *, non_finite: bool = True) -> Any:
    """`value` in JSON's types. NaN and infinity become text that `float` reads, or else None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), non_finite=non_finite)
    if isinstance(value, Mapping):
        return {key: plain(item, non_finite=non_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, non_finite=non_finite) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value) if non_finite else None
    return value


def _checksum(document: Mapping[str, Any]) -> str:
    # Tools that rewrite JSON may reorder keys and turn 1.0 into 1; neither is damage.
    as_floats = json.loads(json.dumps([document[name] for name in SECTIONS]), parse_int=float)
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode()).hexdigest()


def sealed(sections: Mapping[str, Any]) -> dict[str, Any]:
    body = plain(sections)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    return {**header, **body, "checksum": _checksum(body)}


def verified(document: Any, name: str) -> Mapping[str, Any]:
    """The document, if it is a whole model that this release reads. `name` is for messages."""
    if not isinstance(document, Mapping) or document.get("format") != FORMAT:
        raise InputError(f"{name} is not an itrim_dask model. Give a file written by `save` or --save.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade itrim_dask."
        )
    absent = [key for key in (*SECTIONS, "checksum") if key not in document]
    if absent or version != FORMAT_VERSION:
        raise damaged(name, f"it has no valid {(absent or ['format_version'])[0]!r}")
    if document["checksum"] != _checksum(document):
        raise damaged(name, "its checksum does not match its content")
    if isinstance(version, float):  # a tool has written every whole number with a point, and counts too
        document = json.loads(json.dumps(document), parse_float=_number)
    return dict(document)


def _number(text: str) -> float:
    value = float(text)
    return int(value) if text.endswith(".0") else value


def damaged(name: str, reason: str) -> InputError:
    return InputError(f"{name} is damaged: {reason}. Restore it from a copy, or fit the model again.")


def write(document: Mapping[str, Any], location: Location, storage_options: Mapping[str, Any] | None) -> None:
    fs, path = resolve(location, storage_options)
    if fs.isdir(path):
        raise InputError(f"Cannot save the model as {shown(location)}, which is a folder. Give a file name.")
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_whole(fs, path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read(location: Location, storage_options: Mapping[str, Any] | None) -> Any:
    fs, path = resolve(location, storage_options)
    name = f"The model file {shown(location)}"
    try:
        if fs.isdir(path):
            raise InputError(f"{name} is a folder. Give a file written by `save` or --save.")
        with fs.open(path, "rb") as file:
            # Refuse a large data file, given by mistake, without reading it.
            start = file.read(4096)
            if not start.decode(json.detect_encoding(start), errors="ignore").lstrip().startswith("{"):
                raise damaged(name, "it is not a JSON object" if start else "it is empty")
            return json.loads(start + file.read())
    except OSError as error:
        raise_outage(error, shown(location))
        if not isinstance(error, FileNotFoundError):
            raise
        raise NotFoundError(f"{name} does not exist. Check the path.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise damaged(name, f"it is not valid JSON ({error})") from None
