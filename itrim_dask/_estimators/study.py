"""Fit an estimator and learn how to judge its rows, both from the same passes.

The sample rides on the fit's first read. If it shows gross cells that a regression must not see, the fit
starts again without them, which costs one pass.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.task_spec import Task
from sklearn.base import clone

from .._checks.judge import Judge
from .._engine.passes.running import Observer
from .._kernels.block import Block
from .._noise.columns import Columns, column_names
from .._noise.equalising import Equalising
from .._noise.gaussian import Line
from .._noise.law import learn_law
from .._noise.learning import with_regression
from .._noise.limits import Limits, fit_limits, gross_limits
from .._noise.sample import Sample, merge_samples, sample_block
from .._noise.screen import Screen
from .._noise.shape import LEAST_ROWS
from .._noise.stored import Noise
from .._noise.strays import LEAST_ROWS as LEAST_STRAY_ROWS
from .._noise.strays import is_split
from .._sources.base import Chunk, Source
from .._warning import holding, warn
from ..errors import InputError
from .base import TrimmedEstimator
from .choice import misfit, missed_faults
from .model import FALSE_ALARM_RATE, NO_LAWS
from .parameters import seed_of
from .screen import learning_stride, screen_of

# Beyond this many columns, learning takes long and finds little, so it waits to be asked for.
MOST_AUTO_COLUMNS = 1000
# Trimming deals with fewer gross targets than this, as it does with any large residual.
MOST_GROSS_TARGETS = 0.1
IMAGES = "the rows are images"
MOSTLY = 0.9
# Gaussian flags that exceed the rate asked for by this factor, on data of another shape, get a warning.
MISCALIBRATED = 3.0


class _GrossCells(Exception):
    """Ends a fit that must start again within the study's limits."""


