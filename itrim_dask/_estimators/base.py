"""What the three estimators share: fitting through the engine, judging rows, and saving."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._dask.cluster import check_workers
from .._engine.fit import Fit, fit
from .._engine.passes.running import Observer
from .._engine.preparing import Plan, Start
from .._engine.scoring import Scorer
from .._kernels.block import Floats
from .._kernels.records import to_record
from .._losses.base import AnyLoss
from .._losses.sigma import Scaling
from .._noise.columns import Columns
from .._noise.gaussian import Centre, Line
from .._noise.stored import Noise
from .._progress import Listener, listening
from .._sources.base import CHUNK_BYTES, Schema, Source
from .._sources.opening import as_source
from .._sources.sigma import source_with_sigma
from .._stores import model_file
from .._stores.checkpoint import Checkpoint, digest
from .._stores.locations import Location, shown
from .._warning import GaussianFlagsWarning, warn
from ..errors import ItrimWarning
from .model import FALSE_ALARM_RATE, NO_LAWS, Model
from .parameters import check_parameters, check_rate, is_auto, memory_bytes, seed_of
from .reference import ModelReference
from .scaled import scaled_source, unscaled_observer

# These say how a fit was run, not what it is. They are not saved, and may hold secrets.
RUN_PARAMETERS = ("progress", "checkpoint", "storage_options")
COMMON_ATTRIBUTES = (
    "n_samples_",
    "n_missing_",
    "n_kept_",
    "threshold_",
    "objective_",
    "n_iter_",
    "n_passes_",
    "converged_",
    "history_",
)
# A model has these only after some fits.
OPTIONAL_ATTRIBUTES = ("stderr_",)
MOST_NAMES = 10
# Columns that agree to float32's precision inflate a variance by more than this.
MOST_INFLATION = 1e12


class NotConvergedWarning(ItrimWarning, ConvergenceWarning):
    """The rounds stopped short of a fixed point."""


def named(schema: Schema, columns: Sequence[int] | NDArray[Any]) -> str:
    names = ", ".join(schema.name(int(column)) for column in columns[:MOST_NAMES])
    more = f" and {len(columns) - MOST_NAMES:,} more" if len(columns) > MOST_NAMES else ""
    return f"column{'s' * (len(columns) > 1)} {names}{more}"


def warn_nearly_collinear(schema: Schema, columns: NDArray[Any], whiten: Floats, scatter: Floats) -> None:
    """`whiten` is for these independent columns of `scatter`."""
    weak = columns[np.diag(whiten) ** 2 * np.diag(scatter)[columns] > MOST_INFLATION]
    if len(weak):
        warn(
            f"Nearly collinear with earlier columns: {named(schema, weak)}. The fit rests on differences of "
            "under a millionth of the spread. If those are only rounding, leave the column out; if they are "
            "real, as between start and end times, all is well, and subtracting the columns silences this."
        )


def warn_ties(result: Fit, what: str) -> None:
    """For a fit whose kept rows all have one value, and so no spread by which to judge the others."""
    losses, counts = result.sketch.as_losses()
    if others := counts[losses > 0].sum() / counts.sum():
        warn(
            f"About {1 - others:.0%} of the rows {what}, so the fit is that value, its scale is 0, and every "
            "other row is an outlier. If the value means 'none' or 'not measured', fit the other rows alone.",
            GaussianFlagsWarning,
        )


class TrimmedEstimator(Model):
    _attributes: ClassVar[tuple[str, ...]]
    """The fitted attributes of this estimator, beside the common ones."""

    alpha: float | str
    init: Any
    max_iter: int
    threshold: str
    rank_error: float
    memory: str | int
    nan_policy: str
    random_state: Any
    progress: bool | Listener | None
    checkpoint: Location | None
    storage_options: Mapping[str, Any] | None

    _scorer: Scorer
    _checksum: int | None
    _checksum_version: int
    _far_fraction: float | None
    """After a fit: the share of rows far from the rest, if it is more than alpha trims."""

    def __init__(
        self,
        alpha: float | str = 0.8,
        *,
        init: Any = "robust",
        max_iter: int = 1000,
        threshold: str = "exact",
        rank_error: float = 1e-4,
        memory: str | int = "256MB",
        nan_policy: str = "omit",
        random_state: Any = 0,
        progress: bool | Listener | None = None,
        checkpoint: Location | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._set_parameters(locals())

    def _set_parameters(self, arguments: Mapping[str, Any]) -> None:
        """scikit-learn reads the parameters off each `__init__`, which must store them unchanged."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    @abstractmethod
    def _loss(self, schema: Schema) -> AnyLoss: ...

    @abstractmethod
    def _start(self, schema: Schema) -> Start:
        """The start that an array `init` describes."""

    @abstractmethod
    def _adopt(self, result: Fit, schema: Schema) -> Scorer:
        """Set this estimator's own attributes, warn of what is wrong with the data, and give the scorer."""

    @abstractmethod
    def _expectation(self) -> Centre | Line:
        """What the fit expects of a row."""

    def _target(self, y: Any) -> Any:
        """As scikit-learn asks, estimators without a target accept `y` so that they work in a pipeline."""
        return None

    def _scaling(self, schema: Schema) -> Scaling | None:
        """How rows with sigmas are made ready for the loss. None if they have none."""
        name = "sigma" if schema.sigma == "sigma" else f"sigma ({schema.sigma!r})"
        return None if schema.sigma is None else Scaling(name, bool(getattr(self, "fit_intercept", True)))

    def fit(self, X: Any, y: Any = None, sigma: Any = None) -> Self:
        """Fit to `X`, whose rows are on axis 0, on the active Dask scheduler.

        `sigma` is each row's known uncertainty, up to a common factor: values, or a column of `X` by name.
        """
        return self._fit_source(source_with_sigma(X, self._target(y), sigma, chunk_bytes=self._chunk_bytes()))

    def _fit_rounds(self, X: Any, y: Any) -> Self:
        """`fit` for a caller who asked for `max_iter` rounds, and so needs no warning when they run out."""
        return self._fit_source(
            as_source(X, self._target(y), chunk_bytes=self._chunk_bytes()), to_the_end=False
        )

    def _chunk_bytes(self) -> int:
        check_parameters(self.get_params(deep=False))
        return min(CHUNK_BYTES, memory_bytes(self.memory))

    def _fit_source(
        self,
        source: Source,
        *,
        identity: str = "",
        spent: list[Checkpoint] | None = None,
        part: str = "",
        to_the_end: bool = True,
        observer: Observer | None = None,
        allow_gaps: bool = False,
    ) -> Self:
        """The checkpoint is the folder `part` of the given one. In the end it is removed, or `spent`."""
        check_parameters(self.get_params(deep=False))
        check_workers()
        plan = self._plan(source.schema)
        plan = replace(plan, omit_missing=True) if allow_gaps else plan
        checkpoint, rows = self._checkpoint(source, identity, plan.seed, part), source
        if scaling := self._scaling(source.schema):
            rows, observer = scaled_source(source, scaling), observer and unscaled_observer(observer)
        with listening(self.progress) as listener:
            result = fit(rows, plan, listener, checkpoint, observer)
        if checkpoint and spent is not None:
            spent.append(checkpoint)
        elif checkpoint:
            checkpoint.remove()
        self._take(result, source, plan)
        self._warn_about(result, plan, to_the_end)
        return self

    def _checkpoint(self, source: Source, identity: str, seed: int, part: str) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        description = {
            **self._stored_parameters(),
            "method": self._method,
            "random_state": seed,
            "source": digest(
                [identity, source.n_rows, repr(source.schema), *filter(None, [source.schema.sigma])]
            ),
        }
        return Checkpoint(self.checkpoint, model_file.plain(description), self.storage_options, part)

    def _take(self, result: Fit, source: Source, plan: Plan) -> None:
        """Set the fitted attributes."""
        kept = result.final if plan.alpha is None else result.raw.trim
        self.n_samples_, self.n_missing_, self.n_kept_ = result.n, source.n_rows - result.n, kept.count
        self.threshold_, self.objective_ = kept.threshold.loss, kept.objective
        for name in OPTIONAL_ATTRIBUTES:
            self.__dict__.pop(name, None)
        self.n_iter_, self.n_passes_, self.history_ = len(result.history), result.n_passes, result.history
        self.converged_ = result.raw.converged and (result.reweighted or result.raw).converged
        scorer = replace(self._adopt(result, source.schema), raw=kept.estimate, threshold=kept.threshold)
        self._restore(source.schema, scorer, result.checksum)
        self._far_fraction, self._checksum_version = result.excess_outliers, result.checksum_version

    def _warn_about(self, result: Fit, plan: Plan, to_the_end: bool) -> None:
        raw = result.raw.trim
        if to_the_end and plan.alpha and plan.alpha < 1 and raw.count == result.n > plan.loss.least_rows + 1:
            warn(
                f"alpha={self.alpha} keeps all {result.n:,} rows, as its share is rounded up. The fit is "
                "then the classical one, which an outlier can pull anywhere. To trim a row, give "
                f"alpha={result.n - 1}/{result.n} or less."
            )
        if result.excess_outliers and plan.alpha is None:
            warn(
                f"About {result.excess_outliers:.0%} of the rows have a cell far from the rest of its "
                "column, and the fit goes through them. If those are fill values, make them NaN.",
                GaussianFlagsWarning,
            )
        elif result.excess_outliers:
            far, trimmed = f"{result.excess_outliers:.0%}", f"{1 - raw.count / result.n:.0%}"
            warn(
                f"{'Just over' if far == trimmed else 'About'} {far} of the rows lie far from the rest, but "
                f"alpha trims only {trimmed}. Outliers then bias the fit and are not flagged. "
                'Lower alpha, down to 0.5, or use alpha="auto".',
                GaussianFlagsWarning,
            )
        if result.weighted and not self.converged_:
            message = f"The weights have not settled after {self.n_iter_} steps. Compare the raw fit."
            warn(message, NotConvergedWarning)
        elif to_the_end and not result.raw.converged:
            message = f"The fit has not converged after max_iter={self.max_iter} rounds. Raise max_iter."
            warn(message, NotConvergedWarning)
        elif to_the_end and not self.converged_:
            message = "The reweighting has not converged. Compare the raw fit, or use reweight=False."
            warn(message, NotConvergedWarning)

    def _plan(self, schema: Schema) -> Plan:
        return Plan(
            loss=self._loss(schema),
            alpha=None if isinstance(self.alpha, str) else self.alpha,
            start=None if isinstance(self.init, str) else self._start(schema),
            robust=isinstance(self.init, str) and self.init == "robust",
            max_iter=int(self.max_iter),
            rank_error=self.rank_error if self.threshold == "approx" else None,
            memory=memory_bytes(self.memory),
            omit_missing=self.nan_policy == "omit",
            seed=seed_of(self.random_state),
            reweight=bool(getattr(self, "reweight", is_auto(self.alpha))),
        )

    def _restore(self, schema: Schema, judge: Scorer, checksum: int | None) -> None:
        self._scorer, self._checksum, self._noise = judge, checksum, NO_LAWS
        self.alpha_ = self.n_kept_ / self.n_samples_ if isinstance(self.alpha, str) else float(self.alpha)
        self._set_schema(schema)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        parameters = self.get_params(deep=False)
        if self.storage_options:
            parameters["storage_options"] = dict.fromkeys(self.storage_options, "...")
        if isinstance(self.checkpoint, str):
            parameters["checkpoint"] = shown(self.checkpoint)
        return BaseEstimator.__repr__(type(self)(**parameters), N_CHAR_MAX)

    def _reference(self, noise: Noise, rate: float | None) -> ModelReference:
        rate = FALSE_ALARM_RATE if rate is None else check_rate(rate)
        scorer = replace(self._scorer, cutoff=self._scorer.law.cutoff(rate))
        columns = Columns.of(self._schema, self._method == "regression")
        cell_cutoff = noise.screen.cutoff(rate) if noise.screen else np.inf
        expectation, scaling = self._expectation(), self._scaling(self._schema)
        if scaling and isinstance(expectation, Centre):
            expectation = replace(expectation, spread=expectation.spread * noise.typical_sigma)
        return ModelReference(columns, noise, rate, scorer, expectation, cell_cutoff, scaling=scaling)

    def _flags(
        self, X: Any, y: Any, sigma: Any, name: str, dtype: type, rate: float = FALSE_ALARM_RATE
    ) -> Any:
        judge = self._judged_by(check_rate(rate))
        return self._map_flag(X, self._target(y), judge, name, dtype, sigma)

    def is_kept(self, X: Any, y: Any = None, sigma: Any = None) -> Any:
        """Whether each row is in the raw fit's kept set. On the fitted data, `n_kept_` rows are.

        Trimming drops `1 - alpha` of the rows even of clean data: to clean, use `is_outlier`.
        With alpha="auto", the kept rows are those that it found sound.
        """
        return self._flags(X, y, sigma, "kept", bool)

    def outlier_score(self, X: Any, y: Any = None, sigma: Any = None) -> Any:
        """How strange each row is, in standard deviations. NaN for a missing row."""
        return self._flags(X, y, sigma, "score", float)

    def is_outlier(
        self, X: Any, y: Any = None, false_alarm_rate: float = FALSE_ALARM_RATE, sigma: Any = None
    ) -> Any:
        """Whether each row is stranger than all but `false_alarm_rate` of clean rows.

        Those are Gaussian, unless `clean` or the command made the model and learned its laws.
        False for a missing row. Like the other row-wise methods, it is lazy if `X` is.
        """
        return self._flags(X, y, sigma, "outlier", bool, false_alarm_rate)

    def _stored_parameters(self) -> dict[str, Any]:
        parameters = {k: v for k, v in self.get_params(deep=False).items() if k not in RUN_PARAMETERS}
        if not isinstance(self.init, str):
            parameters["init"] = np.asarray(self.init, dtype=np.float64)
        if not isinstance(self.random_state, int | np.integer):
            parameters["random_state"] = None
        return parameters

    def _fitted(self) -> dict[str, Any]:
        check_is_fitted(self)
        optional = ("alpha_", *OPTIONAL_ATTRIBUTES) if is_auto(self.alpha) else ()
        names = (*self._attributes, *COMMON_ATTRIBUTES, *(name for name in optional if hasattr(self, name)))
        return {name[:-1]: getattr(self, name) for name in names}

    def _scoring(self) -> dict[str, Any]:
        judge = self._scorer
        return {
            **super()._scoring(),
            "raw": to_record(judge.raw)[1],
            "threshold": to_record(judge.threshold)[1],
            "final": None if judge.final is judge.raw else to_record(judge.final)[1],
            "law": to_record(judge.law)[1],
        }
