"""The outlier detector that learns the law of each column, and the relations between them."""

import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from .._checks.base import Faults
from .._checks.judge import Judge
from .._dask.cluster import check_workers
from .._dask.tasks import one_blas_thread, reduce_tasks
from .._kernels.block import Block, Floats
from .._noise.columns import Columns, column_names
from .._noise.learning import learn_screen
from .._noise.sample import Sample, merge_samples, sample_block, sample_stride
from .._noise.screen import Screen
from .._noise.stored import Noise
from .._progress import Listener, ProgressEvent, listening
from .._sources.base import CHUNK_BYTES, Schema, Source
from .._sources.opening import as_source
from ..errors import InputError
from . import text
from .model import FALSE_ALARM_RATE, Model
from .parameters import check_rate, check_run, memory_bytes, seed_of
from .reference import ModelReference
from .rowwise import map_rows

if TYPE_CHECKING:
    import pandas as pd

# Of the sample, unless the data has fewer.
LEAST_ROWS = 100


class OutlierScreen(OutlierMixin, Model):
    """Find the rows with a cell that is strange for its column, or beside the other cells of its row.

    It assumes no shape: columns may be skewed, heavy-tailed, discrete or mostly zero, and a row with gaps
    is judged on the cells that it has. The fit reads the data once, and learns from a sample.

    Parameters
    ----------
    false_alarm_rate : the share of sound rows that may be flagged.
    contamination : flag this share of the fitted rows, whatever `false_alarm_rate` says.
    memory : budget for the sample, which takes an eighth of it.
    random_state : seeds the sample.
    progress : True for a bar, or a callable that receives events.

    Attributes
    ----------
    offset_ : minus the score above which a row is an outlier.
    n_samples_ : rows read. n_passes_ : reads of the data.
    """

    _method = "screen"
    _attributes = ("offset_", "n_samples_", "n_passes_")

    def __init__(
        self,
        false_alarm_rate: float = FALSE_ALARM_RATE,
        *,
        contamination: float | None = None,
        memory: str | int = "256MB",
        random_state: Any = 0,
        progress: bool | Listener | None = None,
    ) -> None:
        self.false_alarm_rate = false_alarm_rate
        self.contamination = contamination
        self.memory = memory
        self.random_state = random_state
        self.progress = progress

    def _chunk_bytes(self) -> int:
        check_run(self.get_params(deep=False))
        check_rate(self.false_alarm_rate)
        share = self.contamination
        if share is not None and not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            raise InputError(f"contamination must be None, or above 0 and at most 0.5, not {share!r}.")
        return min(CHUNK_BYTES, memory_bytes(self.memory))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from `X`, whose rows are on axis 0, on the active Dask scheduler. `y` is not used."""
        if isinstance(X, np.ndarray) and X.ndim == 1:  # scikit-learn's rule, as it may be one row
            raise InputError("X must have two dimensions. Reshape your data with X.reshape(-1, 1).")
        source = as_source(X, chunk_bytes=self._chunk_bytes(), text=False)
        if not source.n_rows:
            raise InputError("There are no rows to learn from: X has 0 samples.")
        check_workers()
        work = partial(sample_block, learning_stride(source, self.memory), seed_of(self.random_state))
        with listening(self.progress) as listener:
            event = ProgressEvent("survey", source.setup_passes + 1, 0, len(source.chunks))
            sample = reduce_tasks(
                work,
                [(chunk.read, chunk.start) for chunk in source.chunks],
                merge_samples,
                graph=source.graph,
                on_done=(lambda done: listener(replace(event, chunks_done=done))) if listener else None,
            )
        screen = screen_of(sample, Columns.of(source.schema, False))
        return self._adopt(source.schema, sample, screen, source.setup_passes + 1, "the model is a screen")

    def _adopt(self, schema: Schema, sample: Sample, screen: Screen, n_passes: int, why: str) -> Self:
        if not np.isfinite(sample.lowest).any():
            raise InputError(f"All {sample.n_rows:,} rows are empty: every value is NaN, infinite or null.")
        self._noise, self.n_samples_, self.n_passes_ = Noise("learned", why, screen), sample.n_rows, n_passes
        self.offset_ = -screen.cutoff(self.false_alarm_rate)
        if self.contamination is not None:
            scores = screen.scores(Columns.of(schema, False).cells(sample.x, None))
            self.offset_ = -float(np.nanquantile(scores, 1 - self.contamination))
        self._set_schema(schema)
        return self

    def _reference(self, noise: Noise, rate: float | None) -> ModelReference:
        if noise.kind != "learned" or noise.screen is None:
            raise InputError("The model is an OutlierScreen, which has no Gaussian law. Leave out --noise.")
        cutoff = -self.offset_ if rate is None else noise.screen.cutoff(check_rate(rate))
        return ModelReference(
            Columns.of(self._schema, False), noise, rate or self.false_alarm_rate, None, None, cutoff
        )

    def outlier_score(self, X: Any) -> Any:
        """How strange each row's strangest cell is, in standard deviations. NaN for an empty row."""
        return self._map_flag(X, None, self._judged_by(None, keep_missing=True), "score", float)

    def is_outlier(self, X: Any) -> Any:
        """Whether each row is an outlier. Like the other row-wise methods, it is lazy if `X` is."""
        return self._map_flag(X, None, self._judged_by(None, keep_missing=True), "outlier", bool)

    def score_samples(self, X: Any) -> Any:
        """Minus `outlier_score`, since in scikit-learn lower is stranger. 0 for an empty row."""
        work = partial(_normality, self._judged_by(None, keep_missing=True))
        return map_rows(X, None, self._schema, work, float)

    def decision_function(self, X: Any) -> Any:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Any:
        """-1 for an outlier, and 1 for any other row."""
        return 1 - 2 * self.is_outlier(X).astype(int)

    def explain(self, X: Any) -> "pd.DataFrame":
        """A line for each outlier: its `row` (counted from 0), the `column` most to blame, that cell's
        `value`, the value `expected` from the rest of the row, and the row's `score`. It reads `X` now."""
        import pandas as pd

        work = partial(_explain, self._judged_by(None, keep_missing=True))
        source = as_source(X, like=self._schema)
        entries = [(chunk.read, chunk.start) for chunk in source.chunks]
        found, scores = reduce_tasks(work, entries, _joined, graph=source.graph) if entries else _joined([])
        names = np.array(column_names(source.schema, False), dtype=object)
        return pd.DataFrame(
            {
                "row": found.row,
                "column": names[found.column],
                "value": found.value,
                "expected": found.expected,
                "score": scores,
            }
        )

    def summary(self) -> str:
        """Each column's median, and the range outside which a value is an outlier on its own."""
        check_is_fitted(self)
        facts = [f"rows       {self.n_samples_:,}", f"cutoff     {-self.offset_:.3g}"]
        return "\n".join(["Outlier screen", "", *facts, "", *text.table(*self._ranges())])

    def _ranges(self) -> tuple[list[str], dict[str, Floats]]:
        assert self._noise.screen
        columns, names = Columns.of(self._schema, False), column_names(self._schema, False)
        values = np.array([law.value([0, self.offset_, -self.offset_]) for law in self._noise.screen.laws])
        table = dict(zip(("median", "from", "to"), values.T, strict=True))
        return [names[at] for at in columns.owner[columns.numeric]], table

    def _stored_parameters(self) -> dict[str, Any]:
        seed = self.random_state if isinstance(self.random_state, int | np.integer) else None
        parameters = {**self.get_params(deep=False), "random_state": seed}
        return {name: value for name, value in parameters.items() if name != "progress"}

    def _fitted(self) -> dict[str, Any]:
        check_is_fitted(self)
        return {name[:-1]: getattr(self, name) for name in self._attributes}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def learning_stride(source: Source, memory: str | int) -> float:
    """One row in how many is sampled. Raises if the rows are too wide for a sample to learn from."""
    schema = source.schema
    width = schema.stored_width() if schema.target else math.prod(schema.sample_shape)
    stride = sample_stride(source.n_rows, width + 1, memory_bytes(memory))
    if stride > 1 and source.n_rows / stride < LEAST_ROWS:
        needed = math.ceil(LEAST_ROWS * 64 * (width + 1) / 1e6)
        raise InputError(f"To learn laws for rows of {width:,} values, raise memory to {needed}MB or more.")
    return stride


def screen_of(sample: Sample, columns: Columns) -> Screen:
    if not len(columns.numeric):
        raise InputError("Laws are learned for numbers, and every column is a category. Add a numeric one.")
    with one_blas_thread():
        cells = columns.cells(sample.x, sample.y)
        return learn_screen(cells, sample.highest[columns.numeric], has_target=columns.has_target)


def _normality(judge: Judge, block: Block, start: int) -> Floats:
    return -np.nan_to_num(judge.flags(block, start).score)


def _explain(judge: Judge, block: Block, start: int) -> tuple[Faults, Floats]:
    verdict = judge.verdict(block, start)
    reasons = verdict.faults.reasons()
    return reasons.moved(start), verdict.score[reasons.row]


def _joined(parts: list[tuple[Faults, Floats]]) -> tuple[Faults, Floats]:
    return Faults.joined([part[0] for part in parts]), np.concatenate([[], *(part[1] for part in parts)])
