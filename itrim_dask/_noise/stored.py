"""Learned laws as the `noise` of a model file. The names here are the format's: never change them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .law import Law
from .limits import Limits
from .relations import Relations
from .residuals import ResidualLaw
from .screen import Screen, TargetLaw

Stored = Mapping[str, Any]


@dataclass(frozen=True)
class Noise:
    """How a model judges rows."""

    kind: str
    """"gaussian" or "learned"."""
    why: str
    screen: Screen | None = None
    limits: Limits | None = None
    """Rows with a cell beyond these were kept out of the fit."""
    typical_sigma: float = 1.0
    """Rows with sigmas are equalised to this one before the laws see them."""
    laws: tuple[Law, ...] = ()
    """Without a screen, the law of each numeric column. They judge no row, but tell the columns' spreads."""


def noise_to_dict(noise: Noise) -> Stored:
    limits = noise.limits and {"low": noise.limits.low, "high": noise.limits.high}
    return {
        "kind": noise.kind,
        "why": noise.why,
        "screen": noise.screen and screen_to_dict(noise.screen),
        "limits": limits,
        **({} if noise.typical_sigma == 1 else {"typical_sigma": noise.typical_sigma}),
        **({"laws": [_law(law) for law in noise.laws]} if noise.laws else {}),
    }


def _law(law: Law) -> Stored:
    return {"values": law.values, "deviates": law.deviates}


def _residual(law: ResidualLaw) -> Stored:
    return {"centre": law.centre, "below": law.below, "above": law.above, "law": _law(law.law)}


def screen_to_dict(screen: Screen) -> Stored:
    relations, target = screen.relations, screen.target
    return {
        "laws": [_law(law) for law in screen.laws],
        "atoms": screen.atoms,
        "ranges": screen.ranges,
        "running": screen.running,
        "tests": screen.tests,
        "bonus": screen.bonus,
        "target": target and {"fitted": _law(target.fitted), "residual": _residual(target.residual)},
        "relations": relations
        and {
            "columns": relations.columns,
            "mean": relations.mean,
            "precision": relations.precision,
            "tested": relations.tested,
            "steps": relations.steps,
            "leniency": relations.leniency,
            **({"doubts_tails": True} if relations.doubts_tails else {}),
            "laws": [_residual(law) for law in relations.laws],
        },
    }


def noise_from_dict(stored: Stored) -> Noise:
    screen, limits = stored["screen"], stored["limits"]
    limits = limits and Limits(*_floats(limits, "low", "high"))
    return Noise(
        stored["kind"],
        stored["why"],
        screen and screen_from_dict(screen),
        limits,
        stored.get("typical_sigma", 1.0),
        tuple(map(_law_from, stored.get("laws", ()))),
    )


def _floats(stored: Stored, *names: str) -> list[Any]:
    return [np.array(stored[name], dtype=np.float64) for name in names]


def _law_from(stored: Stored) -> Law:
    return Law(*_floats(stored, "values", "deviates"))


def _residual_from(stored: Stored) -> ResidualLaw:
    centre, below, above = _floats(stored, "centre", "below", "above")
    return ResidualLaw(centre, below, above, _law_from(stored["law"]))


def screen_from_dict(stored: Stored) -> Screen:
    relations, target = stored["relations"], stored["target"]
    if relations:
        columns, tested = (np.array(relations[name], dtype=np.int64) for name in ("columns", "tested"))
        mean, precision, steps, leniency = _floats(relations, "mean", "precision", "steps", "leniency")
        residuals = tuple(map(_residual_from, relations["laws"]))
        doubts_tails = relations.get("doubts_tails", False)
        relations = Relations(columns, mean, precision, tested, residuals, steps, leniency, doubts_tails)
    target = target and TargetLaw(_law_from(target["fitted"]), _residual_from(target["residual"]))
    atoms, ranges, tests, bonus = _floats(stored, "atoms", "ranges", "tests", "bonus")
    laws, running = tuple(map(_law_from, stored["laws"])), np.array(stored["running"], dtype=bool)
    return Screen(laws, atoms, ranges, running, tests, bonus, relations, target)
