"""Find the columns that a user or a model names."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

from ..errors import InputError, NotFoundError

_MOST_LISTED = 40


def folded(name: str) -> str:
    """The name without the differences that a reader does not see or mind."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_LISTED
    return ", ".join(map(repr, names[:_MOST_LISTED])) + (f" and {rest:,} more" if rest > 0 else "")


@lru_cache(2**14)  # a nightly run sorts the names of all its batches several times
def natural(path: str) -> tuple[Sequence[Any], str]:
    """A key that sorts part.2 before part.10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", path))], path


def distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats of a name, as pandas does: a, a.1, a.2."""
    taken, seen, result = set(names), set(), []
    for name in names:
        new, count = name, 0
        while name in seen and new in taken:
            count += 1
            new = f"{name}.{count}"
        seen.add(name)
        taken.add(new)
        result.append(new)
    return result


def find_columns(
    wanted: Sequence[str], present: Sequence[str], repeated: Collection[str], where: str, hint: str = ""
) -> list[str]:
    """The column for each wanted name: the exact one, else the only one equal but for spaces and case."""
    exact = set(present)
    loose: dict[str, list[str]] = {}
    for name in present:
        loose.setdefault(folded(name), []).append(name)
    found = [[name] if name in exact else loose.get(folded(name), []) for name in wanted]
    if absent := [name for name, columns in zip(wanted, found, strict=True) if not columns]:
        if any("," in name and name.split(",")[0].strip() in absent for name in present):
            hint = """ In a list, put a name with a comma in double quotes: --features '"a, b",c'."""
        close = difflib.get_close_matches(folded(absent[0]), loose, n=1)
        guess = f" Did you mean {loose[close[0]][0]!r}?" if close else ""
        raise NotFoundError(
            f"There is no column {listed(absent)} in {where}.{guess} Its columns are {listed(present)}.{hint}"
        )
    for name, columns in zip(wanted, found, strict=True):
        if len(columns) > 1:
            raise InputError(f"{name!r} could be any of {listed(columns)} in {where}. Spell it exactly.")
        if columns[0] in repeated:
            raise InputError(f"More than one column of {where} is named {name!r}. Rename or remove one.")
    return [columns[0] for columns in found]
