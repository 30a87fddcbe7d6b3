"""The command's fit: a `Study`, and what takes its place where the data defeats it."""

from dataclasses import dataclass, replace
from typing import Any

from .._engine.checks import NoValidRowsError
from .._kernels.checksum import CHECKSUM_VERSION
from .._sources.base import Source
from .._stores.checkpoint import Checkpoint
from .._warning import GaussianFlagsWarning, holding, warn
from ..errors import InputError
from .base import TrimmedEstimator
from .parameters import is_auto
from .screen import OutlierScreen
from .study import IMAGES, Study
from .text import by_column

NOISE_KINDS = ("auto", "learned", "gaussian")
MANY_GAPS = 0.1
# alpha="auto" has dealt with the far rows if it sets aside at least this share of as many.
SHED = 0.75
# The square of a larger value overflows.
MOST_FITTED = 1e150


@dataclass(frozen=True)
class Fitted:
    model: Any
    """An estimator, or the description of many fits."""
    checksum: int | None = None
    """Of the rows as the fit read them. None if no fit read them."""
    checksum_version: int = CHECKSUM_VERSION
    far_fraction: float | None = None
    """The share of bad rows, if they are too many to flag."""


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
    fitted, doubts = _run(Study(model, source, kind, keep_missing), or_screen, running)
    if or_auto and (far := fitted.far_fraction):
        source, alpha = replace(source, setup_passes=model.n_passes_), model.alpha
        study = Study(model.set_params(alpha="auto"), source, kind, keep_missing)
        fitted, doubts = _run(study, or_screen, {**running, "part": "auto"}, far)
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


def _run(
    study: Study, or_screen: bool, running: dict[str, Any], earlier_far: float | None = None
) -> tuple[Fitted, list[str]]:
    """The fit, and the warnings about it that bear on how its rows are judged.

    `earlier_far` is the share of far rows that broke an earlier fit.
    """
    model = study.model
    with holding(GaussianFlagsWarning) as doubts:
        try:
            study.fit(running)
        except InputError as error:
            return _without_fit(study, error, or_screen), []
    noise = model._noise = study.noise()
    far = model._far_fraction or earlier_far
    if noise.kind == "learned":
        doubts = []
        # Else they are flagged, or the long tail of a skewed column.
        far = far if far and study.hides_a_cluster(far) else None
    elif far and not model._far_fraction and 1 - model.alpha_ > SHED * far:
        far = None
    if far and (noise.kind == "learned" or not model._far_fraction):
        remedy = "look at them with `itrim report`" if is_auto(model.alpha) else 'use alpha="auto"'
        doubts.append(
            f"About {far:.0%} of the rows lie far from the rest: so many that they may pass for a "
            f"second population, and not be flagged. If they may be faults, {remedy}."
        )
    return Fitted(model, model._checksum, model._checksum_version, far), doubts


def _without_fit(study: Study, error: InputError, or_screen: bool) -> Fitted:
    """Where gaps or huge values defeat the fit, the laws alone can still judge rows without a target."""
    sample, model = study.sample, study.model
    if study.skipped == IMAGES and isinstance(error, NoValidRowsError):
        raise type(error)(f"{error} For a cube with gaps, give --along or --sample-dim.") from None
    if not sample or (model.nan_policy == "raise" and sample.n_complete < sample.n_rows):
        raise error
    gaps = sample.n_complete < (1 - MANY_GAPS) * sample.n_rows
    huge = sample.n_complete and max(-sample.lowest.min(), sample.highest.max()) > MOST_FITTED
    can_screen = or_screen and study.kind != "gaussian" and not study.columns.has_target
    if study.screen and can_screen and (huge or (gaps and study.keep_missing)):
        screen = OutlierScreen(memory=model.memory, random_state=model.random_state)
        why = f"too {'many values are huge' if huge else 'few rows are complete'} for any other fit"
        passes = study.source.setup_passes + 1
        return Fitted(screen._adopt(study.source.schema, sample, study.screen, passes, why))
    if not gaps:
        raise error
    counts = dict(zip((study.names[at] for at in study.columns.owner), sample.gaps.tolist(), strict=True))
    remedy = "" if study.columns.has_target else ", or give `clean` --keep-missing"
    raise type(error)(
        f"{error} The gaps are in {by_column(counts)}. Leave such columns out with --exclude{remedy}."
    ) from None
