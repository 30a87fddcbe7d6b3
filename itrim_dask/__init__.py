"""Robust means, regressions and outlier cleaning for data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from ._cleaning.entry import clean
    from ._estimators.covariance import TrimmedCovariance
    from ._estimators.loading import load_model
    from ._estimators.mean import TrimmedMean, itm
    from ._estimators.regression import TrimmedRegression, itsm
    from ._estimators.screen import OutlierScreen
    from ._series.cubes.along import fit_along
    from ._series.groups.by import fit_groups

__all__ = [
    "OutlierScreen",
    "TrimmedCovariance",
    "TrimmedMean",
    "TrimmedRegression",
    "__version__",
    "clean",
    "fit_along",
    "fit_groups",
    "itm",
    "itsm",
    "load_model",
]

# Imported on first use, so that `itrim --help` and Dask workers do not pay for scikit-learn.
_HOMES = {
    "OutlierScreen": "._estimators.screen",
    "TrimmedCovariance": "._estimators.covariance",
    "TrimmedMean": "._estimators.mean",
    "TrimmedRegression": "._estimators.regression",
    "clean": "._cleaning.entry",
    "fit_along": "._series.cubes.along",
    "fit_groups": "._series.groups.by",
    "itm": "._estimators.mean",
    "itsm": "._estimators.regression",
    "load_model": "._estimators.loading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in ("datasets", "errors"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "datasets", "errors"])
