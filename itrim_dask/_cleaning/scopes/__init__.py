"""What is fitted together: all rows, each group of rows, or each pixel of a cube."""

from ..._sources.base import Dataset, TableDataset
from ..._stores.locations import Location
from ..request import Request
from .base import Scope


def open_scope(request: Request, dataset: Dataset, save: Location | None = None) -> Scope:
    """Select the request's columns. Each scope loads its code on first use, so that others do not pay."""
    if request.along and (request.grouping or isinstance(dataset, TableDataset)):
        from ..fits.settings import for_table
        from .timed import TimedGroups

        return TimedGroups(for_table(request), dataset)
    if request.grouping:
        from .groups import Groups

        return Groups(request, dataset)
    if request.along:
        from .pixels import Pixels

        return Pixels(request, dataset, save)
    from .whole import WholeTable

    return WholeTable(request, dataset)
