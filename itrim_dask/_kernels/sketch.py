"""A mergeable quantile sketch: exact counts over ranges of 64-bit keys.

A bin holds the keys that agree in all but their last `shift` bits, and `shift` is the least that
leaves at most `BINS` bins. So the sketch of a set of keys is the same however they were split and
merged, and the bin that holds the k-th key is a certain bracket for it. The bits of non-negative floats
sort as the floats do, which makes losses keys.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .block import Floats, Ints
from .compiled import loops
from .records import stored_as

# A bin then holds about 0.1% of the rows, and a sketch weighs under 100 kB.
BINS = 4096


@stored_as("Sketch", "first last count shift")
@dataclass(frozen=True)
class Sketch:
    first: Ints
    """The smallest key in each bin."""
    last: Ints
    count: Ints
    shift: int

    def find(self, k: int) -> tuple[int, int]:
        """The bin that holds the `k`-th key (from 1), and the number of keys in earlier bins."""
        through = np.cumsum(self.count)
        index = int(np.searchsorted(through, k))
        return index, int(through[index] - self.count[index])

    def as_losses(self) -> tuple[Floats, Floats]:
        """The middle of each bin of a sketch of losses, and its count."""
        return self.first.view(np.float64) / 2 + self.last.view(np.float64) / 2, self.count.astype(np.float64)


def sketch_of(keys: Ints) -> Sketch:
    """Sketch non-negative keys."""
    if len(keys) > 8 * BINS:
        # Some of the keys need no larger a shift than all do. If that leaves few bins, count without sorting.
        shift = sketch_of(keys[:: len(keys) // (2 * BINS)]).shift
        least = int(keys.min()) >> shift
        if (size := (int(keys.max()) >> shift) - least + 1) <= len(keys):
            first, last, count = _histogram(keys, shift, least, size)
            used = count > 0
            return merge_sketches([Sketch(first[used], last[used], count[used], shift)])
    keys = np.sort(keys)
    starts, shift = _bin_starts(keys, 0)
    stops = np.append(starts[1:], len(keys))[: len(starts)]
    return Sketch(keys[starts], keys[stops - 1], stops - starts, shift)


def _histogram(keys: Ints, shift: int, least: int, size: int) -> Ints:
    """The first key, the last key and the count of each of `size` bins from `least` on."""
    if compiled := loops():
        return compiled.histogram(keys, shift, least, size)
    bins = (keys >> shift) - least
    found = np.array([np.full(size, np.iinfo(np.int64).max), np.zeros(size, np.int64), np.bincount(bins)])
    np.minimum.at(found[0], bins, keys)
    np.maximum.at(found[1], bins, keys)
    return found


def merge_sketches(sketches: Sequence[Sketch]) -> Sketch:
    first = np.concatenate([sketch.first for sketch in sketches])
    if not len(first):
        return sketches[0]
    order = np.argsort(first, kind="stable")
    first = first[order]
    last = np.concatenate([sketch.last for sketch in sketches])[order]
    count = np.concatenate([sketch.count for sketch in sketches])[order]
    starts, shift = _bin_starts(first, max(sketch.shift for sketch in sketches))
    return Sketch(first[starts], np.maximum.reduceat(last, starts), np.add.reduceat(count, starts), shift)


def _bin_starts(keys: Ints, least_shift: int) -> tuple[Ints, int]:
    if not len(keys):
        return keys, least_shift
    # Two neighbours fall in different bins when they differ in a bit above the shift.
    differences = keys[1:] ^ keys[:-1]
    shift = least_shift
    if len(differences) >= BINS:
        shift = max(shift, int(np.partition(differences, -BINS)[-BINS]).bit_length())
    return np.append(0, np.flatnonzero(differences >= 1 << shift) + 1), shift


def loss_of(key: int) -> float:
    return float(np.int64(key).view(np.float64))
