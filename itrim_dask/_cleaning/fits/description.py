"""All that is known of many fits but their records: the `model` of a summary and of an output's metadata."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._estimators import text
from ..._kernels.block import Floats, Mask
from ..._noise.screen import Screen
from ..._noise.stored import screen_from_dict, screen_to_dict
from ..._series import record
from ..._series.pooled import Scoring
from ..._sources.labels import LONE_KEY
from ..._stores.model_file import plain
from ..._text import printable
from ..._version import __version__
from ..._warning import warn
from ...errors import InputError

FORMAT, FORMAT_VERSION = "itrim_dask fits", 2
QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}
# An exact fit that flags over this share of its values is more likely a series with many equal values.
MOST_OFF_EXACT = 0.2
# Up to this share of such series, no warning is given.
FEW = 0.02
_TOLD = (
    "method",
    "along",
    "by",
    "target",
    "features",
    "sigma",
    "alpha",
    "terms",
    "time",
    "statuses",
    "estimates",
)
COUNTS = ("n_samples", "n_outliers")


def count_records(records: Floats, is_fitted: Mask) -> list[int]:
    """Count the pixels or groups with each status, their values and outliers, and the doubtful exact fits.

    Then count the series that their fits may judge, which `is_fitted` marks, and the others. Both arguments
    have an entry for each column, and a group counts as its column with the most values.
    """
    fullest = np.arange(len(records)), records[..., record.N_SAMPLES].argmax(axis=1)
    status, n, outliers, scale = records[fullest].T[
        [record.STATUS, record.N_SAMPLES, record.N_OUTLIERS, record.SCALE]
    ]
    doubtful = (scale == 0) & (outliers > np.maximum(MOST_OFF_EXACT * n, 2)) & is_fitted[fullest]
    statuses = np.bincount(status.astype(int), minlength=len(record.STATUSES))
    judged = is_fitted[records[..., record.STATUS] != record.TOO_FEW]
    return [*statuses.tolist(), *(int(one.sum()) for one in (n, outliers, doubtful, judged, ~judged))]


@dataclass(frozen=True)
class Description:
    itrim_fit: Mapping[str, Any] = field(repr=False)
    """As JSON. Before the fit it has only what was asked for."""

    def __getitem__(self, key: str) -> Any:
        return self.itrim_fit.get(key)

    @classmethod
    def verified(cls, document: Any, name: str) -> "Description":
        if not isinstance(document, Mapping) or document.get("format") != FORMAT:
            raise InputError(f"{name} holds no fits. Give what --save wrote with --along or --by.")
        if document.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{name} has format_version {document.get('format_version')}, and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade itrim_dask."
            )
        if absent := {*_TOLD, *COUNTS, "noise", "layout"} - document.keys():
            raise InputError(f"{name} is damaged: it has no {min(absent)!r}. Fit again.")
        return cls({**document, "format_version": FORMAT_VERSION})  # records are widened as they are read

    def fitted(
        self, facts: Mapping[str, Any], counts: list[int], estimates: Mapping[str, Floats], scoring: Scoring
    ) -> "Description":
        """`counts` are those of `count_records`. `estimates` may be of a sample of the series."""
        *statuses, n_samples, n_outliers, doubtful, by_fit, by_neighbours = counts
        unit = "pixels" if self.is_cube else "groups"
        if statuses[record.TOO_FEW] == sum(statuses):
            raise InputError(
                f"Nothing can be fitted: none of the {sum(statuses):,} {unit} has more values than terms. "
                + (
                    "Use fewer terms, or check the data."
                    if self["along"]
                    else "Check --by: it may name an identifier of rows."
                )
            )
        if doubtful > FEW * (sum(statuses) - statuses[record.TOO_FEW]):
            warn(
                f"In {doubtful:,} {unit}, most values fit exactly, so all others are outliers. If the equal "
                "values are real, as zeros of rain are, give them to --na-values, or raise --alpha."
            )
        spread = {name: _quantiles(values[np.isfinite(values)]) for name, values in estimates.items()}
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
        found = {"statuses": dict(zip(record.STATUSES, statuses, strict=True)), "estimates": spread}
        found |= {"n_samples": n_samples, "n_outliers": n_outliers, "noise": scoring.document()}
        found |= {"judged_by": {"fit": by_fit, "neighbours": by_neighbours}} if self.has_habits else {}
        return Description(
            plain({**header, **dict.fromkeys(_TOLD), **self.itrim_fit, **facts, **found}, non_finite=False)
        )

    def with_screen(self, screen: Screen | None) -> "Description":
        stored = {"screen": plain(screen_to_dict(screen), non_finite=True)} if screen else {}
        return Description({**self.itrim_fit, **stored})

    @property
    def is_cube(self) -> bool:
        return self["by"] is None

    @property
    def has_habits(self) -> bool:
        return bool(self["has_habits"])

    @property
    def keys(self) -> list[str]:
        """The names of a table's keys. A table that is all one group has a key with one value."""
        return list(self["by"] or [LONE_KEY])

    @property
    def screen(self) -> Screen | None:
        """The laws for gross cells or for relations that all series share, if any were learned."""
        return self["screen"] and screen_from_dict(self["screen"])

    @property
    def title(self) -> str:
        each = "pixel" if self.is_cube else " and ".join(self["by"])
        title = f"Robust {self['method']} of {self['target'] or 'each column'}" + f" for each {each}" * bool(
            each
        )
        return f"{title}, along {self['along']}" if self["along"] else title

    def summary(self) -> str:
        """The fits as readable text."""
        statuses = ", ".join(
            f"{count:,} {name.replace('_', ' ')}" for name, count in self["statuses"].items() if count
        )
        facts = [
            f"fits       {sum(self['statuses'].values()):,}: {statuses}",
            f"values     {self['n_samples']:,} valid, {self['n_outliers']:,} beyond the Gaussian cutoff",
        ]
        if (time := self["time"]) and time["origin"] is not None:
            unit = f"days of the {time['calendar']} calendar" if time["calendar"] else "the coordinate's unit"
            facts.append(f"time       in {unit}, from {time['origin']}")
        names = list(self["estimates"])
        columns = {
            label: [np.nan if (own := self["estimates"][name][label]) is None else own for name in names]
            for label in QUANTILES
        }
        return "\n".join([printable(self.title), "", *facts, "", *text.table(names, columns)])

    # What `_estimators.access` asks of a model

    @property
    def _method(self) -> str:
        return str(self["method"])

    def _to_dict(self) -> dict[str, Any]:
        return dict(self.itrim_fit)

    def _results(self) -> dict[str, Any]:
        return {key: self[key] for key in (*_TOLD, *COUNTS)}


def _quantiles(values: Floats) -> dict[str, float]:
    return {
        label: float(np.quantile(values, share)) if len(values) else np.nan
        for label, share in QUANTILES.items()
    }
