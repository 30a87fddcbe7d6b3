"""One law for the residuals of all series: each has its own fit and scale, and they share the shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._kernels.block import Floats
from .._noise.law import Law, learn_law
from .._noise.shape import has_heavy_tails
from ..errors import InputError
from .fitter import Fitter

SAMPLE_VALUES, LEAST_VALUES = 200_000, 100
# A score's shrinkage depends on the rate, so a law is learned from, and applied to, those for this one.
LEARNING_RATE = 0.001
# In these bands a tail thins out, however heavy it is. Where the counts rise again, faults have taken over.
BANDS = 2.8 * 1.35 ** np.arange(60)
LEAST_FAULT_SHARE = 0.003
# In a hump, the counts of these bands fall first by a ratio above LEVEL, then DROP times as steeply.
SHOULDER, LEVEL, DROP = (2.0, 3.5, 5.0, 6.5), 0.45, 1.5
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
        laws = [_law(sample) for sample in samples]
        if any(has_heavy_tails(sample) and not _has_hump(sample) for sample in samples):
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


def _has_hump(deviates: Floats) -> bool:
    """Whether a side stays level beyond the core and then drops. Faint faults do so, and no tail does."""
    inner, middle, outer = np.transpose([np.histogram(side, SHOULDER)[0] for side in (deviates, -deviates)])
    first = (middle - 2 * np.sqrt(middle)) / (inner + 1)
    return bool(np.any((first > LEVEL) & (first > DROP * outer / (middle + 1))))


def _law(ordered: Floats) -> Law:
    ordered = np.clip(ordered, -LARGEST, LARGEST)
    low, high = -_valley(-ordered[::-1]), _valley(ordered)
    return learn_law(ordered[(ordered > low) & (ordered < high)]).with_strays(low, high)


def _valley(ordered: Floats) -> float:
    """Where the upper tail gives way to faults that are too many for the law's own fit to see past."""
    beyond = len(ordered) - np.searchsorted(ordered, BANDS)
    counts = -np.diff(beyond)
    for band in range(1, len(counts) - 1):
        if beyond[band + 1] < max(LEAST_FAULT_SHARE * len(ordered), 10):
            break
        if (
            counts[band + 1 :].max() > counts[band] + 2 * np.sqrt(counts[band] + 1)
            and counts[band] <= counts[band + 1]
        ):
            return float(BANDS[band + 1])
    return np.inf
