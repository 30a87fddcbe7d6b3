"""Text and categorical columns as the places of their levels, or as indicator columns.

`values` is an Arrow array, or anything that converts to one, such as a NumPy text array.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.coded import MISSING, Coded, from_places
from .._warning import warn
from ..errors import InputError

# Each level is a column of XᵀX, which every round factorises: `Loss.most_columns` less room for others.
MOST_LEVELS = 4000
# Keeps a task's result small. The rows of further unseen levels are counted under OTHER_LEVELS.
MOST_UNSEEN = 20
OTHER_LEVELS = "(other levels)"

Unseen = Mapping[str, Mapping[str, int]]
"""Column -> level -> rows."""


def count_levels(values: Any) -> dict[str, int]:
    """Rows per level, of at most one level more than the limit. Null and empty text are no level."""
    labels, codes = _factorize(values)
    counts = np.bincount(codes, minlength=len(labels))
    found: Counter[str] = Counter()
    for code in np.flatnonzero(counts):
        if label := labels[int(code)].as_py():
            found[label] += int(counts[code])
        if len(found) > MOST_LEVELS:
            break
    return dict(found)


def merge_counts(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Add results of `count_levels`, until they are known to be over the limit."""
    total: Counter[str] = Counter()
    for part in counts:
        if len(total) <= MOST_LEVELS:
            total.update(part)
    return dict(total)


def too_many_levels(column: str) -> InputError:
    return InputError(
        f"Column {column!r} has more than {MOST_LEVELS:,} levels, the limit for a category. "
        "Leave it out of the features, group its levels, or convert it to numbers."
    )


def order_levels(column: str, counts: Mapping[str, int]) -> tuple[str, ...]:
    """The baseline (the most frequent level, ties broken by name), then the rest by name."""
    import pyarrow as pa

    from .identity import identities

    if len(counts) > MOST_LEVELS:
        raise too_many_levels(column)
    if not counts:
        raise InputError(f"Column {column!r} has no values, so there are no valid rows. Leave it out.")
    names, first = sorted(counts), dict[str, str]()
    merged: Counter[str] = Counter()
    for name, identity in zip(names, identities(pa.array(names, pa.large_string())).to_pylist(), strict=True):
        merged[first.setdefault(identity, name)] += counts[name]
    counts = merged
    baseline = min(counts, key=lambda level: (-counts[level], level))
    return (baseline, *sorted(counts.keys() - {baseline}))


def indicator_names(column: str, levels: Sequence[str]) -> list[str]:
    return [f"{column}={level}" for level in levels[1:]]


def write_indicators(
    values: Any, levels: Sequence[str], out: NDArray[Any]
) -> tuple[NDArray[np.bool_], dict[str, int]]:
    """Fill `out`, of shape (rows, levels - 1). Rows with a null or an unseen level get NaN.

    Returns those rows as a mask (`out` has no columns if there is one level) and the unseen levels.
    """
    place, unseen = level_places(values, levels)
    rows, missing = np.flatnonzero(place > 0), place == MISSING
    out[...] = 0
    out[rows, place[rows] - 1] = 1
    out[missing] = np.nan
    return missing, unseen


def level_places(values: Any, levels: Sequence[str]) -> tuple[NDArray[Any], dict[str, int]]:
    """Each row's place in `levels`, or `MISSING`; and the rows of each level that is not among them."""
    import pyarrow as pa

    from .arrow_values import as_arrow
    from .identity import look_up

    labels, codes = _factorize(values := as_arrow(values))
    dtype = getattr(values.type, "value_type", values.type)
    found = look_up([labels[:-1]], [pa.array(levels, labels.type)], [dtype])
    place = np.append(np.where(found < 0, MISSING, found), MISSING).astype(np.int32).take(codes)
    unknown, counts = np.unique(codes[place == MISSING], return_counts=True)
    unseen: Counter[str] = Counter()
    for label, count in zip(labels.take(unknown).to_pylist(), counts.tolist(), strict=True):
        if label:
            unseen[label] += count
    return place, _capped(unseen)


def coded(numbers: NDArray[Any], places: Sequence[tuple[NDArray[Any], int]], owner: NDArray[Any]) -> Coded:
    """The features with these numbers, and each category's `level_places` and number of levels."""
    x = from_places(numbers, [place for place, count in places if count > 1], owner)
    for place in (place for place, count in places if count == 1):  # it has no column to hold its gaps
        x.numbers[place == MISSING], x.codes[place == MISSING] = np.nan, MISSING
    return x


def merge_unseen(parts: Iterable[Unseen]) -> dict[str, dict[str, int]]:
    """Add up the `Block.unseen` of several blocks, or results of this function."""
    total: dict[str, Counter[str]] = {}
    for part in parts:
        for column, counts in part.items():
            total.setdefault(column, Counter()).update(counts)
    return {column: _capped(counts) for column, counts in total.items() if counts}


def warn_unseen(unseen: Unseen) -> None:
    """One warning for each column that holds levels unseen at fit time."""
    for column, counts in unseen.items():
        listed = ", ".join(
            f"{'others' if level == OTHER_LEVELS else repr(level)} ({rows:,} row{'s' * (rows != 1)})"
            for level, rows in counts.items()
        )
        warn(
            f"Column {column!r} has levels unseen at fit time: {listed}. "
            "These rows count as missing. Fit again to include them."
        )


def _capped(counts: Mapping[str, int]) -> dict[str, int]:
    # Taking the first by name keeps the counts of the listed levels exact under any merge order.
    listed = {level: counts[level] for level in sorted(counts.keys() - {OTHER_LEVELS})[:MOST_UNSEEN]}
    rest = sum(counts.values()) - sum(listed.values())
    return {**listed, OTHER_LEVELS: rest} if rest else listed


def _factorize(values: Any) -> tuple[Any, NDArray[Any]]:
    """Labels as Arrow text, the last of them null, and each row's place among them."""
    import pyarrow as pa

    from .arrow_values import as_arrow, level_names
    from .identity import as_seen

    array = as_arrow(values)
    if not pa.types.is_dictionary(array.type):
        array = level_names(array).dictionary_encode()
    labels = pa.concat_arrays([level_names(array.dictionary), pa.nulls(1, pa.large_string())])
    codes = array.indices.cast(pa.int64())
    return as_seen(labels), (codes.fill_null(len(labels) - 1) if codes.null_count else codes).to_numpy()
