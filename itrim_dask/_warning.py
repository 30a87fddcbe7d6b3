"""Give a warning that points at the user's line, however deep in the package it arises."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import ItrimWarning

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[tuple[tuple[type[Warning], list[str]], ...]] = ContextVar("held", default=())


class GaussianFlagsWarning(ItrimWarning):
    """About the flags of an estimator's Gaussian law, and so beside the point where laws are learned."""


def warn(message: str, category: type[Warning] = ItrimWarning) -> None:
    for held, messages in _HELD.get():
        if issubclass(category, held):
            return messages.append(message)
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


@contextmanager
def holding(category: type[Warning]) -> Iterator[list[str]]:
    """Collect this thread's messages of a category, in place of giving them."""
    messages: list[str] = []
    token = _HELD.set(((category, messages), *_HELD.get()))
    try:
        yield messages
    finally:
        _HELD.reset(token)
