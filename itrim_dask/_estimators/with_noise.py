"""Fit an estimator and learn how to judge its rows, both from the same passes.

The sample rides on the fit's first read. If it shows gross cells that a regression must not see, the fit
starts again without them, which costs one pass.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.task_spec import Task
from sklearn.base import clone

from .._engine.passes.running import Observer
from .._kernels.block import Block
from .._kernels.checksum import CHECKSUM_VERSION
from .._noise.choice import misfit, missed_faults
from .._noise.columns import Columns, column_names
from .._noise.gaussian import Line
from .._noise.judge import Noise
from .._noise.learning import with_regression
from .._noise.levelling import Levelling
from .._noise.limits import Limits, fit_limits, gross_limits
from .._noise.sample import Sample, merge_samples, sample_block
from .._noise.screen import Screen
from .._noise.shape import LEAST_ROWS
from .._noise.strays import LEAST_ROWS as LEAST_STRAY_ROWS
from .._noise.strays import is_split
from .._sources.base import Chunk, Source
from .._stores.checkpoint import Checkpoint
from .._warning import GaussianFlagsWarning, holding, warn
from ..errors import InputError
from .base import TrimmedEstimator
from .model import FALSE_ALARM_RATE, NO_LAWS, Model
from .parameters import is_auto, seed_of
from .screen import OutlierScreen, learning_stride, screen_of
from .text import by_column

NOISE_KINDS = ("auto", "learned", "gaussian")
# Beyond this many columns, learning takes long and finds little, so it waits to be asked for.
MOST_AUTO_COLUMNS = 1000
# Trimming deals with fewer gross targets than this, as it does with any large residual.
MOST_GROSS_TARGETS = 0.1
IMAGES = "the rows are images"
MANY_GAPS, MOSTLY = 0.1, 0.9
# alpha="auto" has dealt with the far rows if it sets aside at least this share of as many.
SHED = 0.75
# The square of a larger value overflows.
MOST_FITTED = 1e150
# Gaussian flags that exceed the rate asked for by this factor, on data of another shape, get a warning.
MISCALIBRATED = 3.0


@dataclass(frozen=True)
class Fitted:
    model: Model
    checksum: int | None = None
    """Of the rows as the fit read them. None if no fit read them."""
    checksum_version: int = CHECKSUM_VERSION
    far_fraction: float | None = None
    """The share of bad rows, if they are too many to flag."""


class _GrossCells(Exception):
    """Ends a fit that must start again within the study's limits."""


def fit_with_noise(
    model: TrimmedEstimator,
    source: Source,
    kind: str,
    *,
    keep_missing: bool = False,
    or_screen: bool = True,
    or_auto: bool = False,
    identity: str = "",
    keep_checkpoint: bool = False,
) -> Fitted:
    """`kind` is one of `NOISE_KINDS`, and `identity` is that of the source, for the checkpoint.

    With `or_screen`, a screen takes the place of a model that gaps or huge values defeat. With `or_auto`, a
    fit that meets more outliers than it trims is made again with alpha="auto".
    """
    spent: list[Checkpoint] = []
    running = {"identity": identity, "spent": spent}
    fitted, doubts = _Study(model, source, kind, keep_missing).run(or_screen, running)
    if or_auto and (far := fitted.far_fraction):
        source, alpha = replace(source, setup_passes=model.n_passes_), model.alpha
        study = _Study(model.set_params(alpha="auto"), source, kind, keep_missing, far)
        fitted, doubts = study.run(or_screen, {**running, "part": "auto"})
        warn(
            f"About {far:.0%} of the rows lie far from the rest, too many for alpha={alpha}. So the fit "
            f'went on with alpha="auto", which found {model.alpha_:.0%} of the rows sound. To start there, '
            "give --alpha auto."
        )
    for message in doubts:
        warn(message)
    for checkpoint in () if keep_checkpoint else reversed(spent):
        checkpoint.remove()
    return fitted


