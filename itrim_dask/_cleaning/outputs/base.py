"""What a job asks of a format of output."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from ..._checks.judge import Verdict
from ..._stores.zarr_format import ArraySpec
from ..tally import Tally, Unit

Store = Callable[[Unit, Verdict, Any], Sequence[str]]
"""Stores the verdict on one unit, in a task. It also receives the unit's data, if the output copies that.

It returns the names of the columns that have nulls, if its output needs them.
"""
Whole = tuple[ArraySpec, Callable[[int, int], NDArray[Any]]]
"""An array that is copied as it is, and its reader."""


@dataclass(frozen=True)
class Contents:
    """What an output holds beside the flags."""

    drop: bool = False
    """The data without outliers and missing rows."""
    mask: bool = False
    """All rows of the data, with nulls for the faulty cells."""
    masks_gaps: bool = False
    """Gaps become nulls too, since the source may spell them as a number."""
    types: Any = None
    """The Arrow schema that a table is cast to, if other batches are to join it in the output."""
    left_out: tuple[str, ...] = ()
    """The columns that Parquet files omit, since the names of their folders give them."""

    @property
    def has_data(self) -> bool:
        return self.drop or self.mask


class Labels(NamedTuple):
    """The names for the numbers in a verdict."""

    columns: Sequence[str]
    checks: Sequence[str]


@dataclass(frozen=True)
class Staged:
    """A part of a Zarr output."""

    groups: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The attributes of each group, by its path."""
    arrays: Sequence[ArraySpec] = ()
    """The arrays whose chunks tasks write."""
    whole: Sequence[Whole] = ()

    def __or__(self, other: "Staged") -> "Staged":
        return Staged(
            {**self.groups, **other.groups}, [*self.arrays, *other.arrays], [*self.whole, *other.whole]
        )


class Output(Protocol):
    store: Store

    def finish(self, tally: Tally, metadata: dict[str, Any], beside: Staged) -> dict[str, Any]:
        """Complete the staged output, with the fits `beside` its flags. Return the metadata as stored."""
