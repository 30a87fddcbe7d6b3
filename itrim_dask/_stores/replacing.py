"""Make sure that writing a model or a page destroys nothing but an earlier one."""

import os
import re
from dataclasses import dataclass

from ..errors import InputError
from .folder import Folder
from .locations import Location

HEAD_BYTES = 1024
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class FileKind:
    """A file is of this kind if it starts like one, or is text with one of the suffixes."""

    name: str
    example: str
    suffixes: tuple[str, ...]
    start: re.Pattern[bytes]

    def check_writable(self, what: str, location: Location, place: Folder) -> None:
        """Raise unless `place`, where `location` leads, is free or holds a file of this kind."""
        # A link such as /dev/stdout may lead to something that has no path.
        if place.has() or (place.is_local and os.path.exists(location)):
            if not place.fs.isfile(place.path):
                raise InputError(f"{what} is a folder or a device. Give a file name such as {self.example}.")
            if place.fs.size(place.path) and not self._is_at(place):
                raise InputError(
                    f"{what} exists and is not {self.name}, so it is not replaced. Choose another name."
                )
        place.check_creatable(what)

    def _is_at(self, place: Folder) -> bool:
        head = place.read("", 0, HEAD_BYTES)
        is_named = place.path.lower().endswith(self.suffixes)
        return bool(self.start.search(head)) or (is_named and not _CONTROL.search(head))


MODEL = FileKind("a model file", "model.json", (".json",), re.compile(rb'"format":\s*"itrim_dask model"'))
PAGE = FileKind(
    "an HTML page",
    "report.html",
    (".html", ".htm"),
    re.compile(rb"\A(\xef\xbb\xbf)?\s*(<!--.*?-->\s*)*+<(!doctype\s+html|html)", re.I | re.S),
)
