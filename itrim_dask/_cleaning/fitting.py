"""`itrim fit`: the fit of a cleaning job, without its flags."""

from typing import Any

from .._dask.connection import connected
from .._progress import Listener, listening
from .._series.spilling import temporary_shelf
from .._sources.opening import open_dataset
from .._stores.locations import Location
from .._stores.overlap import footprint
from .failures import explained
from .job import check_source_visible
from .request import make_request, redactor
from .scopes import open_scope


def fit(
    source: Any, *, save: Location | None = None, progress: bool | Listener | None = None, **keywords: Any
) -> Any:
    """Return the fitted estimator, or the description of many fits. The keywords are those of `clean`."""
    with explained(redactor(keywords, source, save)):
        request = make_request(keywords)
        stored = footprint(source, request.read.storage_options)
        request.side_outputs(stored, save)
        with connected(request.cluster):
            check_source_visible(source, stored)
            with (
                open_dataset(source, request.read) as dataset,
                listening(progress) as listener,
                temporary_shelf(request.read, listener) as shelf,
            ):
                scope = open_scope(request, dataset, save)
                fitted = scope.fit(shelf)
                if save is not None:
                    scope.save(fitted, save, stored)
        return fitted.model
