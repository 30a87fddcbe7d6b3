"""What the scopes of groups and of pixels have in common: each series has a fit of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._checks.base import Check
from ..._checks.judge import Judge
from ..._checks.neighbours.checks import series_checks
from ..._estimators.with_noise import Fitted
from ..._noise.columns import Columns
from ..._series.pooled import Scoring
from ..._series.reference import SeriesReference
from ..._warning import warn
from ...errors import InputError
from ..fits.description import Description
from ..spreads import Usual, narrow_columns, usual_of
from ..tally import Tally
from .base import Scope

# Up to this share of the valid rows may go without a fit before a warning is given.
MANY_UNJUDGED = 0.1


@dataclass(frozen=True)
class SeriesFitted(Fitted):
    """Its `model` is a `Description`."""

    fits: Any = None
    """The records of all series, in the form that their scope keeps."""


class SeriesScope(Scope):
    block_columns: Columns

    @property
    def keep_missing(self) -> bool:
        return self.request.keep_missing

    def _checks(self) -> Sequence[Check]:
        return series_checks(self.request.checks) if self.request.along else super()._checks()

    def judge(self, fitted: Fitted) -> Judge[SeriesReference]:
        request = self.request
        description: Description = fitted.model
        scoring = Scoring.from_document(description["noise"], request.noise, request.fitter.false_alarm_rate)
        screen = description.screen if request.uses_laws else None
        reference = SeriesReference(scoring, screen, self.block_columns, self.keep_missing, request.checks)
        return Judge(reference, self.checks)

    def narrow_columns(self, fitted: Fitted, tally: Tally) -> dict[str, dict[str, float]]:
        columns, model = self.block_columns, fitted.model
        names = [self.columns[at] for at in columns.owner[columns.numeric]]
        known = usual_of(model.screen) if columns.has_target and model.screen else [Usual()] * len(names)
        return narrow_columns(names, tally.sample, known, tally.n_rows / sum(model["statuses"].values()))

    def describe(self, metadata: dict[str, Any]) -> dict[str, Any]:
        model, unjudged = metadata["model"], metadata["n_unjudged"] / max(metadata["n_samples"], 1)
        unit = "pixel" if model["by"] is None else "group"
        if unjudged == 1 and not self.request.may_be_empty:
            raise InputError(
                f"No row can be judged: no {unit} with a valid row has a fit. Fit the model again."
            )
        if unjudged > MANY_UNJUDGED:
            warn(
                f"{unjudged:.0%} of the valid rows are not judged, and pass for clean, as their {unit} has "
                "too few values for a fit. Use fewer terms, or more data."
            )
        told = {"along": model["along"], "by": model["by"], "keep_missing": self.keep_missing}
        if counts := model.get("judged_by"):
            if names := self.request.checks:
                counts = {
                    **dict.fromkeys(counts, 0),
                    "fit" if "fit" in names else "neighbours": sum(counts.values()),
                }
            told["judged_by"] = counts
            if not counts["fit"]:
                told |= {"noise": "learned", "noise_reason": "each series is judged by its own habits"}
        return {**metadata, **told}