class Study:
    """One fit, and what the sample of its rows shows."""

    def __init__(self, model: TrimmedEstimator, source: Source, kind: str, keep_missing: bool) -> None:
        self.model, self.source, self.kind, self.keep_missing = model, source, kind, keep_missing
        self.columns = Columns.of(source.schema, model._method == "regression")
        self.sample: Sample | None = None
        self.screen: Screen | None = None
        self._limits: Limits | None = None
        self._against: str | None = None
        self.skipped = None if kind == "learned" or keep_missing else self._why_not_learn()

    def _why_not_learn(self) -> str | None:
        shape = self.source.schema.sample_shape
        if sum(length > 1 for length in shape) > 1:
            return IMAGES
        if len(self.columns.numeric) > MOST_AUTO_COLUMNS:
            return f"there are over {MOST_AUTO_COLUMNS:,} columns"
        if not len(self.columns.numeric):
            return "every column is a category"
        return "there are too few rows to learn from" if self.source.n_rows < LEAST_STRAY_ROWS else None

    @property
    def names(self) -> list[str]:
        return column_names(self.source.schema, self.columns.has_target)

    def fit(self, running: dict[str, Any]) -> None:
        """Fit the model. `running` are further keywords of its `_fit_source`."""
        model, observer = self.model, None
        if not self.skipped:
            stride, seed = learning_stride(self.source, model.memory), seed_of(model.random_state)
            observer = Observer(partial(sample_block, stride, seed), merge_samples, self._look)
        try:
            model._fit_source(self.source, observer=observer, **running)
        except _GrossCells:
            assert self._limits
            source = replace(self._limits.applied_to(self.source), setup_passes=self.source.setup_passes + 1)
            model._fit_source(source, allow_gaps=True, **running)  # the limits make gaps of their own

    def _look(self, sample: Sample) -> None:
        self.sample = sample
        if self.kind == "gaussian" and not self.keep_missing:
            return
        self.screen = screen = screen_of(sample, self.columns)
        will_raise = self.model.nan_policy == "raise" and sample.n_complete < sample.n_rows
        if self.kind == "gaussian" or will_raise or not self._has_gross_cells(sample, screen):
            return
        if self.kind == "auto":
            self._against = (
                self._try_on_sample(sample) if sample.sigma is None else "a feature has gross values"
            )
        if self.kind == "learned" or self._against:
            self._limits = fit_limits(screen, self.columns)
            if sample.sigma is not None:  # a target is only as gross as its sigma says
                self._limits.low[-1], self._limits.high[-1] = -np.inf, np.inf
            raise _GrossCells

    def _has_gross_cells(self, sample: Sample, screen: Screen) -> bool:
        if sample.y is None:
            return False
        limits = gross_limits(screen, self.columns)
        in_features = ((sample.lowest < limits.low) | (sample.highest > limits.high))[:-1].any()
        if sample.sigma is not None:
            return bool(in_features)
        return bool(
            in_features or limits.outside(sample.x, sample.y)[-1] > MOST_GROSS_TARGETS * len(sample.y)
        )

    def _try_on_sample(self, sample: Sample) -> str | None:
        """What would speak against the Gaussian law after the fit, going by a fit of the sample."""
        pilot = clone(self.model).set_params(progress=None, checkpoint=None, nan_policy="omit")
        chunk = Chunk(0, len(sample.x), Task(None, Block, sample.x, sample.y))
        with holding(Warning), dask.config.set(scheduler="sync"):
            try:
                pilot._fit_source(Source([chunk], self.source.schema))
            except InputError:
                return "gross cells defeat the fit"
        return self._against_gaussian(pilot)

    def _against_gaussian(self, model: TrimmedEstimator) -> str | None:
        assert self.sample and self.screen
        judge, sample = Judge(model._reference(NO_LAWS, FALSE_ALARM_RATE)), self.sample
        if self.keep_missing and sample.n_complete < min(LEAST_ROWS, sample.n_rows / 2):
            return "few rows are complete"
        return misfit(sample, judge, self.names) or missed_faults(sample, judge, self.screen, self.names)

    def noise(self) -> Noise:
        """How to judge rows, once the model is fitted."""
        sample, typical = self.sample, 1.0
        if sample and sample.sigma is not None and np.isfinite(sample.sigma).any():
            typical = float(np.median(sample.sigma[np.isfinite(sample.sigma)]))
            even = Equalising(self.model._expectation(), typical).applied(sample.block)
            self.sample = sample = replace(sample, x=even.x, y=even.y, sigma=even.sigma)
            self.screen = self.screen and screen_of(sample, self.columns)
        cells = self.columns.cells(sample.x, sample.y) if sample and not self.screen else ()
        laws = tuple(learn_law(np.sort(own[np.isfinite(own)])) for own in cells)
        return replace(self._choice(), typical_sigma=typical, laws=laws)

    def _choice(self) -> Noise:
        sample, screen, model = self.sample, self.screen, self.model
        if sample and screen and isinstance(line := model._expectation(), Line):
            screen = with_regression(screen, self.columns.cells(sample.x, sample.y), line.fitted(sample.x))
        if self.kind == "gaussian":
            self._warn_if_miscalibrated()
        if self.kind != "auto":
            return Noise(self.kind, "as asked", screen, self._limits)
        if self.skipped:
            return Noise("gaussian", self.skipped)
        if against := self._against or self._against_gaussian(model):
            return Noise("learned", against, screen, self._limits)
        return Noise("gaussian", "the sound rows follow that law, and it misses no gross cell", screen)

    def _warn_if_miscalibrated(self) -> None:
        if not (sample := self.sample):
            return
        judge = Judge(self.model._reference(NO_LAWS, FALSE_ALARM_RATE))
        flags = judge.flags(sample.block, 0)
        valid, flagged = int((~flags.missing).sum()), int(flags.outlier.sum())
        if flagged > MISCALIBRATED * FALSE_ALARM_RATE * valid + 3 and (
            how := misfit(sample, judge, self.names)
        ):
            warn(
                f"The Gaussian law does not fit: {how}. Its flags are miscalibrated, and many of the rows "
                "that it calls outliers are sound. Use --noise learned."
            )

    def hides_a_cluster(self, far_fraction: float) -> bool:
        """Whether that many rows may lie apart from the rest, and yet not be flagged."""
        assert self.sample
        flags = self.model._judged_by(None).flags(self.sample.block, 0)
        if flags.outlier.sum() > MOSTLY * far_fraction * (~flags.missing).sum():
            return False
        cells = self.columns.cells(self.sample.x, self.sample.y)
        if isinstance(line := self.model._expectation(), Line):
            cells = np.vstack([cells, cells[-1] - line.fitted(self.sample.x)])
        with np.errstate(all="ignore"):
            return any(is_split(np.sort(column[np.isfinite(column)])) for column in cells)
