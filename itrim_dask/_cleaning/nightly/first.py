"""The first run: fit on all that is there, and check those batches against each other."""

from collections.abc import Sequence

from ..._stores.history import Entry, Regime
from ..._warning import holding
from ...errors import ItrimWarning
from ..gate import Failure
from .batch import BAD_DATA, Handler, Known, describe
from .comparing import LEAST_BATCHES, RECENT, compare, label_columns, repeat
from .feed import Batch, Feed


def study(handler: Handler, batches: Sequence[Batch]) -> dict[str, Known]:
    """Return what is known of each batch. The history gets its first regime, unless a killed run gave it."""
    feed, history = handler.feed, handler.history
    with holding(ItrimWarning):  # each batch gives its warnings when it is handled
        found = _surveyed(feed, batches, None)
        if not history.first:
            history.regimes.append(feed.common([regime for _, regime in found.values()]))
        regime = history.regimes[-1]
        odd = [batch for batch in batches if batch.name in found and found[batch.name][1] != regime]
        alike = {name: one for name, one in found.items() if one[1] == regime}
        alike |= _surveyed(feed, odd, regime, needs_one=not alike)
    entries = [alike[batch.name][0] for batch in batches if batch.name in alike]
    labels = label_columns(entries)
    failures = {entry.name: _failures(entries, at, labels, feed) for at, entry in enumerate(entries)}
    sound = [batch for batch in batches if failures.get(batch.name) == []]
    with feed.open(sound or [batch for batch in batches if batch.name in alike]) as dataset:
        identity = [(batch.name, batch.stamp) for batch in batches]
        request = handler.judging.fit(dataset, regime, labels, identity, handler.save)
    return {batch.name: Known(request, failures.get(batch.name, [])) for batch in batches}


def _surveyed(
    feed: Feed, batches: Sequence[Batch], regime: Regime | None, *, needs_one: bool = True
) -> dict[str, tuple[Entry, Regime]]:
    """Survey the batches that can be read. If none can, raise, since an option is most likely wrong."""
    found, errors = {}, []
    for batch in batches:
        try:
            with feed.open([batch]) as dataset:
                survey = feed.survey(dataset, regime, 0)
            found[batch.name] = describe(Entry(batch.name, 0, batch.stamp, 0, {}), survey), survey.regime
        except BAD_DATA as error:
            errors.append(error)
    if needs_one and not found:
        raise errors[0]
    return found


def _failures(entries: Sequence[Entry], at: int, labels: set[str], feed: Feed) -> list[Failure]:
    if len(entries) <= LEAST_BATCHES:
        return []
    others = [*entries[max(0, at - RECENT // 2) : at], *entries[at + 1 : at + 1 + RECENT // 2]]
    found = compare(entries[at], others, labels, counts_rows=feed.counts_rows)
    return found + repeat(entries[at], entries[:at], labels)
