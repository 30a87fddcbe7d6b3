"""What a job with many fits is asked for, checked early."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._dask.cluster import ClusterOptions
from ..._estimators.parameters import memory_bytes
from ..._series.cubes.terms import Terms
from ..._series.fitter import Fitter
from ..._series.groups.fits import Grouping, split_names
from ..._sources.base import CHUNK_BYTES
from ..._sources.options import ReadOptions
from ..._stores.folder import Folder
from ..._stores.locations import Location, shown
from ..._stores.overlap import Footprint
from ...errors import InputError
from ..fits.description import Description
from ..fits.saved import Saved, check_replaceable, open_saved
from ..request import Request, check_known

_OWN = ("along", "degree", "periods", "by", "sigma", "alpha", "random_state", "memory")
_SETTLED_BY_A_MODEL = ("degree", "periods", "alpha", "random_state")


@dataclass(frozen=True)
class ManyRequest(Request):
    """Its `estimator` is a `Description`."""

    along: str | None
    terms: Terms
    """Of time alone."""
    grouping: Grouping | None
    sigma: str | None
    fitter: Fitter
    memory: int
    saved: Saved | None

    def check_contents(self, keep_missing: bool, drop: bool) -> None:
        if keep_missing:
            raise InputError(
                "With --along or --by, a gap leaves nothing to judge a row by. Leave out --keep-missing."
            )
        if drop and self.along:
            raise InputError("A cube cannot lose single values. Use --mask in place of --drop.")

    def side_outputs(self, source: Footprint, save: Location | None) -> dict[str, Folder]:
        if save is None:
            return {}
        what, place = f"--save {shown(save)}", Folder.at(save, self.read.storage_options)
        source.refuse(what, place)
        check_replaceable(what, place, is_cube=self.along is not None)
        return {what: place}

    def _parameters(self) -> dict[str, Any]:
        model = self.saved and self.saved.identity
        return {**self.estimator.itrim_fit, "time": self.terms, "memory": self.memory, "model": model}


def many_request(
    method: str | None,
    features: Sequence[str] | None,
    target: str | None,
    model: Any,
    keywords: Mapping[str, Any],
    read: ReadOptions,
    cluster: ClusterOptions,
    noise: str,
) -> ManyRequest:
    given = _checked(keywords)
    saved = None if model is None else _saved(model, read, given, features, target)
    if saved:
        own = saved.description
        given |= {name: own[name] for name in ("along", "by", "sigma") if own[name] and name not in given}
        features, target = own["features"], own["target"]
    along, sigma, memory = given.get("along"), given.get("sigma"), memory_bytes(given.get("memory", "256MB"))
    fitter = Fitter.checked(given.get("alpha", "auto"), 0.001, given.get("random_state", 0))
    terms = Terms.checked(given.get("degree", 0), given.get("periods", ()), ())
    grouping = None if along else Grouping.checked(given["by"], sigma, features, target, read)
    if grouping and saved:
        grouping = Grouping(grouping.by, sigma, (*grouping.as_text, *saved.description["layout"]["as_text"]))
    is_regression = (terms.uses_time or bool(features and target)) if along else target is not None
    kind = saved.description["method"] if saved else "regression" if is_regression else "mean"
    if method not in (None, kind):
        raise InputError(f"--method is {method!r}, but these fits are each a {kind}. Leave out --method.")
    asked = {"method": kind, "along": along, "by": grouping and grouping.by, "sigma": sigma}
    asked |= {"alpha": fitter.alpha, "random_state": fitter.seed}
    description = saved.description if saved else Description(asked)
    reading = grouping.reading(read) if grouping else read
    common = (description, bool(saved), features, target, reading, cluster, min(CHUNK_BYTES, memory), noise)
    return ManyRequest(*common, along, terms, grouping, sigma, fitter, memory, saved)


def _checked(keywords: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(keywords)
    if foreign := sorted(given.keys() - _OWN):
        check_known(given)
        raise InputError(
            f"A fit for each pixel or group has no parameter {' or '.join(foreign)}. Leave it out."
        )
    if "along" in given and "by" in given:
        raise InputError("--along fits each pixel of an array, and --by each group of rows. Give one.")
    if "by" in given and given.keys() & {"degree", "periods"}:
        raise InputError(
            "--degree and --periods go with --along. With --by, name the column of time in --features."
        )
    if not isinstance(given.get("sigma", ""), str):
        raise InputError("sigma must be the name of an array or a column. Add its values to the source.")
    if "along" in given:
        given["along"] = str(given["along"])
        if not given["along"]:
            raise InputError("--along needs the name or the axis of a dimension, such as time.")
    if isinstance(given.get("by"), str):
        given["by"] = split_names(given["by"])
    return given


def _saved(
    model: Any,
    read: ReadOptions,
    given: Mapping[str, Any],
    features: Sequence[str] | None,
    target: str | None,
) -> Saved:
    """The fits to apply. Flags may repeat what they settle, but not contradict it."""
    if not isinstance(model, str | os.PathLike):
        raise InputError("With along or by, model must be the path of fits that such a job saved or wrote.")
    saved = open_saved(model, read.storage_options)
    own, time = saved.description, saved.description["time"] or {}
    asked = {**given, "features": features, "target": target}
    if "periods" in given:
        asked["periods"] = list(Terms.checked(0, given["periods"], ()).periods)
    if own["along"] and "along" in given:
        del asked["along"]  # it may be an axis, so the source must be open to tell
    for name in ("along", "by", "features", "target", *_SETTLED_BY_A_MODEL):
        value, settled = asked.get(name), time.get(name, own[name])
        if value is not None and (list(value) if isinstance(value, tuple) else value) != settled:
            raise InputError(
                f"--{name.replace('_', '-')} is {value!r}, but the model has {settled!r}. Leave it out."
            )
    if "sigma" in given and not own["sigma"]:
        raise InputError("The model was fitted without --sigma. Leave it out, or fit again.")
    return saved
