"""The cells of one CSV column as numbers, and a summary of what they spell."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...._kernels.block import Floats, Ints, Mask
from ...arrow_values import ISO_DATE, NOT_A_NUMBER, as_floats, iso_seconds, matches
from ...sentinels import is_sentinel, sentinels
from ..text_profile import Mix
from .dates import GIVEN, LOCAL_DATE, ORDERS, formatted_seconds, local_seconds

OTHER_MARK = {".": ",", ",": "."}
# Not read, since the sign changes the value or its unit, but not a category either.
DECORATED = (
    r"[-−+(<>'= \"]*(?:[$€£¥₹] ?)?[-−]?"
    r"[0-9]+(?:[.,' ][0-9]{3})*(?:[.,][0-9]+)?"
    '[ \u00a0]?[%$€£¥₹]?[-)"]?'
)
# In a column of text only these mean "missing": "None" and "-" may well be levels.
NOT_A_LEVEL = ("", "na", "n/a", "nan", "null", "<na>", "#n/a", "\\n")

_GROUP_MARKS = " '’\u00a0\u202f\u2009"
_EXACT_DIGITS = 15  # a float holds every integer of this many digits
_INT64_LIMIT = 2.0**63 - 2**11
_PROBE_CELLS = 32

READINGS = (GIVEN, *ORDERS)
"""The ways to read a column of dates. Each takes ISO dates too."""

Place = tuple[str, int, str]
"""A file, a line and the cell there."""


@cache
def number_pattern(decimal: str, thousands: str | None = None) -> str:
    """The pattern of a number with these marks, in both Python's and Arrow's syntax."""
    marks = _GROUP_MARKS + OTHER_MARK[decimal] if thousands is None else thousands
    marks += "\u00a0\u202f\u2009" if thousands == " " else ""
    grouped = "".join(rf"|[1-9][0-9]{{0,2}}(?:[{m}][0-9]{{2}})*(?:[{m}][0-9]{{3}})+" for m in marks)
    digits = rf"(?:[0-9]+{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-−+]?(?:(?:{digits})(?:[eE][-−+]?[0-9]+)?|(?i:inf|infinity))"


_VALUE = re.compile("|".join([number_pattern("."), number_pattern(","), ISO_DATE, LOCAL_DATE, DECORATED]))


def is_value(cell: str) -> bool:
    """Whether a trimmed cell is a number or a date in some spelling, and so hardly a name."""
    return _VALUE.fullmatch(cell) is not None


@dataclass(frozen=True)
class Spelling:
    """How a file writes numbers and dates."""

    decimal: str
    thousands: str | None
    """None accepts the usual separators."""
    na_values: tuple[str, ...]
    date_format: str | None


@dataclass
class Summary:
    """What the cells of a column spell. Missing cells are not counted."""

    n_cells: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    """Cells of each form: "number", "boolean", "date" (ISO), "like a date", and each of `READINGS`."""
    first_not: dict[str, Place] = field(default_factory=dict)
    """For each form, the first cell that does not have it."""
    mix: Mix = field(default_factory=Mix)
    """Its numbers are those of any spelling."""
    proves: set[str] = field(default_factory=set)
    """The decimal marks that some cell needs."""
    doubtful: dict[str, Place] = field(default_factory=dict)
    """For each mark, the first cell such as 1,234, where it may be decimal or separate thousands."""
    ambiguous_date: Place | None = None
    """The first cell such as 01/02/2024."""
    traits: set[str] = field(default_factory=set)
    """ "fraction", "long" (an integer that no float holds) and "code" (digits that no number keeps)."""
    gaps: Counter[str] = field(default_factory=Counter)
    """Cells of each spelling of "missing"."""

    def add(self, later: "Summary") -> None:
        self.n_cells += later.n_cells
        self.counts += later.counts
        self.first_not = later.first_not | self.first_not
        self.mix += later.mix
        self.proves |= later.proves
        self.doubtful = later.doubtful | self.doubtful
        self.ambiguous_date = self.ambiguous_date or later.ambiguous_date
        self.traits |= later.traits
        self.gaps += later.gaps

    def all_are(self, form: str) -> bool:
        return self.counts[form] == self.n_cells

    def holds(self, form: str) -> bool:
        """Whether there are cells, and all have this form."""
        return self.n_cells > 0 and self.all_are(form)

    def most_are(self, form: str) -> bool:
        return 2 * self.counts[form] >= max(self.n_cells, 1)


def _mask(array: pa.Array) -> Mask:
    return array.to_numpy(zero_copy_only=False)


def _matching(text: pa.Array, pattern: str, among: Mask | None = None) -> Mask:
    """Which cells match, `among` some. Compiling a pattern takes longer than a thousand matches."""
    found = np.zeros(len(text), bool)
    if among is None or among.any():
        found = _mask(matches(text, pattern))
    return found if among is None else found & among


def _among(text: pa.Array, words: tuple[str, ...]) -> Mask:
    return _mask(pc.is_in(text, pa.array(words, text.type)))


def per_cell(function: Callable[[pa.Array], pa.Array], cells: pa.Array) -> pa.Array:
    """`function` of each cell. Where the column is a dictionary, each distinct cell is worked out once."""
    if pa.types.is_dictionary(cells.type):
        return pc.take(function(cells.dictionary), cells.indices, boundscheck=False)
    return function(cells)


def level_text(gaps: tuple[str, ...], cells: pa.Array, *, lower: bool) -> pa.Array:
    """Cells as the levels of a category, with null for these spellings."""
    if pa.types.is_dictionary(cells.type):
        levels = level_text(gaps, cells.dictionary, lower=lower)
        return pa.DictionaryArray.from_arrays(levels.indices.take(cells.indices), levels.dictionary)
    text = pc.utf8_trim_whitespace(pc.ascii_rtrim(cells, "\0"))  # fixed-width exports pad with zero bytes
    return pc.if_else(_among(text, gaps), None, pc.ascii_lower(text) if lower else text).dictionary_encode()


def parse_column(cells: pa.Array, lines: Ints, name: str, spelling: Spelling) -> tuple[pa.Array, Summary]:
    """The cells' values, NaN where there is none, and their summary.

    `cells` is text, or a dictionary of it in order of first appearance, of which each entry is parsed once.
    """
    codes = cells.indices.to_numpy() if pa.types.is_dictionary(cells.type) else None
    text = cells if codes is None else cells.dictionary
    repeats = np.ones(len(text), np.int64) if codes is None else np.bincount(codes, minlength=len(text))

    def place(at: int) -> Place:
        row = at if codes is None or not at else np.argmax(codes == at)
        return name, int(lines[row]), text[at].as_py().strip()

    values, summary = _parse_plain(text, repeats, spelling, place) or _parse_any(
        text, repeats, spelling, place
    )
    if summary.counts["number"] and (gaps := _numeric_gaps(spelling)):
        values = np.where(is_sentinel(values, gaps), np.nan, values)
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    found = pa.array(narrow if np.array_equal(narrow, values, equal_nan=True) else values)  # less to spill
    return found if codes is None else pc.take(found, cells.indices, boundscheck=False), summary


@cache
def _numeric_gaps(spelling: Spelling) -> list[float]:
    """The numbers among the `na_values`: with -999 there, -999.0 is missing too."""
    return sentinels(word.replace(spelling.decimal, ".") for word in spelling.na_values)


def _parse_plain(
    cells: pa.Array, repeats: Ints, spelling: Spelling, place: Callable[[int], Place]
) -> tuple[Floats, Summary] | None:
    """The quick way, for cells that are all bare numbers or empty. It agrees with `_parse_any`."""
    gap = _among(cells, ("", "NA", *spelling.na_values))
    text = cells.filter(~gap) if gap.any() else cells
    probe = text[:_PROBE_CELLS].to_pylist()
    if not all(map(re.compile(number_pattern(spelling.decimal, "")).fullmatch, probe)):
        return None  # a cast that fails is slow
    if (
        spelling.date_format
        and not np.isnan(formatted_seconds(text[:_PROBE_CELLS], spelling.date_format)).all()
    ):
        return None  # 20240131
    if spelling.decimal == ",":
        if pc.any(pc.match_substring(text, ".")).as_py():
            return None
        text = pc.replace_substring(text, ",", ".")
    try:
        numbers = text.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if not len(numbers) or np.isnan(numbers).any():
        return None
    count = int(repeats.sum() - repeats[gap].sum())
    summary = Summary(count, Counter(number=count), mix=replace(Mix.of(text, text[:0]), n_numbers=count))
    summary.traits = _traits(text, numbers)
    if "fraction" in summary.traits:
        if all(map(re.compile(number_pattern(OTHER_MARK[spelling.decimal])).fullmatch, probe)):
            return None  # each cell must be looked at for a proof of the decimal mark
        summary.proves = {spelling.decimal}
    summary.first_not = dict.fromkeys(("boolean", "date", *READINGS), place(int(np.argmin(gap))))
    if not gap.any():
        return numbers, summary
    summary.gaps = _counted(*_distinct(cells.filter(gap), repeats[gap])[:2])
    values = np.full(len(cells), np.nan)
    values[~gap] = numbers
    return values, summary


def _distinct(cells: pa.Array, repeats: Ints) -> tuple[pa.Array, Ints, Ints]:
    """The distinct cells in order of first appearance, their repeats, and each cell's place among them."""
    encoded = cells.dictionary_encode()
    codes = encoded.indices.to_numpy()
    return encoded.dictionary, np.bincount(codes, repeats).astype(np.int64), codes


