"""How to read stored data, where the files themselves do not say."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class ReadOptions:
    """Each field is a keyword of `clean` and a flag of the command."""

    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    # Zarr
    sample_dim: str | None = None
    absent_chunks: Literal["fill", "missing", "error"] = "fill"

    # CSV; None means "detect it"
    delimiter: str | None = None
    """One character, "tab", or "space" for any run of spaces."""
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    """Lines above the header."""
    na_values: tuple[str, ...] = ()
    """Cells that mean "missing", besides the usual spellings."""
    spill_dir: str | None = None
    """A folder or URL for the parsed rows, which every worker can read."""
