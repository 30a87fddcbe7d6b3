"""Learn a `Screen` from a sample. Arrays of cells are (columns, rows), in row order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._kernels.block import Floats
from .bulk import fault_bounds, zeros_are_absent
from .law import Law, count_tests, learn_law
from .relations import MOST_COLUMNS, learn_relations
from .residuals import learn_target_law
from .screen import Cells, Screen, TargetLaw
from .strays import ATOM_SHARE, FEW_VALUES, count_distinct, without_strays

USUAL_RATE = 0.001
"""The false alarm rate for decisions that are taken once, when the laws are learned."""
ZERO_SHARE = 0.01
# In a column with no negative value, this and anything lower is a sentinel.
FIRST_SENTINEL = -99.0
# What a residual adds to the number of tests. A relation's overlaps with its columns' own tests.
RELATION_TESTS, TARGET_TESTS = 0.25, 0.75
# A relation that fails in more rows than this describes only a part of the table, as that of departure
# and arrival times does for flights that land before midnight. Then only its worst failures count.
MOST_CONTRADICTIONS, FEW_CONTRADICTIONS = 0.018, 40
# The others explain 95% of a column with this precision.
TIGHT_PRECISION = 20.0
LEAST_RUNNING_ROWS, LEAST_RESIDUALS = 30, 8
# Seconds since 1970, from 1973 on.
FIRST_DATE = 1e8
# A running column may grow to this many times its size.
COUNTER_GROWTH, DATE_GROWTH = 100.0, 3.0


def learn_screen(
    cells: Cells, highest: Floats, *, has_target: bool = False, with_relations: bool = True
) -> Screen:
    """`highest` is each column's greatest value in all rows, sampled or not."""
    with np.errstate(all="ignore"):
        columns = _learn_columns(cells, highest, has_target, with_relations)
    laws, atoms, ranges, tests, running, varied = zip(*columns, strict=True)
    screen = Screen(
        laws, np.array(atoms), np.array(ranges), np.array(running), np.array(tests), np.zeros(len(laws))
    )
    z = screen.deviates(cells)
    testable = np.array(varied) & ~screen.running
    relations = (
        learn_relations(z, testable[:, None] & (cells != screen.atoms[:, None])) if with_relations else None
    )
    counts = screen.tests.copy()
    if relations:
        counts[relations.columns[relations.tested]] += RELATION_TESTS
    if has_target:
        counts[-1] += TARGET_TESTS
    screen = replace(screen, relations=relations, tests=counts, bonus=_bonus(counts, has_target))
    return replace(screen, relations=relations and replace(relations, leniency=_leniency(screen, cells)))


def are_too_many(n_flagged: int, n_rows: int) -> bool:
    """Tell whether learned laws flag more of the rows that another law passes than chance explains."""
    allowed = 2 * USUAL_RATE * n_rows
    return bool(n_flagged > allowed + 2 * np.sqrt(allowed) + 1)


def with_regression(screen: Screen, cells: Cells, fitted: Floats) -> Screen:
    """The screen that also tests the target's residual from these predictions."""
    with np.errstate(all="ignore"):
        residuals = cells[-1] - fitted
        strange = (screen.own_scores(screen.deviates(cells)) > screen.cutoff(USUAL_RATE))[:-1].any(axis=0)
        rows = np.isfinite(residuals) & (cells[-1] != screen.atoms[-1]) & ~strange
        if rows.sum() < LEAST_RESIDUALS:
            return screen
        places = learn_law(np.sort(fitted[rows]))
        rounding = max(1e-7 * float(np.ptp(np.quantile(fitted[rows], [0.1, 0.9]))), 1e-300)
        rounding = max(rounding, 1e-13 * float(np.median(np.abs(fitted[rows]))))
        target = np.sort(cells[-1, rows])
        law = learn_target_law(residuals[rows], places(fitted[rows]).astype(float), rounding, target)
    return replace(screen, target=TargetLaw(places, law))


class _Column(NamedTuple):
    law: Law
    atom: float = np.nan
    range: tuple[float, float] = (0.0, 0.0)
    tests: float = 0.0
    running: bool = False
    varied: bool = False


