"""The ledger says which tasks of a job are done, so that a rerun does only the others.

Each task writes its files first, and then its result as a receipt. A task with a receipt is never run again:
its receipt is read in its place. A task without one runs afresh, and replaces whatever it had half done.
"""

from collections.abc import Callable, Sequence
from typing import Any

from .._progress import Listener
from .._series.spilling import Calls, Entry, Shelf
from .._stores.folder import Folder
from .workspace import Run

PIECES = "pieces"
"""The folder of a run that holds receipts, regrouped values and flags on their way to the output."""


class Ledger(Shelf):
    """The `Shelf` of a job that can resume. `checkpoint` is where the streaming engine keeps its passes."""

    def __init__(self, run: Run, listener: Listener | None = None, checkpoint: str | None = None) -> None:
        super().__init__(listener)
        self.own = run
        """The job's own folder in the workspace."""
        self.checkpoint = checkpoint

    @property
    def folder(self) -> Folder:
        return self.own.folder / PIECES

    def write(self, name: str, content: Any) -> None:
        self.own.write(f"{PIECES}/{name}", content if self.folder.is_local else bytes(content))

    def _calls(self, stage: str, work: Callable[..., bytes], entries: Sequence[Entry]) -> Calls:
        is_untouched = self.own.is_new and stage not in self.ran
        done, calls = set(() if is_untouched else self.folder.names()), list[Entry]()
        for index, entry in enumerate(entries):
            if (name := f"{stage}-{index}.receipt") in done:
                calls.append((self.folder.read, name))
            else:
                calls.append((_with_receipt, self, name, work, *entry))
                self.ran.add(stage)
        return calls, sum(call[0] is not _with_receipt for call in calls)


def _with_receipt(ledger: Ledger, name: str, work: Callable[..., bytes], *arguments: Any) -> bytes:
    result = work(*arguments)
    ledger.write(name, result)
    return result
