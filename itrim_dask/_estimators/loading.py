"""Rebuild an estimator from its saved form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.scoring import Scorer
from .._kernels.records import from_record
from .._noise.stored import noise_from_dict
from .._sources.base import Schema
from .._stores import model_file
from .._stores.locations import Location, shown
from .base import COMMON_ATTRIBUTES, OPTIONAL_ATTRIBUTES, TrimmedEstimator
from .covariance import TrimmedCovariance
from .mean import TrimmedMean
from .regression import TrimmedRegression
from .screen import OutlierScreen

# For each method: the estimator, and the stored names of its estimate and its law.
_KINDS: dict[str, tuple[type[TrimmedEstimator], str, str]] = {
    "mean": (TrimmedMean, "Point", "FittedLaw"),
    "regression": (TrimmedRegression, "Plane", "GaussianLaw"),
    "covariance": (TrimmedCovariance, "Ellipsoid", "GaussianLaw"),
}


def load_model(path: Location, storage_options: Mapping[str, Any] | None = None) -> Any:
    """The fitted estimator that `save` wrote to a path or fsspec URL. The file is JSON; no code is run."""
    return model_from_dict(model_file.read(path, storage_options), f"The model file {shown(path)}")


def model_from_dict(document: Any, name: str = "The stored model") -> Any:
    document = model_file.verified(document, name)
    try:
        return _rebuilt(document)
    except (KeyError, TypeError, ValueError) as error:
        raise model_file.damaged(name, f"its content is not a model's ({error!r})") from None


def _rebuilt(document: Mapping[str, Any]) -> Any:
    model = _screen(document) if document["method"] == "screen" else _trimmed(document)
    if "noise" in document["scoring"] or document["method"] == "screen":
        model._noise = noise_from_dict(document["scoring"]["noise"])
    return model


def _screen(document: Mapping[str, Any]) -> OutlierScreen:
    model = OutlierScreen(**document["parameters"])
    for name in model._attributes:
        setattr(model, name, document["attributes"][name[:-1]])
    model._set_schema(schema_from_dict(document["schema"]))
    return model


def _trimmed(document: Mapping[str, Any]) -> TrimmedEstimator:
    kind, estimate, law = _KINDS[document["method"]]
    estimate = "ScaledPoint" if estimate == "Point" and document["schema"].get("sigma") else estimate
    parameters, attributes, scoring = document["parameters"], document["attributes"], document["scoring"]
    init = parameters["init"]
    model = kind(**{**parameters, "init": init if isinstance(init, str) else _number(init)})
    optional = [name for name in OPTIONAL_ATTRIBUTES if name[:-1] in attributes]
    for name in (*kind._attributes, *COMMON_ATTRIBUTES, *optional):
        stored = attributes[name[:-1]]
        setattr(model, name, [_numbers(entry) for entry in stored] if name == "history_" else _number(stored))

    def part(name: str, key: str) -> Any:
        return from_record(name, _numbers(scoring[key]))

    raw = part(estimate, "raw")
    final = raw if scoring["final"] is None else part(estimate, "final")
    scorer = Scorer(raw, part("Rank", "threshold"), final, part(law, "law"))
    model._restore(schema_from_dict(document["schema"]), scorer, None)
    return model


def schema_from_dict(stored: Mapping[str, Any]) -> Schema:
    return Schema(
        columns=tuple(stored["columns"]),
        feature_names=tuple(stored["feature_names"]),
        sample_shape=tuple(stored["sample_shape"]),
        target=stored["target"],
        sample_dim=stored["sample_dim"],
        levels={column: tuple(levels) for column, levels in stored["levels"].items()},
        sigma=stored.get("sigma"),
    )


def _number(value: Any, dtype: type = np.float64) -> Any:
    if isinstance(value, list):
        return np.array(value, dtype=dtype)
    return float(value) if isinstance(value, str) else value


def _numbers(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _number(value, np.int64 if name == "independent" else np.float64)
        for name, value in fields.items()
    }
