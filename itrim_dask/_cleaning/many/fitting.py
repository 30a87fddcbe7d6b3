"""`itrim fit` with `--along` or `--by`."""

from typing import Any

from ..._progress import Listener, listening
from ..._series.spilling import temporary_shelf
from ..._sources.opening import open_dataset
from ..._stores.locations import Location
from ..._stores.overlap import Footprint
from ..fits.description import Description
from ..fits.groups import GroupTable, save_table, select
from ..fits.pixels import CubeFits
from ..fits.saved import save_zarr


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
