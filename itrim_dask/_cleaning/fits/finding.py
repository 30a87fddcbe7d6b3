"""Tell saved fits of pixels or groups from other models, without loading the code that reads them."""

from ..._stores.folder import Folder
from ..._stores.outages import raise_outage
from ..._stores.output import FIT, PARQUET_FIT
from ..._stores.zarr_format import METADATA

DESCRIPTION = "itrim_fit"
"""The attribute of a Zarr group, or the key in a Parquet file's metadata, that describes the fits in it."""


def find_fits(place: Folder) -> str | None:
    """Return where in `place` there may be saved fits: "" for itself, or a member of an output of `clean`."""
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
