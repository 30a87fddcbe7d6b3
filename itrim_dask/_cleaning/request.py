"""What `itrim fit` and `clean` are asked for: keywords sorted by who takes them, and checked early."""

import copy
import difflib
import hashlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from importlib import import_module
from typing import Any

import numpy as np

from .._credentials import Redactor
from .._dask.cluster import ClusterOptions
from .._estimators.access import chunk_bytes_of, document_of, method_of, schema_of
from .._estimators.loading import load_model
from .._estimators.model import Model
from .._estimators.with_noise import NOISE_KINDS
from .._sources.base import Dataset, Source, TableDataset
from .._sources.opening import with_labels
from .._sources.options import ReadOptions
from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.overlap import Footprint
from .._stores.replacing import MODEL
from .._warning import warn
from ..errors import InputError
from .many.choice import MANY_KEYWORDS, is_many

METHODS = {"mean": "TrimmedMean", "regression": "TrimmedRegression", "covariance": "TrimmedCovariance"}
# Where and how a fit runs, as opposed to what it computes.
_NO_EFFECT_ON_RESULT = ("progress", "checkpoint", "storage_options")
# So that a job interrupted under a release without these options resumes.
_KEYED_IF_GIVEN = ("exclude", "date_format")
_ARRAY_OPTIONS = ("sample_dim", "absent_chunks")
_CSV_OPTIONS = ("delimiter", "decimal", "thousands", "encoding", "header", "skip_rows", "date_format")


@dataclass(frozen=True)
class Request:
    estimator: Any
    """Fitted if a model was given. Never the caller's own object."""
    fitted: bool
    features: Sequence[str] | None
    target: str | None
    read: ReadOptions
    cluster: ClusterOptions
    chunk_bytes: int
    noise: str
    """How to judge rows: "auto", "learned" or "gaussian"."""
    row_sigma: str | None = field(default=None, kw_only=True)
    """The column of the rows' known uncertainties."""
    or_auto: bool = field(default=False, kw_only=True)
    """Whether alpha was left open, so that a fit which breaks down may go on with "auto"."""

    def select(self, dataset: Dataset) -> Source:
        """The columns to fit, or those that the given model was fitted on."""
        warn_of_idle_options(self.read, dataset)
        source, sigma = self._columns(dataset), self.row_sigma
        if sigma is None:
            return source
        return replace(
            with_labels(dataset, source, (), sigma, ()), schema=replace(source.schema, sigma=sigma)
        )

    def _columns(self, dataset: Dataset) -> Source:
        if not self.fitted:
            return dataset.select(self.features, self.target, chunk_bytes=self.chunk_bytes)
        schema = schema_of(self.estimator)
        if schema.columns:
            schema = replace(schema, target=self.target or schema.target)
            return dataset.select_like(schema, chunk_bytes=self.chunk_bytes)
        source = dataset.select(self.features, self.target or schema.target, chunk_bytes=self.chunk_bytes)
        found, expected = math.prod(source.schema.sample_shape), math.prod(schema.sample_shape)
        if found != expected or source.schema.levels:
            raise InputError(
                f"The model was fitted on {expected} numeric columns without names, but the source gives "
                f"{found} ({', '.join(source.schema.columns)}). Name them, in order, with --features."
            )
        return source

    def check_contents(self, keep_missing: bool, drop: bool) -> None:
        """Refuse the choices of `clean` that this fit cannot serve."""
        if keep_missing and not self.fitted and self.estimator.nan_policy == "raise":
            raise InputError(
                "--keep-missing judges rows with gaps, and --nan-policy raise refuses them. Give one."
            )

    def side_outputs(self, source: Footprint, save: Location | None) -> dict[str, Folder]:
        checkpoint = None if self.fitted else self.estimator.checkpoint
        return side_outputs(source, self.read.storage_options, save, checkpoint)

    def key(self) -> dict[str, Any]:
        """All that the result depends on, as JSON."""
        reading = {one.name: getattr(self.read, one.name) for one in fields(self.read)}
        chosen = {"method": method_of(self.estimator), "features": self.features, "target": self.target}
        everything = {**self._parameters(), **reading, **chosen, "chunk size": self.chunk_bytes}
        everything |= {} if self.noise == "auto" else {"noise": self.noise}
        everything |= {"sigma": self.row_sigma} if self.row_sigma else {}
        everything |= {"alpha": "0.8 as given"} if everything.get("alpha") == 0.8 and not self.or_auto else {}
        left_out = [*_NO_EFFECT_ON_RESULT, "spill_dir"]
        left_out += [name for name in _KEYED_IF_GIVEN if not everything[name]]
        return {name: _fingerprint(value) for name, value in everything.items() if name not in left_out}

    def _parameters(self) -> dict[str, Any]:
        return {"model": document_of(self.estimator)} if self.fitted else self.estimator.get_params()


