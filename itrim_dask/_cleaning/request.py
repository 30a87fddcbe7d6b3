"""What `itrim fit` and `clean` are asked for: keywords sorted by who takes them, and checked early."""

import copy
import difflib
import hashlib
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from .._credentials import Redactor
from .._dask.cluster import ClusterOptions
from .._estimators.access import chunk_bytes_of, document_of, judge_of, method_of, schema_of
from .._estimators.loading import load_model
from .._estimators.model import FALSE_ALARM_RATE, Model
from .._estimators.with_noise import NOISE_KINDS
from .._series.fitter import Fitter
from .._sources.base import CHUNK_BYTES, Dataset, TableDataset
from .._sources.options import ReadOptions
from .._stores.folder import Folder
from .._stores.locations import Location, shown
from .._stores.overlap import Footprint
from .._stores.replacing import MODEL
from .._warning import warn
from ..errors import InputError
from .fits.finding import DESCRIPTION, find_fits
from .gate import Gate
from .outputs.base import Contents

if TYPE_CHECKING:
    from .._series.groups.fits import Grouping
    from .fits.saved import Saved

SERIES_KEYWORDS = ("along", "degree", "periods", "by", "checks")
METHODS = {"mean": "TrimmedMean", "regression": "TrimmedRegression", "covariance": "TrimmedCovariance"}
# Where and how a fit runs, as opposed to what it computes.
_NO_EFFECT_ON_RESULT = ("progress", "checkpoint", "storage_options")
# So that a job interrupted under a release without these options resumes.
_KEYED_IF_GIVEN = ("exclude", "date_format")
_ARRAY_OPTIONS = ("sample_dim", "absent_chunks")
_CSV_OPTIONS = ("delimiter", "decimal", "thousands", "encoding", "header", "skip_rows", "date_format")


