"""What `clean` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any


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
    passed: bool
    """False if either fraction is over `max_outlier_fraction`. The output is written either way."""
    n_passes: int
    """Reads of the source, by the fit and the write. Passes that a rerun skipped are not counted."""
    unseen_levels: dict[str, dict[str, int]]
    """Column -> level -> rows, for levels that the model was not fitted on. Those rows are missing."""
    model: Any = field(repr=False)
    """The fitted estimator."""

    @cached_property
    def _items(self) -> dict[str, Any]:
        own = {one.name: getattr(self, one.name) for one in fields(self) if one.name != "model"}
        return {**self.model._results(), **own}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)
