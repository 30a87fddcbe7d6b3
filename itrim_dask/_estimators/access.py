"""What the rest of the package may ask of an estimator, beyond its public attributes."""

from typing import Any

from .._checks.judge import Judge
from .._kernels.block import Floats
from .._sources.base import Schema
from .base import TrimmedEstimator
from .model import Model
from .reference import ModelReference
from .screen import OutlierScreen


def method_of(model: Model) -> str:
    """One of "mean", "regression", "covariance" and "screen"."""
    return model._method


def schema_of(model: Model) -> Schema:
    return model._schema


def chunk_bytes_of(model: Model) -> int:
    """The size of the chunks that it should read. Raises if a parameter is wrong."""
    return model._chunk_bytes()


def judge_of(model: Model, rate: float | None, noise: str, keep_missing: bool) -> Judge[ModelReference]:
    """Without a `rate`, a screen has its own cutoff, and the others the usual rate."""
    return model._judged_by(rate, noise, keep_missing)


def freedom_of(model: TrimmedEstimator) -> float:
    """The degrees of freedom of its scale."""
    return model._scorer.law.freedom


def ranges_of(screen: OutlierScreen) -> tuple[list[str], dict[str, Floats]]:
    """The names of its columns, and their `median` and sound range `from` and `to`."""
    return screen._ranges()


def document_of(model: Model) -> dict[str, Any]:
    """The content of its model file."""
    return model._to_dict()


def results_of(model: Model) -> dict[str, Any]:
    """What `--json` prints of it."""
    return model._results()