def _counted(cells: pa.Array, repeats: Ints) -> Counter[str]:
    return Counter(dict(zip(cells.to_pylist(), repeats.tolist(), strict=True)))


def _traits(text: pa.Array, numbers: Floats) -> set[str]:
    """The `Summary.traits` of `text`, which spells `numbers` with a point and no separators."""
    whole = numbers == np.floor(numbers)
    if len(whole) and not whole.any():
        return {"fraction"}
    text, numbers = text if whole.all() else text.filter(whole), np.abs(numbers[whole])
    digits = pc.ascii_ltrim(text, "+-")
    integer = _mask(pc.ascii_is_decimal(digits))
    padded = _mask(pc.starts_with(digits, "0")) & (_mask(pc.binary_length(digits)) > 1)
    found = {
        "fraction": not (whole.all() and integer.all()),
        "long": (integer & (numbers >= 10**_EXACT_DIGITS)).any(),
        "code": (integer & (padded | (numbers > _INT64_LIMIT) | _mask(pc.starts_with(text, "+")))).any(),
    }
    return {trait for trait, present in found.items() if present}


def bare_numbers(text: pa.Array, decimal: str) -> pa.Array:
    """Valid numbers without their separators, and with a decimal point."""
    text = pc.replace_substring_regex(text, f"[{_GROUP_MARKS}_{OTHER_MARK[decimal]}]", "")
    return pc.replace_substring(pc.replace_substring(text, "−", "-"), ",", ".")


