"""Which series is which: the one rule by which two files, or data and saved fits, hold the same series."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...errors import InputError
from ..identity import identities
from .validity import LIMITS
from .values import Decoder, without
from .variables import Variable, is_count

# Coordinates are the same if they differ by a few roundings of a float32, and by little of their spacing.
ROUNDING, MOST_OF_SPACING = 1e-6, 0.01
# The units or the name of a place or an id, for files that do not declare it as a coordinate.
_LABEL = re.compile(r"degrees?_?(n|e|north|east)|x?(lat|long?)(itude)?|(.*_)?id|wmo", re.IGNORECASE)

Labels = Mapping[str, Variable]


def labels_among(variables: Iterable[Variable], dims: Collection[str]) -> dict[str, Variable]:
    """Return by name the arrays that can tell the positions of these dimensions apart."""

    def is_label(one: Variable) -> bool:
        if one.kind in ("date", "duration") and one.dims != (one.stem,):
            return False  # such as the day of a station's last visit
        is_name = len(one.dims) == 1 and (one.kind == "text" or "cf_role" in one.attrs)
        words = (one.stem, str(one.attrs.get("units")), str(one.attrs.get("standard_name")))
        return one.is_coordinate or is_name or any(map(_LABEL.fullmatch, words))

    return {one.stem: one for one in variables if one.dims and {*one.dims} <= {*dims} and is_label(one)}


def differing(first: Labels, second: Labels) -> list[str]:
    """Return the names of the labels by which the two hold other series, or the same in another order.

    Only the best labels of a dimension count, so a station that keeps its id may be surveyed again.
    """
    shared = {name: one for name, one in first.items() if name in second and one.sizes == second[name].sizes}
    ranks = {name: _rank(one) for name, one in shared.items()}

    def counts(name: str) -> bool:
        dims = shared[name].dims
        rivals = ([ranks[other] for other in shared if dim in shared[other].dims] for dim in dims)
        return dims == (name,) or any(ranks[name] == min(own) for own in rivals)

    return [name for name, one in shared.items() if counts(name) and not same_labels(one, second[name])]


def same_labels(first: Variable, second: Variable) -> bool:
    """Whether two arrays of the same sizes hold the same labels, however each is stored."""
    one, other = _values(first), _values(second).transpose([second.dims.index(dim) for dim in first.dims])
    if "O" in (one.dtype.kind, other.dtype.kind):
        return np.array_equal(_as_text(one), _as_text(other))
    with np.errstate(over="ignore", invalid="ignore"):
        for exact, rounded in ((one, other), (other, one)):
            as_float32 = exact.astype(np.float32) if rounded.dtype.kind == "f" else exact
            if any(np.array_equal(own, rounded, equal_nan=True) for own in (exact, as_float32)):
                return True
        if not (np.any(one % 1 > 0) or np.any(other % 1 > 0)):
            return False  # whole numbers may be ids, of which the nearest is another
        steps = [np.abs(np.diff(one.astype(float), axis=axis)) for axis in range(one.ndim)]
    spacing = max((np.median(step[step > 0]) for step in steps if (step > 0).any()), default=np.inf)
    size = 1000 if first.kind == "date" else np.abs(one[np.isfinite(one)]).max(initial=0)  # a millisecond
    tolerance = min(ROUNDING * size, MOST_OF_SPACING * spacing)
    return bool(np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True))


def order_like(first: Variable, second: Variable) -> NDArray[np.intp] | None:
    """Return the positions in `second` that sort its labels as the first's are, if those are distinct."""
    one, other = _values(first), _values(second)
    if one.ndim != 1 or len(np.unique(one)) < len(one):
        return None
    return np.argsort(other)[np.argsort(np.argsort(one))]


def _rank(variable: Variable) -> int:
    """The best label is CF's id, then distinct names or a dimension's own coordinate, and then any other."""
    if len(variable.dims) != 1:
        return 2
    if "cf_role" in variable.attrs:
        return 0
    values = _values(variable)
    is_own = variable.dims == (variable.stem,) and not is_count(values)
    is_name = variable.kind == "text" or variable.stem.lower().endswith("_id")
    return 1 if is_own or (is_name and len(np.unique(values)) == len(values)) else 2


def _values(variable: Variable) -> NDArray[Any]:
    """Return the labels as numbers, or as objects that are text."""
    values = variable.read()
    if variable.kind in ("text", "other"):
        return _as_text(values)
    attrs = without(variable.attrs, LIMITS)  # outdated limits must not make two longitudes alike
    with suppress(InputError):  # months since an epoch stay numbers
        values = Decoder.of(variable.name, values.dtype, attrs)(values)
    return values


def _as_text(values: NDArray[Any]) -> NDArray[Any]:
    def spelled(value: Any) -> str:
        if isinstance(value, bytes):
            value = value.decode(errors="backslashreplace")
        elif value is None or value != value:
            value = ""
        elif isinstance(value, float) and value.is_integer():
            value = int(value)
        return str(value).strip()

    names = pa.array(map(spelled, values.ravel().tolist()), pa.large_string())
    return identities(names).to_numpy(zero_copy_only=False).reshape(values.shape)
