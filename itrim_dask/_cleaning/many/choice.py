"""Whether a job has many fits."""

import os
from collections.abc import Mapping
from typing import Any

from ..._stores.folder import Folder
from ..._stores.outages import raise_outage
from ..._stores.output import FIT, PARQUET_FIT
from ..._stores.zarr_format import METADATA
from ...errors import InputError

MANY_KEYWORDS = ("along", "degree", "periods", "by", "sigma")
DESCRIPTION = "itrim_fit"
"""The attribute of a Zarr group, or the key in a Parquet file's metadata, that describes the fits in it."""


def is_many(keywords: Mapping[str, Any], model: Any, storage_options: Mapping[str, Any] | None) -> bool:
    if "along" in keywords or "by" in keywords:
        return True
    if isinstance(model, str | os.PathLike) and find_fits(Folder.at(model, storage_options)) is not None:
        return True
    if hasattr(model, DESCRIPTION):
        raise InputError("This model only describes its fits. As model, give the path of that job's output.")
    for name in ("degree", "periods"):
        if name in keywords:
            raise InputError(f"--{name} is for a fit of each pixel. Add --along with the dimension of time.")
    return False


def find_fits(place: Folder) -> str | None:
    """Where in `place` there may be saved fits: "" for itself, or a member if it is an output of `clean`."""
    try:
        if place.fs.isfile(place.path):
            return "" if place.read("", 0, 4) == b"PAR1" else None
        if place.has(PARQUET_FIT):
            return PARQUET_FIT
        for member in ("", FIT):
            if DESCRIPTION in ((place / member).read_json(METADATA) or {}).get("attributes", ()):
                return member
    except (OSError, ValueError) as error:  # the reader of other models names what else is wrong
        raise_outage(error, "the model")
    return None