def _date_readings(text: pa.Array, iso: Floats, local: Mask, date_format: str | None) -> dict[str, Floats]:
    """The seconds of each cell in each of the `READINGS`. `local` marks those that match `LOCAL_DATE`."""
    readings = {reading: iso.copy() for reading in READINGS}
    for order, seconds in local_seconds(text.filter(local)).items() if local.any() else ():
        readings[order][local] = seconds
    if date_format:
        given = formatted_seconds(text, date_format)
        readings[GIVEN] = np.where(np.isnan(given), iso, given)
    return readings


def date_seconds(reading: str, date_format: str | None, gaps: tuple[str, ...], cells: pa.Array) -> pa.Array:
    """A column of dates as seconds, once the whole of it has shown how to read them."""
    if pa.types.is_timestamp(cells.type):  # the sample of a nightly run has read them already
        return cells
    encoded = level_text(gaps, cells, lower=False)
    text = encoded.dictionary
    iso, is_iso = np.full(len(text), np.nan), _matching(text, ISO_DATE)
    if is_iso.any():
        iso[is_iso] = iso_seconds(text.filter(is_iso))
    local = np.isnan(iso) & _matching(text, LOCAL_DATE)
    return pa.array(_date_readings(text, iso, local, date_format)[reading]).take(encoded.indices)


