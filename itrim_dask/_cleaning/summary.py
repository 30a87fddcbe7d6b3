"""What `clean` returns, and what it warns of in its result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from .._estimators.access import results_of
from .._estimators.text import by_column
from .._estimators.with_noise import MANY_GAPS
from .._sources.categories import warn_unseen
from .._sources.names import listed
from .._stores.output import FINDINGS, optional_findings
from .._warning import warn
from .gate import Gate

# Clouds and outages make gaps usual in a series, so its warning starts later than a table's.
MANY_CLOUDS = 0.2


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
    outliers_by_check: dict[str, int] = field(default_factory=dict)
    """Outliers by the check that flagged them, the highest count first."""
    judged_by: dict[str, int] = field(default_factory=dict)
    """With `along`: how many series their `fit` judges, and how many only their `neighbours` in time."""
    batches: list[dict[str, Any]] | None = None
    """With `incremental`, each batch that this run handled. All counts are then those of these batches."""
    waiting: list[str] | None = None
    """With `incremental`, the batches that are still being written."""

    @cached_property
    def _items(self) -> dict[str, Any]:
        left_out = ["model", *["batches", "waiting"] * (self.batches is None)]
        own = {one.name: getattr(self, one.name) for one in fields(self) if one.name not in left_out}
        return own if self.model is None else {**results_of(self.model), **own}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)


def summarise(name: str, metadata: Mapping[str, Any], model: Any, n_passes: int, gate: Gate) -> CleanSummary:
    """Return the summary of an output with this metadata, and warn of what it shows."""
    counts = {**{key: metadata[key] for key in FINDINGS}, **optional_findings(metadata)}
    warn_of_findings({**metadata, **counts})
    passed = not gate.failures(counts)
    for column, found in metadata.get("narrow_columns", {}).items():
        if not passed and 2 * counts["outliers_by_column"].get(column, 0) > counts["n_samples"]:
            continue  # the gate names it
        state = f"has only {found['share']:.2g} times the spread that it had when the model was fitted"
        if not found["share"]:
            value = f"at {found['value']:.6g}" if "value" in found else "within each series"
            state = f"is constant {value}, and it varied when the model was fitted"
        warn(f"Column {column!r} {state}. It may be stuck, or in another unit. Check what fills it.")
    return CleanSummary(output=name, passed=passed, n_passes=n_passes, model=model, **vars(gate), **counts)


def warn_of_findings(metadata: Mapping[str, Any]) -> None:
    warn_unseen(metadata["unseen_levels"])
    n_rows, gaps = metadata["n_rows"], metadata["missing_by_column"]
    if metadata.get("keep_missing"):
        if metadata.get("saved_model") and (empty := [name for name in gaps if gaps[name] == n_rows]):
            warn(f"The source has no value at all for {listed(empty)}. Check what fills it.")
        return
    # A level that the model has not seen counts as a gap, unless it is a key, but has a warning of its own.
    unseen, keys = metadata["unseen_levels"], metadata.get("by") or ()
    gaps = {name: n - (name not in keys) * sum(unseen.get(name, {}).values()) for name, n in gaps.items()}
    n_vacant = metadata.get("n_vacant", 0)
    n_absent = min(metadata["n_missing"], sum(gaps.values())) - n_vacant
    many = MANY_CLOUDS if metadata.get("along") else MANY_GAPS
    if n_absent > many * (n_rows - n_vacant):
        fate = "dropped" if metadata["drop"] else "not judged"
        remedy = (
            "To judge such rows on the cells that they have, add --keep-missing, or leave those columns out "
            "with --exclude."
        )
        if metadata.get("along") and len(gaps) == 1 and not metadata["model"]["features"]:
            remedy = "If such gaps are usual, as clouds are, --na-values nan ends this warning."
        warn(
            f"{n_absent / (n_rows - n_vacant):.0%} of the rows are {fate} because a value is absent. "
            f"The gaps are in {by_column(gaps)}. {remedy}"
        )
