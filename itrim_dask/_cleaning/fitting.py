"""`itrim fit`: a fit of stored data."""

from collections.abc import Sequence
from typing import Any

from .._dask.connection import connected
from .._estimators.with_noise import fit_with_noise
from .._progress import Listener
from .._sources.opening import open_dataset
from .._stores.locations import Location
from .._stores.overlap import footprint
from .failures import explained
from .job import check_source_visible
from .many.entry import is_many_request, many_request
from .request import make_request, redactor


def fit(
    source: Any,
    *,
    method: str | None = None,
    features: str | Sequence[str] | None = None,
    target: str | None = None,
    save: Location | None = None,
    progress: bool | Listener | None = None,
    **keywords: Any,
) -> Any:
    """The fitted estimator. The keywords are those of `clean`."""
    with explained(redactor(keywords, source, save)):
        request = make_request(method, features, target, None, keywords, many_request)
        model, storage_options = request.estimator, request.read.storage_options
        stored = footprint(source, storage_options)
        request.side_outputs(stored, save)
        with connected(request.cluster):
            check_source_visible(source, stored)
            if is_many_request(request):
                from .many.fitting import fit_many

                return fit_many(source, stored, request, save, progress)
            with open_dataset(source, request.read) as dataset:
                identity = "" if model.checkpoint is None else dataset.identity()
                selected = request.select(dataset)
                fit_with_noise(
                    model.set_params(progress=progress),
                    selected,
                    request.noise,
                    identity=identity,
                    or_screen=False,
                    or_auto=request.or_auto,
                )
        if save is not None:
            model.save(save, storage_options=storage_options)
        return model
