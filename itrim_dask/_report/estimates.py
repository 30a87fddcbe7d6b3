"""What the page shows of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._estimators.access import freedom_of, ranges_of, schema_of
from .._estimators.covariance import TrimmedCovariance
from .._estimators.mean import TrimmedMean
from .._estimators.regression import TrimmedRegression
from .._estimators.screen import OutlierScreen
from .._kernels.block import Floats
from . import charts
from .formats import UNKNOWN, count, number

Model = TrimmedMean | TrimmedRegression | TrimmedCovariance | OutlierScreen

MOST_LINES, LINES_OF_WIDE_MODEL, MOST_PAIRS, MOST_BASELINES = 40, 10, 10, 20
LEAST_DIGITS, MOST_DIGITS = 5, 15


@dataclass(frozen=True)
class Table:
    headings: tuple[str, ...]
    lines: Sequence[tuple[str, ...]]
    note: str = ""


@dataclass(frozen=True)
class Estimates:
    title: str
    about: str
    gaussian_score: str
    """What a row's score is, if rows are judged by the Gaussian law."""
    tables: dict[str, Table] = field(default_factory=dict)
    chart: str = ""
    caption: str = ""


def estimates(model: Model) -> Estimates:
    if isinstance(model, OutlierScreen):
        return _screen(model)
    if isinstance(model, TrimmedRegression):
        return _regression(model)
    if isinstance(model, TrimmedCovariance):
        return _covariance(model)
    location = model.location_.ravel()
    lines = [(_name(model, at), number(location[at], 6)) for at in _listed(model)]
    return Estimates(
        "Trimmed mean",
        "The mean of the kept rows.",
        "A row’s score is its distance from the trimmed mean, as a standard normal deviate.",
        {"estimates": Table(("Column", "Location"), lines, _left_out(model))},
        *_picture(model, location, "location"),
    )


def _screen(model: OutlierScreen) -> Estimates:
    names, ranges = ranges_of(model)
    lines = [(name, *map(number, values)) for name, *values in zip(names, *ranges.values(), strict=True)]
    note = f"The first {MOST_LINES} of {count(len(lines))} columns." if len(lines) > MOST_LINES else ""
    table = Table(("Column", "Median", "From", "To"), lines[:MOST_LINES], note)
    return Estimates(
        "Outlier screen", "A value outside its column’s range is an outlier.", "", {"estimates": table}
    )


def _regression(model: TrimmedRegression) -> Estimates:
    terms = [(_name(model, at), model.coef_[at], model.stderr_[at]) for at in _listed(model)]
    if model.fit_intercept:
        terms.insert(0, ("(intercept)", model.intercept_, model.intercept_stderr_))
    quantile = float(special.stdtrit(freedom_of(model), 0.975))
    lines = []
    for name, value, error in terms:
        digits, margin = _digits(value, error), quantile * error
        interval = f"{number(value - margin, digits)} to {number(value + margin, digits)}"
        lines.append(
            (name, number(value, digits), number(error, 2), UNKNOWN if np.isnan(error) else interval)
        )
    note = _left_out(model)
    if any(np.isnan(error) for _, _, error in terms):
        note += " A dash marks a coefficient that the data does not determine."
    for column, levels in list(schema_of(model).levels.items())[:MOST_BASELINES]:
        note += f" The levels of {column} are compared with {levels[0]}."
    target = schema_of(model).target
    return Estimates(
        f"Trimmed regression of {target}" if target else "Trimmed regression",
        f"The noise of the clean rows has a standard deviation of {number(model.scale_)}.",
        "A row’s score is the size of its residual, in deviations of the noise.",
        {"estimates": Table(("Term", "Coefficient", "Std. error", "95% interval"), lines, note.strip())},
        *_picture(model, model.coef_, "coefficient"),
    )


def _covariance(model: TrimmedCovariance) -> Estimates:
    spread = np.sqrt(np.abs(np.diag(model.covariance_)))
    lines = [
        (
            _name(model, at),
            number(model.location_[at], _digits(model.location_[at], spread[at])),
            number(spread[at]),
        )
        for at in _listed(model)
    ]
    tables = {"estimates": Table(("Column", "Location", "Std. deviation"), lines, _left_out(model))}
    varying = np.flatnonzero(spread > 0)
    if len(varying) > 1:
        a, b = (varying[side] for side in np.triu_indices(len(varying), 1))
        values = model.covariance_[a, b] / spread[a] / spread[b]
        pairs = [
            (f"{_name(model, a[at])} and {_name(model, b[at])}", number(round(values[at], 3)))
            for at in np.argsort(-np.abs(values), kind="stable")[:MOST_PAIRS]
        ]
        note = f"The strongest {MOST_PAIRS} of {count(len(a))} pairs." if len(a) > MOST_PAIRS else ""
        tables["correlations"] = Table(("Pair", "Correlation"), pairs, note)
    return Estimates(
        "Trimmed covariance",
        "The centre and the spread of the plausible rows.",
        "A row’s score is its Mahalanobis distance from the location.",
        tables,
        *_picture(model, model.location_, "location"),
    )


def _digits(value: float, spread: float) -> int:
    """Enough to show the first two digits of `spread` in `value`, as a timestamp needs."""
    if not (0 < spread < np.inf and 0 < abs(value) < np.inf):
        return LEAST_DIGITS
    needed = np.floor(np.log10(abs(value))) - np.floor(np.log10(spread)) + 2
    return int(np.clip(needed, LEAST_DIGITS, MOST_DIGITS))


def _name(model: Model, column: int) -> str:
    schema = schema_of(model)
    if schema.feature_names:
        return schema.feature_names[column]
    if len(schema.sample_shape) > 1:
        return str([int(index) for index in np.unravel_index(column, schema.sample_shape)])
    return f"x{column}"


def _listed(model: Model) -> range:
    return range(model.n_features_in_ if model.n_features_in_ <= MOST_LINES else LINES_OF_WIDE_MODEL)


def _left_out(model: Model) -> str:
    if model.n_features_in_ <= MOST_LINES:
        return ""
    return (
        f"The first {LINES_OF_WIDE_MODEL} of {count(model.n_features_in_)} columns. "
        "The model stored in the output has them all."
    )


def _picture(model: Model, values: Floats, label: str) -> tuple[str, str]:
    """A chart and its caption, where a table cannot show the values."""
    shape = tuple(length for length in schema_of(model).sample_shape if length > 1)
    if len(shape) > 1:
        caption = f"The {label}, of shape {' × '.join(map(str, schema_of(model).sample_shape))}"
        # The two longest axes are the picture, wherever the channels are.
        others = tuple(np.argsort(shape, kind="stable")[:-2].tolist())
        image = values.reshape(shape).mean(axis=others)
        caption += ", averaged over all but its two longest axes." if others else "."
        return charts.image_chart(charts.NARROW, image), caption
    if len(values) > MOST_LINES:
        return charts.values_chart(charts.NARROW, values, label), f"The {label} of every column."
    return "", ""
