"""What a text column holds, over all its chunks: levels, or numbers with a stray word."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from ...errors import DTypeError
from .. import categories
from ..arrow_values import (
    ISO_DATE,
    NUMBER,
    Kind,
    as_text,
    count_true,
    excerpt,
    first_true,
    kind_of,
    matches,
    without_missing,
)

# Many different numbers beside this few different words are measurements with gaps, however common the words.
FEW_WORDS = 3
MANY_NUMBERS = 5
PROBE_ROWS = 100


def _some(cells: pa.Array, count: int) -> frozenset[str]:
    """At least `count` distinct cells, if there are so many. The first few usually have them."""
    first = frozenset(cells[: 4 * count].to_pylist())
    if len(first) >= count or len(cells) <= 4 * count:
        return first
    return frozenset(pc.unique(cells)[:count].to_pylist())


@dataclass(frozen=True)
class Mix:
    """How many cells spell numbers and how many words, with enough distinct ones to judge them."""

    n_numbers: int = 0
    n_words: int = 0
    numbers: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, numbers: pa.Array, words: pa.Array) -> "Mix":
        return cls(len(numbers), len(words), _some(numbers, MANY_NUMBERS), _some(words, FEW_WORDS + 1))

    def __add__(self, other: "Mix") -> "Mix":
        return Mix(
            self.n_numbers + other.n_numbers,
            self.n_words + other.n_words,
            self.numbers if len(self.numbers) >= MANY_NUMBERS else self.numbers | other.numbers,
            self.words if len(self.words) > FEW_WORDS else self.words | other.words,
        )

    @property
    def mostly_numbers(self) -> bool:
        if self.n_numbers >= max(self.n_words, 1):
            return True
        return len(self.numbers) >= MANY_NUMBERS and len(self.words) <= FEW_WORDS


@dataclass(frozen=True)
class TextProfile:
    """The levels, numbers and words of one column over consecutive rows."""

    n_rows: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    mix: Mix = field(default_factory=Mix)
    first_word: tuple[int, str] | None = None
    measured: bool = False
    """Some number is not a plain run of digits, so the numbers are not codes."""

    def __add__(self, later: "TextProfile") -> "TextProfile":
        word = later.first_word and (self.n_rows + later.first_word[0], later.first_word[1])
        return TextProfile(
            self.n_rows + later.n_rows,
            categories.merge_counts([self.counts, later.counts]),
            self.mix + later.mix,
            self.first_word or word,
            self.measured or later.measured,
        )

    def levels(self, column: str) -> tuple[str, ...] | None:
        """The column's levels, or None if it holds numbers or dates."""
        if self.mix.mostly_numbers and self.first_word:
            raise stray_word(column, *self.first_word)
        if self.measured and not self.first_word:
            return None
        return categories.order_levels(column, self.counts)


def stray_word(column: str, row: int, word: str) -> DTypeError:
    return DTypeError(
        f"Column {column!r} should hold numbers, but row {row} (counted from 0) has {excerpt(word)}. "
        "Correct it or make it null. If the column holds categories, give it a categorical type "
        "or name it in --categories."
    )


def profile_column(name: str, array: pa.Array, kind: Kind) -> TextProfile:
    """The profile of a piece of a column. Too many levels raise at once, which spares the pass."""
    if kind is Kind.CATEGORY:
        profile = TextProfile(len(array), categories.count_levels(array))
    elif kind_of(array.type) in (Kind.NUMBER, Kind.DATE):  # Python objects, or a file typed differently
        text = as_text(array).drop_null()
        profile = TextProfile(
            len(array), categories.count_levels(array), Mix.of(text, text[:0]), None, len(text) > 0
        )
    elif kind_of(array.type) is Kind.OTHER:
        raise DTypeError(f"Column {name!r} holds {array.type}, which is not numeric. Leave it out.")
    else:
        profile = _profile_text(array)
    if len(profile.counts) > categories.MOST_LEVELS and not profile.mix.mostly_numbers:
        raise categories.too_many_levels(name)
    return profile


def _profile_words(array: pa.Array) -> TextProfile | None:
    """The profile of a column in which no cell spells a number, from its distinct cells. Else None."""
    if not pa.types.is_dictionary(array.type):
        if pc.any(matches(as_text(array[:PROBE_ROWS]), f"{NUMBER}|{ISO_DATE}")).as_py():
            return None
        array = as_text(array).dictionary_encode()
    labels = without_missing(as_text(array.dictionary))
    if pc.any(matches(labels, f"{NUMBER}|{ISO_DATE}")).as_py():
        return None
    is_word = labels.is_valid().take(array.indices).fill_null(False)
    words, at = labels.take(pc.unique(array.indices)).drop_null(), first_true(is_word)
    mix = Mix(n_words=count_true(is_word), words=_some(words, FEW_WORDS + 1))
    first = None if at is None else (at, labels[array.indices[at].as_py()].as_py())
    return TextProfile(len(array), categories.count_levels(array), mix, first)


def _profile_text(array: pa.Array) -> TextProfile:
    if (profile := _profile_words(array)) is not None:
        return profile
    text = without_missing(as_text(array))
    is_number = matches(text, f"{NUMBER}|{ISO_DATE}")
    is_word = pc.and_not(text.is_valid(), is_number)
    numbers = text.filter(is_number)
    at = first_true(is_word)
    return TextProfile(
        len(array),
        categories.count_levels(array),
        Mix.of(numbers, text.filter(is_word)),
        None if at is None else (at, text[at].as_py()),
        count_true(pc.ascii_is_decimal(numbers)) < len(numbers),
    )


def add_profiles(parts: Sequence[dict[str, TextProfile]]) -> dict[str, TextProfile]:
    total: dict[str, TextProfile] = {}
    for part in parts:
        total.update({name: total.get(name, TextProfile()) + profile for name, profile in part.items()})
    return total
