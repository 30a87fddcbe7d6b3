"""Give a warning that points at the user's line, however deep in the package it arises."""

import inspect
import os
import warnings

from .errors import ItrimWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[Warning] = ItrimWarning) -> None:
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