def _learn_columns(cells: Cells, highest: Floats, has_target: bool, are_rows: bool) -> list[_Column]:
    """Learn each column on its own, and then again without a far group that proves to be faults.

    Unless the cells `are_rows` of one population, no column is a witness for another.
    """
    columns = list(map(_learn_column, cells, highest))
    measured, scores = [at for at, column in enumerate(columns) if not column.running], []
    for at in measured:
        low, high = columns[at].range
        scores.append(columns[at].law(np.where((cells[at] < low) | (cells[at] > high), np.nan, cells[at])))
    for rank, (at, z) in enumerate(zip(measured, scores, strict=True)):
        witnesses = scores[max(rank - MOST_COLUMNS, 0) : rank] + scores[rank + 1 : rank + MOST_COLUMNS]
        witnesses, low, high = witnesses if are_rows else [], -np.inf, np.inf
        if are_rows and not (has_target and at == len(cells) - 1):  # a target's residuals show more
            low, high = fault_bounds(cells[at], z, witnesses)
        if zeros_are_absent(cells[at], z, witnesses, -special.ndtri(USUAL_RATE / 2)):
            low = max(low, 0.0)
        if np.isfinite([low, high]).any():
            columns[at] = _learn_column(cells[at], highest[at], low, high)
    return columns


def _learn_column(column: Floats, highest: float, low: float = -np.inf, high: float = np.inf) -> _Column:
    """Values from `low` down and from `high` up are known to be faults."""
    present = column[np.isfinite(column)]
    ordered, below, above = without_strays(np.sort(present))
    ordered, below, above = ordered[(ordered > low) & (ordered < high)], max(below, low), min(above, high)
    law = learn_law(ordered)
    if not len(ordered):
        return _Column(law)
    growth = _growth(present, ordered) if highest < law.value(4.0) else 0.0
    if growth:
        law = _opened(law, ordered, growth)
    if ordered[0] >= 0:
        below = max(below, FIRST_SENTINEL)
    varied = count_distinct(ordered) >= FEW_VALUES
    law, ends = law.with_strays(below, above), (ordered[0], ordered[-1])
    return _Column(law, _atom(ordered), ends, count_tests(ordered), bool(growth), varied)


def _atom(ordered: Floats) -> float:
    lag = int(ATOM_SHARE * len(ordered)) + 1
    heaped = ordered[lag:][ordered[lag:] == ordered[:-lag]]
    if len(heaped):
        return float(heaped[len(heaped) // 2])
    return 0.0 if np.mean(ordered == 0) > ZERO_SHARE else np.nan


def _growth(present: Floats, ordered: Floats) -> float:
    """How far later rows may go if the column is a counter or a date, and else 0. Both spread evenly."""
    span = ordered[-1] - ordered[0]
    if len(ordered) < max(len(present), LEAST_RUNNING_ROWS) or count_distinct(ordered) < FEW_VALUES:
        return 0.0
    unevenness = np.abs((ordered - ordered[0]) / span - np.linspace(0, 1, len(ordered))).max()
    if not unevenness < 0.1 + 1 / np.sqrt(len(ordered)):
        return 0.0
    if ordered[0] > max(FIRST_DATE, span):
        return DATE_GROWTH
    return COUNTER_GROWTH if (present == ordered).all() else 0.0


def _opened(law: Law, ordered: Floats, growth: float) -> Law:
    """The law with its upper tail moved far out, since new rows will have later values."""
    shift = (growth - 1) * max(abs(ordered[-1]), ordered[-1] - ordered[0])
    values = np.where(law.values > ordered[-1], law.values + shift, law.values)
    return Law(values, law.deviates) if np.isfinite(values).all() else law


def _bonus(tests: Floats, has_target: bool) -> Floats:
    bonus = np.zeros(len(tests))
    if has_target and tests[:-1].sum() > tests[-1]:
        features, target = special.ndtri(USUAL_RATE / 4 / np.array([tests[:-1].sum(), tests[-1]]))
        bonus[-1] = target - features
    return bonus


def _leniency(screen: Screen, cells: Cells) -> Floats:
    """What to take off each relation's scores, so that few enough rows fail. The tight ones go first."""
    assert screen.relations
    z, cutoff = screen.deviates(cells), screen.cutoff(USUAL_RATE)
    plausible = ~(screen.own_scores(z) > cutoff).any(axis=0)
    excess = np.nan_to_num(screen.relation_scores(cells, z)[0] - cutoff)
    share = MOST_CONTRADICTIONS - min(1 - plausible.mean(), MOST_CONTRADICTIONS / 6)  # a messy table, less
    allowed = max(int(share * cells.shape[1]), FEW_CONTRADICTIONS)
    tight = np.diag(screen.relations.precision)[screen.relations.tested] > TIGHT_PRECISION
    leniency = np.zeros(len(tight))
    for which in (tight, ~tight):
        worst = excess[which].max(axis=0, initial=0) * plausible
        over = np.sort(worst[worst > 0])
        leniency[which] = taken = over[-allowed - 1] + 1e-4 if len(over) > allowed else 0.0
        plausible &= worst <= taken
        allowed = max(allowed - len(over), allowed // 10)
    return leniency
