"""The options of a nightly run: those that every run must share, and those of a batch's own job."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..._dask.cluster import ClusterOptions
from ..._estimators.access import document_of
from ..._sources.options import ReadOptions
from ..._stores.history import History
from ...errors import InputError
from ..gate import Gate
from ..request import Request
from ..workspace import digest

# These say where and how a run works, or how strict it is. They may change from night to night.
_FREE = {
    "storage_options",
    "spill_dir",
    "memory",
    *(one.name for one in (*fields(Gate), *fields(ClusterOptions))),
}
# These are detected in each CSV file unless they are given.
_DETECTED = {"delimiter", "decimal", "thousands", "encoding", "header", "skip_rows", "date_format"}
# These still apply once a model is fitted.
_JUDGING = {"drop", "mask", "keep_missing", "noise", "false_alarm_rate", "sigma", "checks", "memory"}
_JUDGING |= {one.name for one in (*fields(ReadOptions), *fields(Gate))} - {"exclude"}


def lasting_options(keywords: Mapping[str, Any], request: Request) -> dict[str, Any]:
    """Return the options that were given and that the output depends on, as JSON without credentials."""
    read = {name: getattr(request.read, name) for name in ("categories", "exclude", "na_values")}
    spelled = {"features": request.features, "by": request.by, "periods": request.periods, **read}
    given = {name: spelled.get(name, value) for name, value in keywords.items() if value is not None}
    if request.is_fitted:
        model = {name: value for name, value in document_of(request.model).items() if name != "written_by"}
        given = {name: value for name, value in given.items() if name in _JUDGING} | {
            "model": digest(model)[:12]
        }
    usual = {"drop": False, "mask": False, "keep_missing": False, "noise": "auto", "checks": "auto"}
    given = {
        name: value for name, value in given.items() if name not in _FREE and not _is(value, usual.get(name))
    }
    return {
        **json.loads(json.dumps(given, default=_plain)),
        "format": "Parquet" if request.parquet else "Zarr",
    }


def _is(value: Any, usual: Any) -> bool:
    return isinstance(value, str | bool) and value == usual


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__


def adopt_options(now: dict[str, Any], history: History, name: str) -> None:
    """Refuse changed options. One that says how to read CSV may be added, if a batch needs it."""
    before = {option: now[option] for option in _DETECTED & now.keys()} | history.options

    def told(value: Any) -> str:
        return "not given" if value is None else "given" if value is True else json.dumps(value)

    changes = [
        f"--{option.replace('_', '-')} was {told(before.get(option))} and is now {told(now.get(option))}"
        for option in sorted(now.keys() | before.keys())
        if now.get(option) != before.get(option)
    ]
    if changes:
        raise InputError(
            f"{name} was made with other options: {'; '.join(changes)}. Give the earlier options, choose "
            "another output, or add --overwrite once to rebuild it from what the source holds now."
        )
    for entry in history.held.values() if now != history.options else ():
        entry.stamp = ""  # so that it is tried again
    history.options = now


def judging_keywords(keywords: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """Return the keywords of the job that applies a fitted estimator, or the fits at a path, to a batch."""
    given = {name: value for name, value in keywords.items() if name in _JUDGING}
    return {**given, "model": model}
