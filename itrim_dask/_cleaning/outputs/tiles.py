"""The output of a cube as a Zarr group. Each tile is one chunk of every array, so its task writes it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks.judge import Verdict
from ..._sources.base import RowLayout
from ..._stores.output import DATA, FIT, FLAG_TYPES
from ..._stores.zarr_format import ArraySpec, check_names
from ..ledger import Ledger
from ..tally import Tally, Unit
from ..workspace import Run
from .base import Contents, Labels, Staged, Store
from .pieces import NO_REASON, blanks, reason_flags
from .zarr_copies import Nullable
from .zarr_group import finish_group, flag_specs, stored_spec, whole_spec


class TileOutput:
    def __init__(
        self,
        ledger: Ledger,
        layout: RowLayout,
        tile: tuple[int, ...],
        real: Any,
        labels: Labels,
        contents: Contents,
    ) -> None:
        """`real` is the type of the cube's values. With `mask`, it is the layout's first other array."""
        self._ledger, run = ledger, ledger.own
        flags, coords = flag_specs(
            layout, tile, dict(enumerate(labels.columns)), labels.checks, [FIT], run.separator
        )
        # Wider types would make the flags several times as large as the cube.
        narrow: dict[str, Any] = {"score": np.float32, "value": real, "expected": real}
        narrow["reason"] = np.min_scalar_type(-1 - len(labels.columns))
        self._flags = {
            flag: replace(one, dtype=np.dtype(narrow.get(flag, one.dtype))) for flag, one in flags.items()
        }
        self._staged, masked = Staged({}, list(self._flags.values()), coords), None
        if contents.mask:
            cube, *others = layout.other_arrays
            spec = stored_spec(cube, f"{DATA}/{cube.name}", run.separator)
            masked = Nullable(replace(spec, chunks=tile))
            copies = [(whole_spec(one, f"{DATA}/{one.name}", run.separator), one.read) for one in others]
            self._staged |= Staged({DATA: layout.attrs}, [masked.spec], copies)
        check_names(
            (spec.path.rpartition("/")[2] for spec, _ in self._staged.whole), run.folder, "Rename it."
        )
        self.store: Store = partial(_store, run, self._flags, masked, contents)

    def finish(self, tally: Tally, metadata: dict[str, Any], beside: Staged) -> dict[str, Any]:
        arrays = {flag: spec.path for flag, spec in self._flags.items()}
        return finish_group(self._ledger, self._staged | beside, (), {**metadata, "flag_arrays": arrays})


def _store(
    run: Run,
    flags: Mapping[str, ArraySpec],
    masked: Nullable | None,
    contents: Contents,
    unit: Unit,
    verdict: Verdict,
    stored: NDArray[Any],
) -> Sequence[str]:
    """`stored` is the tile of the cube before it is decoded."""

    def write(spec: ArraySpec, values: NDArray[Any]) -> None:
        run.stage(spec.key(unit.number), spec.encode_box(values.reshape(unit.sizes)))

    reasons = reason_flags(verdict)
    with np.errstate(over="ignore", invalid="ignore"):  # a huge score becomes an infinite one
        for flag in FLAG_TYPES:
            write(flags[flag], getattr(verdict, flag))
        for flag, nothing in NO_REASON.items():
            values = np.full(len(verdict.score), nothing, flags[flag].dtype)
            values[reasons["row"]] = reasons[flag]
            write(flags[flag], values)
        if masked:
            rows, columns = blanks(verdict, contents)
            values = masked.copy(stored).ravel()
            values[rows[columns == 0]] = masked.null
            write(masked.spec, values)
    return ()
