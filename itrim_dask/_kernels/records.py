"""The names under which checkpoints and model files hold our classes, whatever the code calls them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

_NAMES: dict[type, tuple[str, list[str], Mapping[str, str]]] = {}


def stored_as(name: str, fields: str, **formerly: str) -> Callable[[T], T]:
    """Give a dataclass or named tuple its stored name, and one for each field in order. Never change them.

    `new="old"` says that a record from before the field `new` existed has its value under `old`.
    """

    def register(kind: T) -> T:
        _NAMES[kind] = name, fields.split(), formerly
        return kind

    return register


def _own_fields(kind: Any) -> list[str]:
    return getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]


def to_record(value: Any) -> tuple[str, dict[str, Any]]:
    """The stored name and fields of `value`. A class with none, such as a loss on trial, gives its own."""
    own = _own_fields(value)
    name, stored, _ = _NAMES.get(type(value), (type(value).__name__, own, {}))
    return name, {key: getattr(value, field) for key, field in zip(stored, own, strict=True)}


def from_record(name: str, fields: Mapping[str, Any]) -> Any:
    """The inverse of `to_record`. A damaged record raises KeyError or TypeError."""
    kind = {names[0]: kind for kind, names in _NAMES.items()}[name]
    _, stored, formerly = _NAMES[kind]
    own, fields = dict(zip(stored, _own_fields(kind), strict=True)), dict(fields)
    for new, old in formerly.items():
        fields.setdefault(new, fields[old])
    return kind(**{own[key]: value for key, value in fields.items()})