def warn_of_idle_options(read: ReadOptions, dataset: Dataset) -> None:
    """Not an error, so that one command line can serve sources of several formats."""
    idle: tuple[str, ...] = _CSV_OPTIONS
    if isinstance(dataset, TableDataset):
        from .._sources.tables.csv.dataset import CsvDataset

        idle = _ARRAY_OPTIONS + (() if isinstance(dataset, CsvDataset) else _CSV_OPTIONS)
    for name in idle:
        if getattr(read, name) != getattr(ReadOptions(), name):
            kind = "CSV" if name in _CSV_OPTIONS else "arrays"
            warn(f"--{name.replace('_', '-')} is for {kind}, and has no effect on this source. Leave it out.")


def _fingerprint(value: object) -> str:
    if isinstance(value, np.random.RandomState | np.random.Generator):
        value = type(value).__name__
    text = repr(value.tolist() if isinstance(value, np.ndarray) else value)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def redactor(keywords: Mapping[str, Any], *locations: object) -> Redactor:
    return Redactor(keywords.get("storage_options"), [*locations, *keywords.values()])


def make_request(
    method: str | None,
    features: str | Sequence[str] | None,
    target: str | None,
    model: Any,
    keywords: Mapping[str, Any],
    many_request: Callable[..., Request],
) -> Request:
    """`keywords` are `noise`, the fit's parameters, and the fields of `ReadOptions` and `ClusterOptions`.

    `many_request` makes the request for a fit of each pixel or group.
    """
    rest = {name: value for name, value in keywords.items() if value is not None}
    read, cluster = _take(ReadOptions, rest), _take(ClusterOptions, rest)
    if not isinstance(read.storage_options, Mapping | None):
        raise InputError("storage_options must be a mapping of option names to values.")
    features, noise = _names(features), rest.pop("noise", "auto")
    if not isinstance(noise, str) or noise not in NOISE_KINDS:
        raise InputError(f"--noise must be one of {', '.join(NOISE_KINDS)}, not {noise!r}.")
    if read.exclude and (features is not None or model is not None):
        raise InputError(
            f"--exclude narrows the default features, but {'--model' if features is None else '--features'} "
            "already says which to use. Leave out one of the two."
        )
    if is_many(rest, model, read.storage_options):
        return many_request(method, features, target, model, rest, read, cluster, noise)
    sigma = rest.pop("sigma", None)
    if model is None:
        estimator = _new_estimator(method, target, rest)
        estimator.set_params(storage_options=read.storage_options)
    else:
        estimator = _given_model(model, read.storage_options, rest)
        _check_agreement(estimator, method, features, target)
    chunk_bytes, sigma = (
        chunk_bytes_of(estimator),
        _sigma(sigma, estimator, model is not None, features, target),
    )
    if sigma:
        read = replace(read, exclude=tuple(dict.fromkeys([*read.exclude, sigma])))
    or_auto = (
        model is None
        and "alpha" not in rest
        and isinstance(estimator.init, str)
        and estimator.init == "robust"
    )
    chosen = (features, target, read, cluster, chunk_bytes, noise)
    return Request(estimator, model is not None, *chosen, row_sigma=sigma, or_auto=or_auto)


def _sigma(
    given: Any, estimator: Any, fitted: bool, features: Sequence[str] | None, target: str | None
) -> str | None:
    """The column of known uncertainties: the one given, or the model's."""
    own = schema_of(estimator).sigma if fitted else None
    if given is None:
        return own
    if not isinstance(given, str) or not given:
        raise InputError("sigma must be the name of an array or a column. Add its values to the source.")
    if fitted and not own:
        raise InputError("The model was fitted without --sigma. Leave it out, or fit again.")
    if method_of(estimator) == "covariance":
        raise InputError("--sigma is for the mean and the regression. For a covariance, leave it out.")
    if given == target or given in (features or ()):
        raise InputError(f"Column {given!r} is sigma, so it cannot be fitted too. Leave it out of one.")
    return given


