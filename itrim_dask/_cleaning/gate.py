"""The quality gate: whether a job's counts are within the user's limits, and if not, why."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._estimators.text import by_column
from ..errors import InputError


class Failure(NamedTuple):
    check: str
    column: str | None
    """The column most to blame, if any is."""
    message: str


@dataclass(frozen=True)
class Gate:
    max_outlier_fraction: float | None = None
    max_missing_fraction: float | None = None

    @classmethod
    def checked(cls, **limits: Any) -> "Gate":
        for name, limit in limits.items():
            if limit is not None and not (isinstance(limit, numbers.Real) and 0 <= float(limit) <= 1):
                raise InputError(f"{name} must be from 0 to 1 (0.05 is 5%), not {limit!r}.")
        return cls(**{name: None if limit is None else float(limit) for name, limit in limits.items()})

    @classmethod
    def of(cls, counts: Mapping[str, Any]) -> "Gate":
        """Return the gate that a summary or an output's metadata records."""
        return cls(counts.get("max_outlier_fraction"), counts.get("max_missing_fraction"))

    def failures(self, counts: Mapping[str, Any]) -> list[Failure]:
        """Return a failure for each fraction of a summary, or of an output's metadata, that is too high."""
        found, limit = [], self.max_outlier_fraction
        outliers, far = counts["outlier_fraction"], counts["far_fraction"] or 0
        if limit is not None and max(outliers, far) > limit:
            what = f"The outlier fraction {outliers:.4g}"
            if outliers <= max(limit, far / 2):
                what = f"The fraction of bad rows, about {far:.2g} and too many to flag,"
            columns = counts["outliers_by_column"] if outliers > limit else {}
            found.append(_failure("outliers", what, limit, "faults", columns))
        missing, limit = counts["n_missing"] / counts["n_rows"], self.max_missing_fraction
        if missing == 1:
            blame = counts["missing_by_column"]
            found.append(Failure("missing", next(iter(blame), None), f"No row is valid.{_in('gaps', blame)}"))
        elif limit is not None and missing > limit:
            what = f"The missing fraction {missing:.4g}"
            found.append(_failure("missing", what, limit, "gaps", counts["missing_by_column"]))
        return found


def _failure(check: str, what: str, limit: float, kind: str, columns: Mapping[str, int]) -> Failure:
    message = f"{what} is over its limit of {limit:g}.{_in(kind, columns)}"
    return Failure(check, next(iter(columns), None), message)


def _in(kind: str, columns: Mapping[str, int]) -> str:
    return f" The {kind} are in {by_column(columns)}." if columns else ""