def _parse_any(
    cells: pa.Array, repeats: Ints, spelling: Spelling, place: Callable[[int], Place]
) -> tuple[Floats, Summary]:
    text, repeats, codes = _distinct(pc.utf8_trim_whitespace(cells), repeats)
    filled = ~(_among(pc.ascii_lower(text), NOT_A_NUMBER) | _among(text, spelling.na_values))
    summary = Summary(int(repeats[filled].sum()), gaps=_counted(text.filter(~filled), repeats[~filled]))

    def first(mask: Mask) -> Place:
        return place(int(np.argmax(codes == np.argmax(mask))))

    values, forms, readings = _values_and_forms(text, filled, spelling)
    if (number := forms["number"]).any():
        summary.traits = _traits(bare_numbers(text.filter(number), spelling.decimal), values[number])
    for form, mask in forms.items():
        summary.counts[form] = int(repeats[mask].sum())
        if (filled & ~mask).any():
            summary.first_not[form] = first(filled & ~mask)
    ordered = [readings[order] for order in ORDERS]
    if (ambiguous := np.fmin.reduce(ordered) < np.fmax.reduce(ordered)).any():
        summary.ambiguous_date = first(ambiguous)

    numeric = _may_be_number(text, filled & ~forms["like a date"])
    fits = {mark: _matching(text, number_pattern(mark), numeric) for mark in OTHER_MARK}
    for mark, other in OTHER_MARK.items():
        if (fits[mark] & ~fits[other]).any():
            summary.proves.add(mark)
        if (doubtful := fits[mark] & fits[other] & _mask(pc.match_substring(text, mark))).any():
            summary.doubtful[mark] = first(doubtful)
    loose = number | fits["."] | fits[","] | _matching(text, DECORATED, numeric)
    mix, n_loose = Mix.of(text.filter(loose), text.filter(filled & ~loose)), int(repeats[loose].sum())
    summary.mix = replace(mix, n_numbers=n_loose, n_words=summary.n_cells - n_loose)
    return values[codes], summary


def _may_be_number(text: pa.Array, among: Mask) -> Mask:
    """Which cells are worth matching as numbers. Of those, only "inf" begins with a letter."""
    initial = pc.utf8_slice_codeunits(text, 0, 1)
    return among & (~_mask(pc.ascii_is_alpha(initial)) | _mask(pc.starts_with(pc.ascii_lower(text), "inf")))


def _values_and_forms(
    text: pa.Array, filled: Mask, spelling: Spelling
) -> tuple[Floats, dict[str, Mask], dict[str, Floats]]:
    """Each cell's value, which cells have each form of `Summary.counts`, and their dates in each reading."""
    values, lower = np.full(len(text), np.nan), pc.ascii_lower(text)
    numeric = _may_be_number(text, filled)
    date = _matching(text, ISO_DATE, numeric)
    number = _matching(text, number_pattern(spelling.decimal, spelling.thousands), numeric & ~date)
    if date.any():
        values[date] = iso_seconds(text.filter(date))
        date &= ~np.isnan(values)
    long = _mask(pc.binary_length(text)) >= len("1.2.24")
    local = _matching(text, LOCAL_DATE, filled & long & ~number & ~date)
    readings = _date_readings(text, values, local, spelling.date_format)
    values[number] = as_floats(bare_numbers(text.filter(number), spelling.decimal))
    boolean = filled & _among(lower, ("true", "false"))
    values[boolean] = _among(lower.filter(boolean), ("true",))
    forms = {"number": number, "boolean": boolean, "date": date}
    forms |= {reading: filled & ~np.isnan(seconds) for reading, seconds in readings.items()}
    return values, forms | {"like a date": date | local | (forms[GIVEN] & ~number)}, readings
