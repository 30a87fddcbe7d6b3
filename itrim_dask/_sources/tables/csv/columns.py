"""What the summary of a whole CSV column says: its kind, its type in an output, and why it cannot be used."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ...._warning import warn
from ....errors import DTypeError, InputError
from ...arrow_values import Kind, excerpt
from ...names import listed
from ..dataset import EMPTY, Column
from .cells import DECORATED, NOT_A_LEVEL, OTHER_MARK, Place, Summary, number_pattern
from .dates import GIVEN, ORDERS

# No float needs more digits than this to be told from all others.
_FLOAT_DIGITS = 17


def describe(name: str, summary: Summary) -> Column:
    """The column's kind. A stray word does not change it, so that using it reports the word."""
    if summary.most_are("like a date") or summary.holds(GIVEN):
        return Column(Kind.DATE, False, "dates")
    are_ranges = not summary.counts["number"] and all(cell[0] in "<>" for cell in summary.mix.numbers)
    if (summary.mix.mostly_numbers and not are_ranges) or summary.all_are("boolean"):
        is_index = name.startswith("Unnamed: 0")
        return Column(
            Kind.NUMBER, summary.n_cells > 0 and not is_index, "numbers" if summary.n_cells else EMPTY
        )
    return Column(Kind.CATEGORY, False, "text")


def _at(place: Place, column: str) -> str:
    return f"Line {place[1]} of {place[0]} has {excerpt(place[2])} in column {column!r}"


def date_reading(column: str, summary: Summary) -> str:
    """The one of the `READINGS` that makes a date of each cell. Raises if there is none, or a choice."""
    # The format that the user gave binds any column in which it reads a cell that is no ISO date.
    readings = [GIVEN] if summary.counts[GIVEN] > summary.counts["date"] else ORDERS
    fitting = [reading for reading in readings if summary.all_are(reading)]
    if len(fitting) > 1 and summary.ambiguous_date:
        formats = " or ".join(repr(_format(summary.ambiguous_date[2], order)) for order in fitting)
        raise DTypeError(
            f"{_at(summary.ambiguous_date, column)}, and no other cell shows which number is the day. "
            f"Pass --date-format {formats}, or write dates as 2024-01-31."
        )
    if fitting:
        return fitting[0]
    likeliest = max(readings, key=summary.counts.__getitem__)
    raise DTypeError(
        f"{_at(summary.first_not[likeliest], column)}, which is no date, or not in the form of the others. "
        "Write it as 2024-01-31, give its form with --date-format, or if it means missing, pass it to "
        "--na-values."
    )


def _format(cell: str, order: str) -> str:
    """The codes of strptime for a date in numbers, with its time."""
    year = "%Y" if re.match(r"\D*\d+\D+\d+\D+\d{4}", cell) else "%y"
    cell = re.sub(r"(?i)[AP]M", "%p", re.sub(r"(:\d\d ?)[+-][\d:]+$", r"\1%z", cell))
    codes = [*({"d": "%d", "m": "%m", "y": year}[unit] for unit in order), "%I" if "%p" in cell else "%H"]
    rest = iter([*codes, "%M", "%S", "%f"])
    return re.sub(r"\d+", lambda _: next(rest, ""), cell)


def check_numbers(column: str, summary: Summary, doubt: Place | None) -> None:
    """Raise unless each cell is missing or has a sure value."""
    if doubt and summary.all_are("number"):
        mark = "," if "," in doubt[2] else "."
        raise InputError(
            f"{_at(doubt, column)}, where {mark!r} may be the decimal mark or separate thousands. "
            f"Pass --decimal '{mark}' or --thousands '{mark}'."
        )
    if any(map(summary.all_are, ("number", "boolean"))):
        return
    place = summary.first_not["boolean" if summary.most_are("boolean") else "number"]
    raise DTypeError(f"{_at(place, column)}, which should hold numbers. {_remedy(place[2])}")


def _remedy(cell: str) -> str:
    if any(re.fullmatch(number_pattern(mark), cell) for mark in OTHER_MARK):
        return "Other numbers there are written differently: correct it, or see --decimal and --thousands."
    if re.fullmatch(DECORATED, cell):
        return "Write bare numbers, without currency, percent or other signs, or see --features."
    return (
        "Correct it, pass it to --na-values if it means missing, or leave the column out with --exclude. "
        "If it holds codes, name it in --categories. "
        "If that line is the header, see --header and --skip-rows."
    )


def spellings(cells: pa.Array, values: pa.Array) -> pa.Table:
    """Return the distinct pairs of a number and its digits. 7, 7.0 and 7,00 have the same digits."""
    pairs = pa.table({"cell": cells.cast(pa.string()), "value": values.cast(pa.float64())})
    pairs = pairs.filter(~pc.field("value").is_nan()).group_by(["cell", "value"]).aggregate([])
    text = pc.utf8_trim_whitespace(pairs["cell"])
    return pairs.append_column(
        "digits", pc.replace_substring_regex(text, r"^[-−+]?0[.,]|[.,]0*$|[^0-9eE]", "")
    )


def are_labels(column: str, found: pa.Table, *, several_files: bool) -> bool:
    """Return whether floats would merge some of these `spellings`, or round them."""
    if pc.any(pc.match_substring_regex(found["digits"], rf"^0*[1-9]\d{{{_FLOAT_DIGITS},}}$")).as_py():
        return True
    forms = found.group_by("value").aggregate([("digits", "count_distinct"), ("cell", "distinct")])
    merged = forms.filter(pc.field("digits_count_distinct") > 1)["cell_distinct"]
    if len(merged) and several_files:  # one writer would not spell a number in two ways
        warn(
            f"Column {column!r} has the keys {listed(sorted(merged[0].as_py()))}, which are kept apart. "
            "If they are one number, spell them alike. If not, name the column in --categories."
        )
    return len(merged) > 0


def stored_type(summary: Summary) -> pa.DataType:
    """The narrowest type that loses nothing of the column."""
    if summary.holds("boolean"):
        return pa.bool_()
    if not summary.n_cells:
        return pa.float64() if all(gap.lower() in NOT_A_LEVEL for gap in summary.gaps) else pa.string()
    if not summary.all_are("number") or "code" in summary.traits:
        return pa.string()
    if "fraction" not in summary.traits:
        return pa.int64()
    return pa.string() if "long" in summary.traits else pa.float64()
