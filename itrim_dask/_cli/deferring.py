"""Put off a module that a library imports, and that the command hardly ever uses."""

import importlib
import sys
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands in until a member is asked for. `importlib`'s `LazyLoader` would load at the next import."""

    def __getattr__(self, member: str) -> Any:
        if member.startswith("__") and member not in ("__path__", "__all__"):
            raise AttributeError(member)  # asked of all modules in turn, as for their files
        if sys.modules.get(self.__name__) is self:
            sys.modules.pop(self.__name__, None)
        return getattr(importlib.import_module(self.__name__), member)


def defer(name: str) -> None:
    sys.modules.setdefault(name, _Deferred(name))
