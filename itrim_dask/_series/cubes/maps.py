"""The maps that describe a cube's fits, as `fit_along` returns them and `clean` stores them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import record
from .terms import Terms

TERM = "term"


def maps_of(records: Any, terms: Terms) -> dict[str, Any]:
    """From records along the last axis, in NumPy or Dask. A map of the terms has those on its last axis."""
    coef, errors = record.estimates(records, len(terms.names))
    estimates = (
        {"location": coef[..., 0], "stderr": errors[..., 0]}
        if terms.is_mean
        else {"coef": coef, "stderr": errors}
    )
    return {
        **estimates,
        "scale": records[..., record.SCALE],
        "n_samples": records[..., record.N_SAMPLES].astype(np.int64),
        "n_outliers": records[..., record.N_OUTLIERS].astype(np.int64),
        "status": records[..., record.STATUS].astype(np.int8),
    }


def p_values(records: Any, terms: Terms) -> Any:
    """Return the map `p_value`. It stands apart, as it takes about as long as the fit of a short series."""
    values = record.p_values(records, len(terms.names))
    return values[..., 0] if terms.is_mean else values


def map_attrs(name: str, terms: Terms, of_cube: Mapping[str, Any]) -> dict[str, Any]:
    if name == "status":
        return {"flag_values": list(range(len(record.STATUSES))), "flag_meanings": " ".join(record.STATUSES)}
    if name == "coef":
        return terms.attrs
    has_units = name in ("location", "scale", "fitted") or (name == "stderr" and terms.is_mean)
    return {"units": of_cube["units"]} if has_units and "units" in of_cube else {}
