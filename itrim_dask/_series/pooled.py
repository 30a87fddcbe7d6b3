"""One law for the residuals of all series: each has its own fit and scale, and they share the shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._kernels.block import Floats
from .._noise.law import Law, learn_law
from .._noise.shape import BANDS, CORE, MANY_ALARMS, core_departure, has_heavy_tails, standardised
from .._noise.strays import far_bounds
from ..errors import InputError
from .fitter import Fitter

SAMPLE_VALUES, LEAST_VALUES = 200_000, 100
# A score's shrinkage depends on the rate, so a law is learned from, and applied to, those for this one.
LEARNING_RATE = 0.001
LARGEST = 1e30


@dataclass(frozen=True)
class Scoring:
    """Turns the kernel's deviates into scores. Picklable."""

    rate: float
    kind: str
    """"gaussian" or "learned"."""
    why: str
    laws: Sequence[Law] = ()
    """For each fitted column. They are kept even if `kind` does not use them."""

    @classmethod
    def learned(cls, samples: Sequence[Floats], asked: str, rate: float) -> Self:
        """From the deviates at `LEARNING_RATE` of some values of each column. `asked` may be "auto"."""
        samples = [np.sort(one[np.isfinite(one) & (one != 0)]) for one in samples]  # without exact fits
        if min(map(len, samples)) < LEAST_VALUES:
            return cls(rate, "gaussian", "there are too few values to learn from")._as_asked(asked)
        laws, are_heavy = zip(*map(_learn, samples), strict=True)
        if any(are_heavy):
            return cls(rate, "learned", "the residuals have heavy tails", laws)._as_asked(asked)
        return cls(
            rate, "gaussian", "the sound residuals have no heavier tails than that law", laws
        )._as_asked(asked)

    @classmethod
    def from_document(cls, document: Mapping[str, Any], asked: str, rate: float) -> Self:
        laws = [Law(np.array(law["values"]), np.array(law["deviates"])) for law in document["laws"]]
        return cls(rate, document["kind"], document["why"], laws)._as_asked(asked)

    def _as_asked(self, asked: str) -> Self:
        if asked == "learned" and not self.laws:
            raise InputError(
                f"--noise learned needs {LEAST_VALUES} residuals to learn from, and the fits have fewer. "
                "Use --noise gaussian."
            )
        return self if asked == "auto" else replace(self, kind=asked, why="as asked")

    def document(self) -> dict[str, Any]:
        laws = [{"values": law.values.tolist(), "deviates": law.deviates.tolist()} for law in self.laws]
        return {"kind": self.kind, "why": self.why, "laws": laws}

    @property
    def cutoff(self) -> float:
        return Fitter(false_alarm_rate=self.rate).cutoff

    @property
    def fitter(self) -> Fitter:
        """Its `judge` gives the deviates that `scores` takes."""
        return Fitter(false_alarm_rate=LEARNING_RATE if self.kind == "learned" else self.rate)

    def scores(self, deviates: Floats, column: int = 0) -> Floats:
        """Without their signs. An exact fit keeps its 0 and its infinity."""
        if self.kind == "gaussian":
            return np.abs(deviates)
        flat = deviates.ravel()
        learned = np.abs(self.laws[column](flat))
        return np.where(np.isfinite(flat) & (flat != 0), learned, np.abs(flat)).reshape(deviates.shape)


def of_fitted(deviates: Floats, is_fitted: Any) -> Floats:
    """Return the deviates of the series that their fits judge, unless those are too few to learn from."""
    own: Floats = deviates[is_fitted]
    return own if np.count_nonzero(np.isfinite(own) & (own != 0)) >= LEAST_VALUES else deviates


def _learn(ordered: Floats) -> tuple[Law, bool]:
    """Return the law of the deviates before any valley, and whether their tails are heavy."""
    ordered = np.clip(ordered, -LARGEST, LARGEST)
    # Around a Gaussian core, faults may lie anywhere. Other noise may be counts, with a valley at each step.
    is_gaussian = not core_departure(standardised(ordered)[0])
    low, high = far_bounds(ordered, step=0.0 if is_gaussian else CORE / 2)
    sound = ordered[(ordered > low) & (ordered < high)]
    is_wide = not is_gaussian and np.mean(np.abs(sound) > BANDS[0]) > MANY_ALARMS
    return learn_law(sound).with_strays(low, high), bool(is_wide or has_heavy_tails(sound))
