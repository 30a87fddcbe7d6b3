"""What `clean` returns, and what it warns of in its result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from .._estimators.access import results_of
from .._estimators.text import by_column
from .._estimators.with_noise import MANY_GAPS
from .._sources.categories import warn_unseen
from .._stores.output import FINDINGS, findings_about_columns
from .._warning import warn


@dataclass(frozen=True, eq=False)
class CleanSummary(Mapping[str, Any]):
    """The counts of a finished job. As a mapping, it is the object that `itrim clean --json` prints."""

    output: str
    n_rows: int
    """Rows covered: those that the source had when the job started."""
    n_samples: int
    """Valid rows."""
    n_missing: int
    n_kept: int
    n_outliers: int
    outlier_fraction: float
    """`n_outliers / n_samples`."""
    far_fraction: float | None
    """Set if this job's fit met more bad rows than alpha trims, and so cannot flag them: their share."""
    false_alarm_rate: float
    cutoff: float
    """The score above which a row is an outlier."""
    max_outlier_fraction: float | None
    max_missing_fraction: float | None
    passed: bool
    """False if a fraction is over its limit. The output is written either way."""
    n_passes: int
    """Reads of the source, by the fit and the write. Passes that a rerun skipped are not counted."""
    unseen_levels: dict[str, dict[str, int]]
    """Column -> level -> rows, for levels that the model was not fitted on. Those rows are missing."""
    noise: str
    """How rows were judged: "gaussian" or "learned"."""
    noise_reason: str
    outliers_by_column: dict[str, int]
    """Outliers by the column most to blame, the highest count first."""
    missing_by_column: dict[str, int]
    """Missing cells, likewise."""
    worst_rows: list[dict[str, Any]]
    """The outliers with the highest scores: `row`, `column`, `value`, `expected` and `score`."""
    model: Any = field(repr=False)
    """The fitted estimator. With `along` or `by` it describes the fits, which are in the output."""
    n_unjudged: int = 0
    """Valid rows of a pixel or a group that has too few values for a fit. They are not flagged."""

    @cached_property
    def _items(self) -> dict[str, Any]:
        own = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "model"}
        return {**results_of(self.model), **own}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)


def summarise(
    name: str,
    metadata: Mapping[str, Any],
    model: Any,
    n_passes: int,
    max_outlier_fraction: float | None,
    max_missing_fraction: float | None,
) -> CleanSummary:
    """The summary of an output with this metadata."""
    about_columns, missing = findings_about_columns(metadata), metadata["n_missing"] / metadata["n_rows"]
    warn_unseen(metadata["unseen_levels"])
    is_told = metadata.get("keep_missing") or metadata["unseen_levels"] or "n_unjudged" in metadata
    if missing > MANY_GAPS and not is_told:
        fate = "dropped" if metadata["drop"] else "not judged"
        warn(
            f"{missing:.0%} of the rows are {fate} because a value is absent. The gaps are in "
            f"{by_column(about_columns['missing_by_column'])}. To judge such rows on the cells that they "
            "have, add --keep-missing, or leave those columns out with --exclude."
        )
    bad = max(metadata["outlier_fraction"], metadata["far_fraction"] or 0)
    gates = ((bad, max_outlier_fraction), (missing, max_missing_fraction))
    return CleanSummary(
        output=name,
        max_outlier_fraction=max_outlier_fraction,
        max_missing_fraction=max_missing_fraction,
        passed=all(limit is None or share <= limit for share, limit in gates),
        n_passes=n_passes,
        model=model,
        **{key: metadata[key] for key in FINDINGS},
        **about_columns,
        n_unjudged=metadata.get("n_unjudged", 0),
    )
