"""`itrim fit` with `--along` or `--by`."""

from typing import Any

from ..._many.spilling import temporary_shelf
from ..._progress import Listener, listening
from ..._sources.opening import open_dataset
from ..._stores.locations import Location
from ..._stores.overlap import Footprint
from .cube_fits import CubeFits
from .description import Description
from .group_fits import GroupTable, save_table, select
from .saved import save_zarr


def fit_many(
    source: Any, stored: Footprint, request: Any, save: Location | None, progress: bool | Listener | None
) -> Description:
    options = request.read.storage_options
    with (
        open_dataset(source, request.read) as dataset,
        listening(progress) as listener,
        temporary_shelf(request.read, listener) as shelf,
    ):
        if request.along is None:
            table, _ = GroupTable.fit(select(dataset, request), request, shelf)
            if save is not None:
                save_table(table.table(), table.description, save, options, stored)
            return table.description
        fits = CubeFits(dataset, request, None, shelf)
        fits.fit()
        if save is not None:
            save_zarr(save, options, stored, fits.stage)
        return fits.description
