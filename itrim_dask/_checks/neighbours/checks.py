"""The checks of series, as the judge runs them. One pass of the compiled loops serves them all."""

from functools import partial

import numpy as np

from ..._kernels.block import Ints
from ...errors import InputError
from .. import cells
from ..base import Check, Faults, Findings, Rows
from ..judge import checks_in
from .habits import REACH
from .timeline import NAMES


def _find(name: str, rows: Rows) -> Findings:
    """Each of these checks gives the highest score of them all, and blames only the cells that it flagged."""
    laws, found = cells.find(rows) if name == "cell" else None, rows.neighbours
    assert found
    columns = rows.columns[-found.n_lines :]

    def blame(outliers: Ints, earlier: Faults) -> Faults:
        own = np.flatnonzero((found.check == NAMES.index(name)) & ~rows.missing[found.row])
        own = own[np.argsort(-found.weight[own], kind="stable")]
        faults = Faults(
            found.row[own], columns[found.line[own]], found.value[own], found.expected[own], 0 * own
        )
        return Faults.joined(filter(None, [laws.blame(outliers, earlier) if laws else None, faults]))

    return Findings(
        found.score if not laws or laws.score is None else np.fmax(laws.score, found.score), blame
    )


def series_checks(names: tuple[str, ...] | None = None) -> list[Check]:
    """Return the checks with these names, or all that suit series in time."""
    own = [Check(name, partial(_find, name), 10 + at, REACH) for at, name in enumerate(NAMES)]
    checks = [*own, *(check for check in checks_in() if check.name not in (*NAMES, "relation"))]
    return [check for check in checks if names is None or check.name in names]


def checked_names(checks: object) -> tuple[str, ...] | None:
    """Return the names that `checks` lists, in a fixed order, or None for "auto"."""
    names = [name.strip() for name in checks.split(",")] if isinstance(checks, str) else checks
    if isinstance(names, list | tuple | set) and list(names) == ["auto"]:
        return None
    known = [check.name for check in series_checks()]
    if not (isinstance(names, list | tuple | set) and names and all(name in known for name in names)):
        raise InputError(f"--checks must be auto, or some of {', '.join(known)}, not {checks!r}.")
    return tuple(name for name in known if name in names)