class _Study:
    """What the sample of one fit shows."""

    def __init__(
        self, model: TrimmedEstimator, source: Source, kind: str, keep_missing: bool, far: float | None = None
    ) -> None:
        """`far` is the share of far rows that broke an earlier fit."""
        self._far = far
        self._model, self._source, self._kind, self._keep_missing = model, source, kind, keep_missing
        self._columns = Columns.of(source.schema, model._method == "regression")
        self._sample: Sample | None = None
        self._screen: Screen | None = None
        self._limits: Limits | None = None
        self._against: str | None = None
        self._skipped = None if kind == "learned" or keep_missing else self._why_not_learn()

    def _why_not_learn(self) -> str | None:
        shape = self._source.schema.sample_shape
        if sum(length > 1 for length in shape) > 1:
            return IMAGES
        if len(self._columns.numeric) > MOST_AUTO_COLUMNS:
            return f"there are over {MOST_AUTO_COLUMNS:,} columns"
        if not len(self._columns.numeric):
            return "every column is a category"
        return "there are too few rows to learn from" if self._source.n_rows < LEAST_STRAY_ROWS else None

    @property
    def _names(self) -> list[str]:
        return column_names(self._source.schema, self._columns.has_target)

    def run(self, or_screen: bool, running: dict[str, Any]) -> tuple[Fitted, list[str]]:
        """The fit, and the warnings about it that bear on how its rows are judged."""
        model = self._model
        with holding(GaussianFlagsWarning) as doubts:
            try:
                self._fit(running)
            except InputError as error:
                return self.without_fit(error, or_screen), []
        noise = model._noise = self.noise()
        far = model._far_fraction or self._far
        if noise.kind == "learned":
            doubts = []
            # Else they are flagged, or the long tail of a skewed column.
            far = far if far and self.hides_a_cluster(far) else None
        elif far and not model._far_fraction and 1 - model.alpha_ > SHED * far:
            far = None
        if far and (noise.kind == "learned" or not model._far_fraction):
            remedy = "look at them with `itrim report`" if is_auto(model.alpha) else 'use alpha="auto"'
            doubts.append(
                f"About {far:.0%} of the rows lie far from the rest: so many that they may pass for a "
                f"second population, and not be flagged. If they may be faults, {remedy}."
            )
        return Fitted(model, model._checksum, model._checksum_version, far), doubts

    def _fit(self, running: dict[str, Any]) -> None:
        model, observer = self._model, None
        if not self._skipped:
            stride, seed = learning_stride(self._source, model.memory), seed_of(model.random_state)
            observer = Observer(partial(sample_block, stride, seed), merge_samples, self._look)
        try:
            model._fit_source(self._source, observer=observer, **running)
        except _GrossCells:
            assert self._limits
            source = replace(
                self._limits.applied_to(self._source), setup_passes=self._source.setup_passes + 1
            )
            model._fit_source(source, allow_gaps=True, **running)  # the limits make gaps of their own

    def _look(self, sample: Sample) -> None:
        self._sample = sample
        if self._kind == "gaussian" and not self._keep_missing:
            return
        self._screen = screen = screen_of(sample, self._columns)
        will_raise = self._model.nan_policy == "raise" and sample.n_complete < sample.n_rows
        if self._kind == "gaussian" or will_raise or not self._has_gross_cells(sample, screen):
            return
        if self._kind == "auto":
            self._against = (
                self._try_on_sample(sample) if sample.sigma is None else "a feature has gross values"
            )
        if self._kind == "learned" or self._against:
            self._limits = fit_limits(screen, self._columns)
            if sample.sigma is not None:  # a target is only as gross as its sigma says
                self._limits.low[-1], self._limits.high[-1] = -np.inf, np.inf
            raise _GrossCells

    def _has_gross_cells(self, sample: Sample, screen: Screen) -> bool:
        if sample.y is None:
            return False
        limits = gross_limits(screen, self._columns)
        in_features = ((sample.lowest < limits.low) | (sample.highest > limits.high))[:-1].any()
        if sample.sigma is not None:
            return bool(in_features)
        return bool(
            in_features or limits.outside(sample.x, sample.y)[-1] > MOST_GROSS_TARGETS * len(sample.y)
        )

    def _try_on_sample(self, sample: Sample) -> str | None:
        """What would speak against the Gaussian law after the fit, going by a fit of the sample."""
        pilot = clone(self._model).set_params(progress=None, checkpoint=None, nan_policy="omit")
        chunk = Chunk(0, len(sample.x), Task(None, Block, sample.x, sample.y))
        with holding(Warning), dask.config.set(scheduler="sync"):
            try:
                pilot._fit_source(Source([chunk], self._source.schema))
            except InputError:
                return "gross cells defeat the fit"
        return self._against_gaussian(pilot)

    def _against_gaussian(self, model: TrimmedEstimator) -> str | None:
        assert self._sample and self._screen
        judge, sample = model._make_judge(NO_LAWS, FALSE_ALARM_RATE), self._sample
        if self._keep_missing and sample.n_complete < min(LEAST_ROWS, sample.n_rows / 2):
            return "few rows are complete"
        return misfit(sample, judge, self._names) or missed_faults(sample, judge, self._screen, self._names)

    def noise(self) -> Noise:
        """How to judge rows, once the model is fitted."""
        sample, typical = self._sample, 1.0
        if sample and sample.sigma is not None and np.isfinite(sample.sigma).any():
            typical = float(np.median(sample.sigma[np.isfinite(sample.sigma)]))
            even = Levelling(self._model._expectation(), typical).levelled(sample.block)
            self._sample = sample = replace(sample, x=even.x, y=even.y, sigma=even.sigma)
            self._screen = self._screen and screen_of(sample, self._columns)
        return replace(self._choice(), typical_sigma=typical)

    def _choice(self) -> Noise:
        sample, screen, model = self._sample, self._screen, self._model
        if sample and screen and isinstance(line := model._expectation(), Line):
            screen = with_regression(screen, self._columns.cells(sample.x, sample.y), line.fitted(sample.x))
        if self._kind == "gaussian":
            self._warn_if_miscalibrated()
        if self._kind != "auto":
            return Noise(self._kind, "as asked", screen, self._limits)
        if self._skipped:
            return Noise("gaussian", self._skipped)
        if against := self._against or self._against_gaussian(model):
            return Noise("learned", against, screen, self._limits)
        return Noise("gaussian", "the sound rows follow that law, and it misses no gross cell", screen)

    def _warn_if_miscalibrated(self) -> None:
        if not (sample := self._sample):
            return
        judge = self._model._make_judge(NO_LAWS, FALSE_ALARM_RATE)
        flags = judge.flags(sample.block, 0)
        valid, flagged = int((~flags.missing).sum()), int(flags.outlier.sum())
        if flagged > MISCALIBRATED * FALSE_ALARM_RATE * valid + 3 and (
            how := misfit(sample, judge, self._names)
        ):
            warn(
                f"The Gaussian law does not fit: {how}. Its flags are miscalibrated, and many of the rows "
                "that it calls outliers are sound. Use --noise learned."
            )

    def hides_a_cluster(self, far_fraction: float) -> bool:
        """Whether that many rows may lie apart from the rest, and yet not be flagged."""
        assert self._sample
        flags = self._model._judged_by(None).flags(self._sample.block, 0)
        if flags.outlier.sum() > MOSTLY * far_fraction * (~flags.missing).sum():
            return False
        cells = self._columns.cells(self._sample.x, self._sample.y)
        if isinstance(line := self._model._expectation(), Line):
            cells = np.vstack([cells, cells[-1] - line.fitted(self._sample.x)])
        with np.errstate(all="ignore"):
            return any(is_split(np.sort(column[np.isfinite(column)])) for column in cells)

    def without_fit(self, error: InputError, or_screen: bool) -> Fitted:
        """Where gaps or huge values defeat the fit, the laws alone can still judge rows without a target."""
        sample, model = self._sample, self._model
        if self._skipped == IMAGES and "no valid rows" in str(error):
            raise type(error)(f"{error} For a cube with gaps, give --along or --sample-dim.") from None
        if not sample or (model.nan_policy == "raise" and sample.n_complete < sample.n_rows):
            raise error
        gaps = sample.n_complete < (1 - MANY_GAPS) * sample.n_rows
        huge = sample.n_complete and max(-sample.lowest.min(), sample.highest.max()) > MOST_FITTED
        can_screen = or_screen and self._kind != "gaussian" and not self._columns.has_target
        if self._screen and can_screen and (huge or (gaps and self._keep_missing)):
            screen = OutlierScreen(memory=model.memory, random_state=model.random_state)
            why = f"too {'many values are huge' if huge else 'few rows are complete'} for any other fit"
            passes = self._source.setup_passes + 1
            return Fitted(screen._adopt(self._source.schema, sample, self._screen, passes, why))
        if not gaps:
            raise error
        counts = dict(zip((self._names[at] for at in self._columns.owner), sample.gaps.tolist(), strict=True))
        remedy = "" if self._columns.has_target else ", or give `clean` --keep-missing"
        raise type(error)(
            f"{error} The gaps are in {by_column(counts)}. Leave such columns out with --exclude{remedy}."
        ) from None