def _take(options: Any, keywords: dict[str, Any]) -> Any:
    return options(**{one.name: keywords.pop(one.name) for one in fields(options) if one.name in keywords})


def _names(features: str | Sequence[str] | None) -> list[str] | None:
    if features is None:
        return None
    names = [name.strip() for name in features.split(",")] if isinstance(features, str) else list(features)
    if not names or "" in names:
        raise InputError(f"--features must be names with commas between them, not {features!r}.")
    return names


def _estimator_class(method: str) -> Any:
    return getattr(import_module(f".._estimators.{method}", __package__), METHODS[method])


def check_known(parameters: Mapping[str, Any]) -> None:
    known = {*_estimator_class("regression")().get_params(), "noise", *MANY_KEYWORDS}
    known |= {one.name for options in (ReadOptions, ClusterOptions) for one in fields(options)}
    for name in parameters.keys() - known:
        close = difflib.get_close_matches(name, known, n=1)
        raise TypeError(f"Unexpected keyword {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))


def _new_estimator(method: str | None, target: str | None, parameters: Mapping[str, Any]) -> Any:
    if method is None:
        method = "mean" if target is None else "regression"
    if method not in METHODS:
        raise InputError(f"--method must be one of {', '.join(METHODS)}, not {method!r}.")
    if method == "regression" and target is None:
        raise InputError("A regression needs a column to predict. Name it with --target.")
    if method != "regression" and target is not None:
        raise InputError(
            f"The method {method} has no target. Leave out --target, or use --method regression."
        )
    estimator = _estimator_class(method)()
    if foreign := sorted(parameters.keys() - estimator.get_params().keys()):
        check_known(parameters)
        raise InputError(f"The method {method} has no parameter {' or '.join(foreign)}. Leave it out.")
    if "rank_error" in parameters and parameters.get("threshold", "exact") == "exact":
        warn("--rank-error has no effect on an exact threshold. Add --threshold approx, or leave it out.")
    return estimator.set_params(**parameters)


def _given_model(model: Any, storage_options: Mapping[str, Any] | None, parameters: Mapping[str, Any]) -> Any:
    # `memory` also sets the size of the chunks that the one pass reads.
    if unused := sorted(parameters.keys() - {"memory"}):
        check_known(parameters)
        raise InputError(
            f"With --model nothing is fitted, so {' and '.join(unused)} would have no effect. "
            "Leave that out, or leave out --model."
        )
    if isinstance(model, str | os.PathLike):
        model = load_model(model, storage_options=storage_options)
    elif not isinstance(model, Model):
        raise InputError(
            f"model must be a path or a fitted estimator of itrim_dask, not {type(model).__name__}."
        )
    elif not hasattr(model, "n_samples_"):
        raise InputError("The model is not fitted. Call its fit method first, or leave it out.")
    return copy.copy(model).set_params(**parameters)


def _check_agreement(
    model: Any, method: str | None, features: Sequence[str] | None, target: str | None
) -> None:
    """A model settles these three. They are needed only where it was fitted on data without names."""
    schema = schema_of(model)
    regression = method_of(model) == "regression"
    if regression and target is None and schema.target is None:
        raise InputError("The model's target had no name. Say which column it is with --target.")
    for flag, given, own, free in (
        ("--method", method, method_of(model), False),
        ("--features", features and sorted(features), sorted(schema.columns), not schema.columns),
        ("--target", target, schema.target, regression and not (schema.columns and schema.target)),
    ):
        if given is not None and not free and given != own:
            raise InputError(f"{flag} is {given!r}, but the model has {own!r}. Leave out {flag}.")


def side_outputs(
    source: Footprint,
    storage_options: Mapping[str, Any] | None,
    save: Location | None,
    checkpoint: Location | None,
) -> dict[str, Folder]:
    """Where a fit writes, by how a message calls each place. Raises if it cannot write there safely."""
    places = {}
    for flag, location in (("--save", save), ("--checkpoint", checkpoint)):
        if location is not None:
            what = f"{flag} {shown(location)}"
            places[what] = place = Folder.at(location, storage_options)
            source.refuse(what, place)
            if flag == "--save":
                MODEL.check_writable(what, location, place)
            else:
                (place / "file").check_creatable(what)
    return places
