"""Check the estimators' parameters."""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from .._kernels.block import Floats
from ..errors import InputError

CHOICES = {"threshold": ("exact", "approx"), "nan_policy": ("omit", "raise")}
STARTS = ("robust", "classical")


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _require(parameters: Mapping[str, Any], name: str, valid: bool, wanted: str) -> None:
    if not valid:
        raise InputError(f"{name} must be {wanted}, not {parameters[name]!r}.")


def is_auto(alpha: Any) -> bool:
    return isinstance(alpha, str) and alpha == "auto"


def check_parameters(parameters: Mapping[str, Any]) -> None:
    require = partial(_require, parameters)
    alpha, rank_error, init = parameters["alpha"], parameters["rank_error"], parameters["init"]
    is_share = _is(alpha, Real) and 0 < alpha <= 1
    require(
        "alpha", is_share or is_auto(alpha), 'the share of rows to keep, above 0 and at most 1, or "auto"'
    )
    require(
        "rank_error", _is(rank_error, Real) and 0 < rank_error < 1, "a share of the rows, between 0 and 1"
    )
    require(
        "max_iter",
        _is(parameters["max_iter"], Integral) and parameters["max_iter"] >= 0,
        "a whole number, 0 or more",
    )
    require(
        "init",
        init in STARTS if isinstance(init, str) else init is not None,
        '"robust", "classical" or an array',
    )
    for name, choices in CHOICES.items():
        require(
            name,
            isinstance(parameters[name], str) and parameters[name] in choices,
            " or ".join(map(repr, choices)),
        )
    for name in parameters.keys() & {"fit_intercept", "reweight"}:
        require(name, isinstance(parameters[name], bool | np.bool_), "True or False")
    check_run(parameters)


def check_run(parameters: Mapping[str, Any]) -> None:
    """Check the parameters that every estimator has."""
    require = partial(_require, parameters)
    progress, state = parameters["progress"], parameters["random_state"]
    require(
        "progress", progress is None or isinstance(progress, bool) or callable(progress), "True or a callable"
    )
    generator = state is None or isinstance(state, np.random.RandomState | np.random.Generator)
    require("random_state", generator or (_is(state, Integral) and state >= 0), "a whole number, 0 or more")
    memory_bytes(parameters["memory"])


def memory_bytes(memory: Any) -> int:
    try:
        has_number = _is(memory, Real) or any(character.isdigit() for character in memory)
        size = parse_bytes(memory) if has_number and isinstance(memory, str) else memory * has_number
        if 1 <= size < math.inf:
            return int(size)
    except (ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise InputError(f'memory must be a size such as "256MB", or a number of bytes, not {memory!r}.')


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    generator = np.random.default_rng() if random_state is None else random_state
    return int.from_bytes(generator.bytes(4), "little")


def start_array(init: Any, shapes: Mapping[tuple[int, ...], str]) -> Floats:
    """`init` as finite floats of one of these shapes, each of which comes with its meaning."""
    try:
        array = np.atleast_1d(np.array(init, dtype=np.float64))
    except (ValueError, TypeError):
        array = np.array(np.nan)
    if array.shape not in shapes or not np.isfinite(array).all():
        wanted = ", or ".join(f"{shape} ({meaning})" for shape, meaning in shapes.items())
        found = f"has shape {array.shape}" if np.isfinite(array).all() else "has other values"
        raise InputError(
            f"An array for init must hold finite numbers and have shape {wanted}; this one {found}."
        )
    return array


def check_rate(false_alarm_rate: Any) -> float:
    if not (_is(false_alarm_rate, Real) and 0 < false_alarm_rate < 1):
        raise InputError(f"false_alarm_rate must be a probability between 0 and 1, not {false_alarm_rate!r}.")
    return float(false_alarm_rate)


def check_weights(sample_weight: Any, n_rows: int) -> Floats:
    try:
        weights = np.asarray(sample_weight, dtype=np.float64)
    except (ValueError, TypeError):
        weights = np.array(np.nan)
    if (
        weights.shape != (n_rows,)
        or not (np.isfinite(weights).all() and weights.any())
        or (weights < 0).any()
    ):
        raise InputError(
            f"sample_weight must hold a finite number, 0 or more, for each of the {n_rows:,} rows, not all 0."
        )
    return weights


def paper_options(alpha: Any, rounds: Any, options: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """The parameters with which an estimator is one of the paper's algorithms."""
    if is_auto(alpha):
        raise InputError('The paper\'s algorithms need a number for alpha. The estimators take "auto".')
    if "max_iter" in options:
        raise InputError("Give the number of rounds as rounds, not as max_iter.")
    if not (_is(rounds, Integral) and rounds >= 0):
        raise InputError(f"rounds must be a whole number, 0 or more, not {rounds!r}.")
    return {"init": "classical", **defaults, **options, "max_iter": rounds}
