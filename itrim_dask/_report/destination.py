"""Make sure that writing the page destroys nothing but an earlier page."""

from collections.abc import Mapping
from typing import Any

from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.overlap import relation
from .._stores.replacing import PAGE
from ..errors import InputError


def checked_destination(file: Location, out: Location, storage_options: Mapping[str, Any] | None) -> Folder:
    """Where the page goes, with symbolic links followed."""
    name = shown(file)
    if not name.strip() or name.endswith("/"):
        raise InputError(f"The report needs a file name such as report.html, not {name!r}.")
    place = Folder.at(file, storage_options)
    if how := relation(place, Folder.at(out, storage_options)):
        raise InputError(
            f"The report {name} {how} the output {shown(out)}, which must stay as `clean` wrote it. "
            "Choose a path beside it."
        )
    PAGE.check_writable(f"The report {name}", file, place)
    return place
