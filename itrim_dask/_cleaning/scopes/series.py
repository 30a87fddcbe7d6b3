"""What the scopes of groups and of pixels have in common: each series has a fit of its own."""

from dataclasses import dataclass
from typing import Any

from ..._checks.judge import Judge
from ..._estimators.with_noise import Fitted
from ..._noise.columns import Columns
from ..._series.pooled import Scoring
from ..._series.reference import SeriesReference
from ..._warning import warn
from ...errors import InputError
from ..fits.description import Description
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

    def judge(self, fitted: Fitted) -> Judge[SeriesReference]:
        request = self.request
        description: Description = fitted.model
        scoring = Scoring.from_document(description["noise"], request.noise, request.fitter.false_alarm_rate)
        screen = description.screen if request.noise != "gaussian" or request.keep_missing else None
        return Judge(SeriesReference(scoring, screen, self.block_columns, request.keep_missing), self.checks)

    def describe(self, metadata: dict[str, Any]) -> dict[str, Any]:
        model, unjudged = metadata["model"], metadata["n_unjudged"] / metadata["n_samples"]
        unit = "group" if model["by"] else "pixel"
        if unjudged == 1:
            raise InputError(
                f"No row can be judged: no {unit} with a valid row has a fit. Fit the model again."
            )
        if unjudged > MANY_UNJUDGED:
            warn(
                f"{unjudged:.0%} of the valid rows are not judged, and pass for clean, as their {unit} has "
                "too few values for a fit. Use fewer terms, or more data."
            )
        return {**metadata, "along": model["along"], "by": model["by"]}
