"""The history of a growing output: the stored ledger of its batches. docs/formats.md describes it."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..errors import InputError, NotFoundError, RunError
from .folder import Folder
from .locations import Location, shown

FORMAT, FORMAT_VERSION = "itrim_dask history", 1
STATE, HELD = "_itrim", "_held"
"""The folders of a growing output for its history and sample, and for the rows of held batches."""
HISTORY = f"{STATE}/history.json"
BY_NAME = ("outliers_by_column", "outliers_by_check", "missing_by_column")
"""The `counts` of an entry that are mappings."""
_KINDS = ("published", "held")
# Each entry's figures are written on a line of their own, so that reading can set them aside unparsed.
_FIGURES = re.compile(r'"figures":\n(\{.*\})\n')
_compact = json.JSONEncoder(default=vars, separators=(",", ":"), allow_nan=False).encode


class Figures(NamedTuple):
    """One numeric column of a batch. A column without any value has only its `gaps`."""

    gaps: float
    """The share of its cells that are missing."""
    low: float | None = None
    centre: float | None = None
    """The median."""
    high: float | None = None
    spread: float | None = None
    """The distance from the 10% to the 90% quantile."""
    digest: str = ""
    """A hash of the values, whatever their order."""


class FigureTable(Mapping[str, Figures]):
    """A batch's figures by column. They are most of a history, so they are parsed only when needed."""

    def __init__(self, text: str) -> None:
        self.text = text

    @classmethod
    def of(cls, figures: Mapping[str, Any]) -> "FigureTable":
        return figures if isinstance(figures, cls) else cls(_compact(figures))

    @cached_property
    def _parsed(self) -> dict[str, Figures]:
        try:
            return {column: Figures(*own) for column, own in json.loads(self.text).items()}
        except (ValueError, TypeError) as error:
            raise RunError(f"The history is damaged ({error}). Restore {HISTORY} from a copy.") from None

    def __getitem__(self, column: str) -> Figures:
        return self._parsed[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parsed)

    def __len__(self) -> int:
        return len(self._parsed)


@dataclass
class Entry:
    """One version of a batch, as a run handled it."""

    name: str
    number: int
    """Counts the entries in the order in which they were made."""
    stamp: str
    regime: int
    counts: dict[str, Any]
    """`n_rows` and the other findings of its flags, under the names that a summary gives them."""
    figures: Mapping[str, Figures] = field(default_factory=dict)
    failures: list[dict[str, Any]] = field(default_factory=list)
    accepted: bool = False
    is_gone: bool = False
    """Whether the batch has left the source."""
    date: str | None = None
    """The first date among the steps of an array."""
    files: list[str] = field(default_factory=list)
    """Its own files in the output."""
    extent: tuple[int, int] = (0, 0)
    """Its steps in a Zarr output, and its rows in the data that `drop` leaves there."""
    source: Any = None
    """For a Zarr store: its range of steps, and the stamps and checksums of their chunks."""

    @property
    def passed(self) -> bool:
        return self.accepted or not self.failures

    def line(self) -> dict[str, Any]:
        """Return what a summary's `batches` say of it."""
        counts = {name: self.counts.get(name, 0) for name in ("n_rows", "n_outliers", "n_missing")}
        return {"name": self.name, **counts, "passed": self.passed, "failures": self.failures}


@dataclass(frozen=True)
class Regime:
    """What batches were like in some period. A new one begins with an accepted batch."""

    features: list[str]
    target: str | None
    numeric: list[str]
    """The columns that have figures."""
    types: Any
    """The columns' types, in a form that the source's format chooses."""
    laws: int = 0
    """Regimes with the same number share their sample, since their values are alike."""


