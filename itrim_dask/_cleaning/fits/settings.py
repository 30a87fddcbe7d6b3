"""The keywords of a fit for each pixel or group, checked against each other and against saved fits."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks.neighbours.checks import checked_names
from ..._estimators.model import FALSE_ALARM_RATE
from ..._estimators.parameters import memory_bytes
from ..._series.cubes.terms import Terms
from ..._series.fitter import Fitter
from ..._series.groups.fits import Grouping, split_names
from ..._sources.base import CHUNK_BYTES
from ...errors import InputError
from .description import Description
from .saved import Saved, open_saved

_FITTING = ("alpha", "random_state", "fit_intercept", "nan_policy")
# The estimators' other parameters tune the streaming engine, which these fits do not use. Each may still be
# given the value that says what these fits do.
_ALWAYS: dict[str, Any] = {"init": "robust", "threshold": "exact", "reweight": True}
_WHY_NOT = {
    "init": "Each has its own robust start, so leave out --init",
    "threshold": "Each is held whole and trimmed exactly, so leave out --threshold",
    "rank_error": "Each is held whole and trimmed exactly, so leave out --rank-error",
    "max_iter": "Each is held whole and iterated to its end, so leave out --max-iter",
    "reweight": "Each is always reweighted, so leave out --no-reweight",
    "checkpoint": "`clean` resumes these fits from its work folder, so leave out --checkpoint",
}
# A description holds these only if they differ from the defaults here.
_USUAL = {"fit_intercept": True, "nan_policy": "omit"}


def series_settings(
    request: Any, method: str | None, model: Any, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the fields of a `Request` that depend on these keywords, or on the saved fits at `model`."""
    given, features, target, sigma = _checked(keywords), request.features, request.target, request.sigma
    saved = None if model is None else _saved(model, request, given)
    if saved:
        own = saved.description
        given |= {name: own[name] for name in ("along", "by") if own[name] and name not in given}
        features, target, sigma = own["features"], own["target"], sigma or own["sigma"]
    along, memory = given.get("along"), memory_bytes(given.get("memory", "256MB"))
    checks = checked_names(given.get("checks", "auto"))
    if along and saved and not saved.description.has_habits:
        if checks not in (None, ("fit",)):
            raise InputError(f"{saved.name} can judge by its fits alone. Leave out --checks, or fit again.")
        checks = ("fit",)
    terms = Terms.checked(given.get("degree", 0), given.get("periods", ()), ())
    grouping = None
    if "by" in given or (saved and not saved.description.is_cube):
        grouping = Grouping.checked(given.get("by"), sigma, features, target, request.read, along)
    if grouping and saved:
        grouping = replace(grouping, as_text=(*grouping.as_text, *saved.description["layout"]["as_text"]))

    is_regression = (terms.uses_time or bool(features and target)) if along else target is not None
    kind = saved.description["method"] if saved else "regression" if is_regression else "mean"
    if method not in (None, kind):
        raise InputError(f"--method is {method!r}, but these fits are each a {kind}. Leave out --method.")
    if "fit_intercept" in given and kind == "mean":
        raise InputError("The method mean has no parameter fit_intercept. Leave it out.")
    unusual = {name: given[name] for name, usual in _USUAL.items() if given.get(name, usual) != usual}
    rate = request.false_alarm_rate or FALSE_ALARM_RATE
    fitter = Fitter.checked(given.get("alpha", "auto"), rate, given.get("random_state", 0), **unusual)
    asked = {"method": kind, "along": along, "by": grouping and grouping.by, "sigma": sigma}
    asked |= {"alpha": fitter.alpha, "random_state": fitter.seed, **unusual}
    asked |= {"has_habits": True} if along and checks != ("fit",) else {}
    return {
        "model": saved.description if saved else Description(asked),
        "features": features,
        "target": target,
        "sigma": sigma,
        "read": grouping.reading(request.read) if grouping else request.read,
        "chunk_bytes": min(CHUNK_BYTES, memory),
        "along": along,
        "degree": terms.degree,
        "periods": terms.periods,
        "grouping": grouping,
        "fitter": fitter,
        "memory": memory,
        "saved": saved,
        "checks": checks,
    }


def for_table(request: Any) -> Any:
    """Return the request for `along` on a source that has turned out to be a table."""
    if request.saved and request.saved.description.is_cube:
        raise InputError(f"{request.saved.name} has fits for pixels, and this source is a table. Fit again.")
    grouping = request.grouping or Grouping.checked(
        None, request.sigma, request.features, request.target, request.read, request.along
    )
    model = request.model if request.saved else Description({**request.model.itrim_fit, "by": grouping.by})
    # A row of a long table may be one number, and takes several times that with its time and its verdict.
    chunk_bytes = min(request.chunk_bytes, CHUNK_BYTES // 4)
    return replace(request, grouping=grouping, model=model, chunk_bytes=chunk_bytes)


def _checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in keywords.items() if name not in _WHY_NOT}
    for name in sorted(keywords.keys() & _WHY_NOT):
        if not np.array_equal(keywords[name], _ALWAYS.get(name, ())):
            raise InputError(f"A fit for each pixel or group has no parameter {name}. {_WHY_NOT[name]}.")
    if "by" in given and "along" not in given and given.keys() & {"degree", "periods", "checks"}:
        raise InputError("--checks, --degree and --periods go with --along. Give it the column of time.")
    if "along" in given:
        given["along"] = str(given["along"])
        if not given["along"]:
            raise InputError("--along needs the name or the axis of a dimension, such as time.")
    if isinstance(given.get("by"), str):
        given["by"] = split_names(given["by"])
    return given


def _saved(model: Any, request: Any, given: Mapping[str, Any]) -> Saved:
    """Open the fits to apply. Keywords may repeat what those settle, but not contradict it."""
    if not isinstance(model, str | os.PathLike):
        raise InputError("With along or by, model must be the path of fits that such a job saved or wrote.")
    saved = open_saved(model, request.read.storage_options)
    own = {**_USUAL, **saved.description.itrim_fit, **(saved.description["time"] or {})}
    asked = {**given, "features": request.features, "target": request.target}
    if "periods" in given:
        asked["periods"] = list(Terms.checked(0, given["periods"], ()).periods)
    if saved.description.is_cube and "along" in given:
        del asked["along"]  # it may be an axis, so the source must be open to tell
    for name in ("along", "by", "features", "target", "degree", "periods", *_FITTING):
        value, settled = asked.get(name), own.get(name)
        if value is not None and (list(value) if isinstance(value, tuple) else value) != settled:
            raise InputError(
                f"--{name.replace('_', '-')} is {value!r}, but the model has {settled!r}. Leave it out."
            )
    if "checks" in given and not own["along"]:
        raise InputError("The model was fitted without --along, so --checks has no meaning. Leave it out.")
    if request.sigma and not own["sigma"]:
        raise InputError("The model was fitted without --sigma. Leave it out, or fit again.")
    return saved