@dataclass(frozen=True)
class Request:
    """Every job has the first fields. Those from `along` on are for a fit of each pixel or group."""

    features: Sequence[str] | None
    target: str | None
    sigma: str | None
    """The column of the rows' known uncertainties."""
    read: ReadOptions
    cluster: ClusterOptions
    noise: str
    """How to judge rows: "auto", "learned" or "gaussian"."""
    false_alarm_rate: float | None
    keep_missing: bool
    contents: Contents
    gate: Gate
    parquet: bool
    is_fitted: bool
    """Whether a model was given, so that nothing is fitted."""
    model: Any = None
    """An estimator, or the `Description` of many fits. It is never the caller's own object."""
    chunk_bytes: int = CHUNK_BYTES
    or_auto: bool = False
    """Whether alpha was left open, so that a fit which breaks down may go on with "auto"."""
    may_be_empty: bool = False
    """Whether a source without a valid row is flagged all the same, as a night's batch is."""

    along: str | None = None
    degree: int = 0
    periods: tuple[float, ...] = ()
    grouping: "Grouping | None" = None
    fitter: Fitter = field(default_factory=Fitter)
    memory: int = 0
    saved: "Saved | None" = None
    checks: tuple[str, ...] | None = None
    """The names of the checks for series in time. None stands for "auto"."""
    context: Any = None
    """Earlier values that the checks of series see, but that are neither flagged nor counted.

    For a table it is an Arrow table of rows. For a cube it is the number of such steps at its start.
    """

    @property
    def has_habits(self) -> bool:
        """Whether the fits hold what the checks learn of each series, or will."""
        return bool(self.along and self.model.has_habits)

    @property
    def uses_laws(self) -> bool:
        """Whether series are judged by learned laws too. A row with gaps has no other judge."""
        return self.noise != "gaussian" or self.keep_missing

    @property
    def by(self) -> tuple[str, ...]:
        return self.grouping.by if self.grouping else ()

    @property
    def has_series(self) -> bool:
        return bool(self.along or self.grouping)

    def side_outputs(self, source: Footprint, save: Location | None) -> dict[str, Folder]:
        """Return the places that the fit writes to, each by the words for it. Raise if one is not safe."""
        places, checkpoint = {}, None if self.is_fitted or self.has_series else self.model.checkpoint
        for option, location in (("--save", save), ("--checkpoint", checkpoint)):
            if location is None:
                continue
            what = f"{option} {shown(location)}"
            places[what] = place = Folder.at(location, self.read.storage_options)
            source.refuse(what, place)
            if option == "--checkpoint":
                (place / "file").check_creatable(what)
            elif self.has_series:
                from .fits.saved import check_replaceable

                check_replaceable(what, place, is_cube=False if self.grouping else None)
            else:
                MODEL.check_writable(what, location, place)
        return places

    def key(self) -> dict[str, Any]:
        """Return all that the output depends on but the source, as JSON.

        A choice that was not made is left out, so that a job resumes under a release that has more of them.
        """
        reading = {one.name: getattr(self.read, one.name) for one in fields(self.read)}
        chosen = {"method": method_of(self.model), "features": self.features, "target": self.target}
        everything = {**self._parameters(), **reading, **chosen, "chunk size": self.chunk_bytes}
        everything |= {} if self.noise == "auto" else {"noise": self.noise}
        everything |= {"alpha": "0.8 as given"} if everything.get("alpha") == 0.8 and not self.or_auto else {}
        left_out = [*_NO_EFFECT_ON_RESULT, "spill_dir"]
        left_out += [name for name in _KEYED_IF_GIVEN if not everything[name]]
        own_cutoff = self.false_alarm_rate and getattr(self.model, "contamination", None)
        choices = {"mask": self.contents.mask, "keep_missing": self.keep_missing, "rate given": own_cutoff}
        return {
            **{name: _fingerprint(value) for name, value in everything.items() if name not in left_out},
            "format": "parquet" if self.parquet else "zarr",
            "false_alarm_rate": self.false_alarm_rate
            or getattr(self.model, "false_alarm_rate", FALSE_ALARM_RATE),
            "drop": self.contents.drop,
            **{name: True for name, given in choices.items() if given},
        }

    def _parameters(self) -> dict[str, Any]:
        if self.has_series:
            # The entries are those of release 0.2, so that a commit that was cut off there is this job's.
            time = f"degree={self.degree}, periods={self.periods}, features=(), origin=None, calendar=None"
            saved = self.saved and self.saved.identity
            return {
                **{name: value for name, value in self.model.itrim_fit.items() if name != "has_habits"},
                "time": _Spelled(f"Terms({time})"),
                "memory": self.memory,
                "model": saved,
                **({"checks": self.checks} if self.checks and (self.has_habits or not saved) else {}),
            }
        own = {"model": document_of(self.model)} if self.is_fitted else self.model.get_params()
        return own | ({"sigma": self.sigma} if self.sigma else {})


class _Spelled(str):
    """Text that has the fingerprint of an object which prints like it."""

    __repr__ = str.__str__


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


def make_request(keywords: Mapping[str, Any], *, parquet: bool = False) -> Request:
    """Sort and check the keywords of `clean`. None stands for a keyword that was not given."""
    rest = {name: value for name, value in keywords.items() if value is not None}
    gate = Gate.checked(**{one.name: rest.pop(one.name, None) for one in fields(Gate)})
    read, cluster = _take(ReadOptions, rest), _take(ClusterOptions, rest)
    drop, mask, keep_missing = (bool(rest.pop(name, False)) for name in ("drop", "mask", "keep_missing"))
    method, model, sigma = (rest.pop(name, None) for name in ("method", "model", "sigma"))
    features, target = _names(rest.pop("features", None)), rest.pop("target", None)
    noise, rate = rest.pop("noise", "auto"), rest.pop("false_alarm_rate", None)
    if isinstance(rest.get("checks"), str) and rest["checks"] == "auto":
        del rest["checks"]

    if rate is not None and not (isinstance(rate, numbers.Real) and 0 < float(rate) < 1):
        raise InputError(f"false_alarm_rate must be above 0 and below 1, not {rate!r}.")
    if not isinstance(read.storage_options, Mapping | None):
        raise InputError("storage_options must be a mapping of option names to values.")
    if not isinstance(noise, str) or noise not in NOISE_KINDS:
        raise InputError(f"--noise must be one of {', '.join(NOISE_KINDS)}, not {noise!r}.")
    if not isinstance(sigma, str | None) or sigma == "":
        raise InputError("sigma must be the name of an array or a column. Add its values to the source.")
    if read.exclude and (features is not None or model is not None):
        raise InputError(
            f"--exclude narrows the default features, but {'--model' if features is None else '--features'} "
            "already says which to use. Leave out one of the two."
        )
    if drop and mask:
        raise InputError("--drop removes bad rows, and --mask keeps them without their bad cells. Give one.")
    if keep_missing and rest.get("nan_policy") == "raise":
        raise InputError(
            "--keep-missing judges rows with gaps, and --nan-policy raise refuses them. Give one."
        )

    contents = Contents(drop, mask, mask and bool(read.na_values))
    rate, is_fitted = None if rate is None else float(rate), model is not None
    request = Request(
        features, target, sigma, read, cluster, noise, rate, keep_missing, contents, gate, parquet, is_fitted
    )
    _check_known(rest)
    if _asks_for_series(rest, model, read.storage_options):
        from .fits.settings import series_settings

        return replace(request, **series_settings(request, method, model, rest))
    return _with_estimator(request, method, model, rest)


