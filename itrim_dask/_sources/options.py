"""How to read stored data, where the files themselves do not say."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ..errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """Each field is a keyword of `clean` and an option of the command."""

    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    categories: Sequence[str] = ()
    """Features that are categories whatever they hold. One string is split at its commas."""
    exclude: Sequence[str] = ()
    """Columns that the default features leave out. One string is split at its commas."""
    na_values: tuple[str, ...] = ()
    """Cells that mean "missing", besides the usual spellings. Numbers may be given as numbers."""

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
    date_format: str | None = None
    """How dates are written, in the codes of `strptime`."""
    spill_dir: str | None = None
    """A folder or URL for the parsed rows, which every worker can read."""

    def __post_init__(self) -> None:
        for option in ("categories", "exclude"):
            given = getattr(self, option)
            names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
            if not isinstance(names, Collection) or not all(isinstance(name, str) and name for name in names):
                raise InputError(f"--{option} must be names with commas between them, not {given!r}.")
            object.__setattr__(self, option, tuple(names))
        cells: Any = self.na_values
        several = isinstance(cells, Collection) and not isinstance(cells, str)
        object.__setattr__(self, "na_values", tuple(map(str, cells if several else [cells])))


def check_categories(
    categories: Sequence[str], features: Collection[str], target: str | None, *, of_model: bool = False
) -> None:
    """Refuse a name that would have no effect. With `of_model`, `features` are a model's categories."""
    for name in categories:
        if name == target:
            raise InputError(f"The target {name!r} must be numbers. Leave it out of --categories.")
        if name not in features and of_model:
            raise InputError(f"{name!r} is no category in the model. Leave out --categories, or fit again.")
        if name not in features:
            raise InputError(f"--categories names {name!r}, which is not a feature. Add it to --features.")
