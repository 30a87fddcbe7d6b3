"""Make sure that writing the page destroys nothing but an earlier page."""

import os
import re
from collections.abc import Mapping
from typing import Any

from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.overlap import relation
from ..errors import InputError

HEAD_BYTES = 1024
_HTML = re.compile(rb"(\xef\xbb\xbf)?\s*(<!--.*?-->\s*)*+<(!doctype\s+html|html)", re.I | re.S)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def checked_destination(file: Location, out: Location, storage_options: Mapping[str, Any] | None) -> Folder:
    """Where the page goes, with symbolic links followed."""
    name, place = shown(file), Folder.at(file, storage_options)
    if not name.strip() or name.endswith("/"):
        raise InputError(f"The report needs a file name such as report.html, not {name!r}.")
    if how := relation(place, Folder.at(out, storage_options)):
        raise InputError(
            f"The report {name} {how} the output {shown(out)}, which must stay as `clean` wrote it. "
            "Choose a path beside it."
        )
    if place.has() or (place.is_local and os.path.exists(file)):
        if not place.fs.isfile(place.path):
            raise InputError(f"{name} is a folder or a device. Give a file name such as report.html.")
        if not _replaceable(place):
            raise InputError(
                f"{name} exists and is not an HTML page, so it is not replaced. Choose another name."
            )
    place.check_creatable(f"The report {name}")
    return place


def _replaceable(place: Folder) -> bool:
    if not place.fs.size(place.path):
        return True
    head = place.read("", 0, HEAD_BYTES)
    named_as_page = place.path.lower().endswith((".html", ".htm"))
    return bool(_HTML.match(head)) or (named_as_page and not _CONTROL.search(head))