def _asks_for_series(keywords: Mapping[str, Any], model: Any, options: Mapping[str, Any] | None) -> bool:
    if "along" in keywords or "by" in keywords:
        return True
    if isinstance(model, str | os.PathLike) and find_fits(Folder.at(model, options)) is not None:
        return True
    if hasattr(model, DESCRIPTION):
        raise InputError("This model only describes its fits. As model, give the path of that job's output.")
    for name in keywords.keys() & {"degree", "periods", "checks"}:
        raise InputError(f"--{name} is for series in time. Add --along with the dimension or column of time.")
    return False


def _with_estimator(
    request: Request, method: str | None, model: Any, parameters: Mapping[str, Any]
) -> Request:
    read, features, target = request.read, request.features, request.target
    if model is None:
        estimator = _new_estimator(method, target, parameters)
        estimator.set_params(storage_options=read.storage_options)
    else:
        estimator = _given_model(model, read.storage_options, parameters)
        _check_agreement(estimator, method, features, target)
        judge_of(estimator, request.false_alarm_rate, request.noise, request.keep_missing)  # may refuse
    chunk_bytes, sigma = chunk_bytes_of(estimator), _sigma(request, estimator)
    if sigma:
        read = replace(read, exclude=tuple(dict.fromkeys([*read.exclude, sigma])))
    is_open = model is None and "alpha" not in parameters and isinstance(estimator.init, str)
    or_auto = is_open and estimator.init == "robust"
    return replace(request, model=estimator, sigma=sigma, read=read, chunk_bytes=chunk_bytes, or_auto=or_auto)


def _sigma(request: Request, estimator: Any) -> str | None:
    """Return the column of known uncertainties: the one given, or the model's."""
    given, own = request.sigma, schema_of(estimator).sigma if request.is_fitted else None
    if given is None:
        return own
    if request.is_fitted and not own:
        raise InputError("The model was fitted without --sigma. Leave it out, or fit again.")
    if method_of(estimator) == "covariance":
        raise InputError("--sigma is for the mean and the regression. For a covariance, leave it out.")
    if given == request.target or given in (request.features or ()):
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


def _check_known(parameters: Mapping[str, Any]) -> None:
    known = {*_estimator_class("regression")().get_params(), "noise", "sigma", *SERIES_KEYWORDS}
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
        raise InputError(f"The method {method} has no parameter {' or '.join(foreign)}. Leave it out.")
    if "rank_error" in parameters and parameters.get("threshold", "exact") == "exact":
        warn("--rank-error has no effect on an exact threshold. Add --threshold approx, or leave it out.")
    return estimator.set_params(**parameters)


def _given_model(model: Any, storage_options: Mapping[str, Any] | None, parameters: Mapping[str, Any]) -> Any:
    # `memory` also sets the size of the chunks that the one pass reads.
    if unused := sorted(parameters.keys() - {"memory"}):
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
    for option, given, own, free in (
        ("--method", method, method_of(model), False),
        ("--features", features and sorted(features), sorted(schema.columns), not schema.columns),
        ("--target", target, schema.target, regression and not (schema.columns and schema.target)),
    ):
        if given is not None and not free and given != own:
            raise InputError(f"{option} is {given!r}, but the model has {own!r}. Leave out {option}.")