@dataclass
class History:
    options: dict[str, Any]
    """What every run must be given alike."""
    separator: str
    """See `commit.free_separator`."""
    regimes: list[Regime] = field(default_factory=list)
    published: dict[str, Entry] = field(default_factory=dict)
    held: dict[str, Entry] = field(default_factory=dict)
    """A batch is in both if it passed, and failed after it was rewritten."""
    first: list[str] = field(default_factory=list)
    """The batches of the first run, until that has handled them all."""
    samples: dict[str, str] = field(default_factory=dict)
    """The folder of the sample for each of the regimes' `laws` that is still in use."""
    n_entries: int = 0

    def latest(self, name: str) -> Entry | None:
        return self.held.get(name) or self.published.get(name)

    def entries(self) -> Iterator[Entry]:
        yield from self.published.values()
        yield from self.held.values()

    def extents(self) -> dict[str, tuple[int, int]]:
        """Return each batch's `Entry.extent`. Its published version counts, if it has one."""
        return {name: entry.extent for name, entry in (self.held | self.published).items()}

    def lines(self) -> list[dict[str, Any]]:
        """Describe each batch by its latest entry, in the order in which those were made."""
        lines = []
        for entry in sorted((self.published | self.held).values(), key=lambda entry: entry.number):
            state = {"accepted": entry.accepted, "published": entry.name in self.published}
            lines.append({**entry.line(), **state, "in_source": not entry.is_gone, "date": entry.date})
        return lines

    def add(self, entry: Entry) -> None:
        """Record a new entry. The published ones stay in the order of their numbers."""
        self.held.pop(entry.name, None)
        own = self.published if entry.passed else self.held
        own.pop(entry.name, None)
        own[entry.name], self.n_entries = entry, entry.number + 1

    def to_bytes(self) -> bytes:
        document = {"format": FORMAT, "format_version": FORMAT_VERSION, **vars(self)}
        published, held = (",".join(map(_entry_text, document.pop(kind).values())) for kind in _KINDS)
        return f'{_compact(document)[:-1]},"published":[{published}],"held":[{held}]}}'.encode()


def totals_by_name(entries: Collection[Entry]) -> dict[str, Counter[str]]:
    """Add up each of `BY_NAME` over these entries."""
    return {key: sum((Counter(one.counts.get(key, {})) for one in entries), Counter()) for key in BY_NAME}


def read_history(out: Folder, name: str) -> History | None:
    """Return the history of the output at `out`, or None if it has none."""
    try:
        parts = _FIGURES.split(out.read(HISTORY).decode())
        tables = iter(parts[1::2])
        document = json.loads('"figures":null'.join(parts[::2]))
        if (version := document.pop("format_version")) == FORMAT_VERSION and document.pop("format") == FORMAT:
            for kind in _KINDS:
                document[kind] = {fields["name"]: _entry(fields, tables) for fields in document[kind]}
            return History(**{**document, "regimes": [Regime(**fields) for fields in document["regimes"]]})
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError, AttributeError, StopIteration) as error:
        raise InputError(
            f"The history of {name} is damaged ({type(error).__name__}: {error}). Restore {HISTORY} from a "
            "copy, or move the output away to begin a new one."
        ) from None
    raise InputError(
        f"The history of {name} has format_version {version}, and this release reads {FORMAT_VERSION}. "
        "Upgrade itrim_dask."
    )


def open_history(location: Location, storage_options: Mapping[str, Any] | None = None) -> History:
    out, name = Folder.at(location, storage_options), shown(location)
    if not out.has():
        raise NotFoundError(f"{name} does not exist. Give the OUT of an `itrim clean --incremental`.")
    if (history := read_history(out, name)) is None:
        raise InputError(f"{name} has no history. Only an output of `itrim clean --incremental` has one.")
    return history


def _entry_text(entry: Entry) -> str:
    others = {name: value for name, value in vars(entry).items() if name != "figures"}
    return f'{_compact(others)[:-1]},"figures":\n{FigureTable.of(entry.figures).text}\n}}'


def _entry(fields: dict[str, Any], tables: Iterator[str]) -> Entry:
    """`tables` yields the text of the figures that reading has set aside."""
    figures = FigureTable(next(tables)) if fields["figures"] is None else FigureTable.of(fields["figures"])
    return Entry(**{**fields, "figures": figures, "extent": tuple(fields["extent"])})
