"""The loops, for Numba to compile. They check no bounds, so `calls.py` sizes their arrays."""

import sys
from functools import partial
from typing import Any

import numpy as np
from numba import boolean, int64, uint8, uint64

from ..block import Floats, Ints, Mask
from ..compiling import array, compiled, entry_point, inlined
from .instructions import LANES, load, splat, store, total, without_first

Bits = Any
"""Unsigned integers, alone or in an array."""

# `grams` gathers this many rows at a time, which stay in the first cache.
GRAM_ROWS = 64
_HALF, _ODD = np.uint64(32), np.uint64(0x9E3779B97F4A7C15)
_NO_KEY, _LARGEST = 2**63 - 1, sys.float_info.max
# Four vectors of sums fit the registers of every processor, and hide the latency of a multiplication.
_LINES = 4

exact = partial(entry_point, reorder=False)
given = partial(array, readonly=True)
FLOATS, MATRIX, INTS, WORDS = given(1), given(2), given(1, int64), given(1, uint64)


@compiled
def _folded(bits: Bits) -> Bits:
    return bits ^ (bits >> _HALF)


@compiled
def _scrambled(number: int) -> Bits:
    z = np.uint64(number + 1) * _ODD
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@exact(given(2, uint64), WORDS, WORDS, int64)
def checksum(x: Bits, y: Bits, keys: Bits, start: int) -> Bits:
    summed = np.uint64(0)
    for i in range(len(x)):
        row = np.uint64(start + i) * _ODD
        for j in range(x.shape[1]):
            row += _folded(x[i, j]) * keys[j + 1]
        if len(y):
            row += _folded(y[i]) * keys[0]
        summed += _folded(_folded(row) * _ODD)
    return summed


@exact(MATRIX, array(1), array(1))
def ranges(x: Floats, low: Floats, high: Floats) -> None:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            value = x[i, j]
            low[j] = value if (value < low[j]) | (value != value) else low[j]
            high[j] = value if (value > high[j]) | (value != value) else high[j]


@exact(INTS)
def fingerprint(numbers: Ints) -> Bits:
    summed = np.uint64(0)
    for i in range(len(numbers)):
        summed += _scrambled(numbers[i])
    return summed


@exact(MATRIX, FLOATS, FLOATS, array(1))
def leverages(x: Floats, centre: Floats, scale: Floats, out: Floats) -> None:
    d = x.shape[1]
    for i in range(len(x)):
        squares = 1.0
        if d < LANES:
            for j in range(d):
                squares += ((x[i, j] - centre[j]) * scale[j]) ** 2
        else:
            sums = splat(0.0)
            for lane in range((d + LANES - 1) // LANES):
                j = min(lane * LANES, d - LANES)  # the last vector overlaps the one before it
                z = without_first((load(x, i * d + j) - load(centre, j)) * load(scale, j), lane * LANES - j)
                sums = sums + z * z
            squares += total(sums)
        out[i] = squares
    for i in range(len(x)):
        out[i] = np.sqrt(out[i])


@exact(FLOATS, FLOATS, INTS, int64, FLOATS, int64, array(2), array(2, boolean))
def place(
    losses: Floats,
    leverage: Floats,
    numbers: Ints,
    seed: int,
    window: Any,
    row: int,
    out: Floats,
    sides: Mask,
) -> None:
    guess, low, high, reach, margin, ties_first = window
    n, clearances, priorities, stay, kept = len(losses), out[0], out[1], sides[0], sides[1]
    root_low, root_high, unit = np.sqrt(low), np.sqrt(min(high, _LARGEST)), guess if guess else 1.0
    for i in range(n):
        distance = np.sqrt(losses[i])
        under, over = root_low - distance, distance - root_high
        beyond = (over if over > under else under) / leverage[i]
        clearances[i] = np.inf if (beyond != beyond) | (under != under) else (beyond if beyond > 0 else 0.0)
    for i in range(n):
        share = np.int64(_scrambled(numbers[i] + seed) >> np.uint64(11)) * 2.0**-53
        priorities[i] = clearances[i] * share if clearances[i] < reach else clearances[i]
    for i in range(n):
        loss = losses[i]
        if (loss >= low) & (loss <= high):
            tie = ties_first + min(abs(numbers[i] - row), -ties_first / 2)
            priorities[i] = tie if loss == guess else -1 / (1 + min(abs(loss - guess) / unit, 1e300))
    for i in range(n):
        stay[i] = stays = priorities[i] < margin
        kept[i] = ((losses[i] < guess) | ((losses[i] == guess) & (numbers[i] <= row))) & (not stays)


@exact(INTS, given(1, uint8), given(1, uint8))
def edges(keys: Ints, stay: Bits, kept: Bits) -> tuple[int, int]:
    highest, lowest = -1, _NO_KEY
    for i in range(len(keys)):
        key = keys[i]
        highest = max(highest, key if kept[i] else -1)
        lowest = min(lowest, _NO_KEY if kept[i] | stay[i] else key)
    last, first = -1, _NO_KEY
    for i in range(len(keys)):
        last = max(last, i if (keys[i] == highest) & (kept[i] != 0) else -1)
        first = min(first, i if (keys[i] == lowest) & (kept[i] | stay[i] == 0) else _NO_KEY)
    return last, first if first < len(keys) else -1


@exact(INTS, int64, int64, array(2, int64))
def histogram(keys: Ints, shift: int, least: int, bins: Ints) -> None:
    for i in range(len(keys)):
        key = keys[i]
        own = bins[np.uint64((key >> shift) - least)]
        own[0], own[1], own[2] = min(own[0], key), max(own[1], key), own[2] + 1


@compiled
def _flipped(bits: Any) -> Any:
    """Turn a float's bits into an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & _NO_KEY)


@entry_point(MATRIX, int64, array(1, int64), array(2, boolean), array(1))
def smallest(losses: Floats, h: int, keys: Ints, kept: Mask, means: Floats) -> None:
    n = len(keys)
    for line in range(len(losses)):
        low, high = _NO_KEY, -_NO_KEY
        for i in range(n):
            loss = losses[line, i]
            keys[i] = key = _flipped(np.float64(loss).view(np.int64)) if loss == loss else _NO_KEY
            low, high = min(low, key), max(high, key)
        last = low
        while low < high:  # counting is so quick in vectors that bisection beats a partition
            middle, count = (low >> 1) + (high >> 1) + (low & high & 1), 0
            for i in range(n):
                count += keys[i] <= middle
            low, high = (middle if count == h else low, middle) if count >= h else (middle + 1, high)
        for i in range(n):
            last = max(last, keys[i] if keys[i] <= high else -_NO_KEY)
        threshold, below, summed = np.int64(_flipped(last)).view(np.float64), 0, 0.0
        for i in range(n):
            loss = losses[line, i]
            kept[line, i] = loss <= threshold
            below += loss < threshold
            summed += loss if loss < threshold else 0.0
        means[line] = (summed + (h - below) * threshold) / h


@inlined
def _centred_row(row: Floats, centre: Floats, reference: Floats, out: Floats) -> float:
    """Copy `row` less the centre to `out`, and return its product with the reference."""
    d, fitted = len(row), 0.0
    if d < LANES:
        for j in range(d):
            out[j] = row[j] - centre[j]
            fitted += row[j] * reference[j]
    else:
        sums = splat(0.0)
        for lane in range((d + LANES - 1) // LANES):
            j = min(lane * LANES, d - LANES)
            values = load(row, j)
            store(out, j, values - load(centre, j))
            sums = sums + without_first(values, lane * LANES - j) * load(reference, j)
        fitted = total(sums)
    return fitted


@inlined
def _add_products(z: Floats, w: Floats, n: int, a: int, b: int, out: Floats) -> None:
    """Add to `out` the `_LINES` by `LANES` part of `z[:n].T @ w[:n]` that begins at (a, b)."""
    first = second = third = fourth = splat(0.0)
    size = len(out)
    for i in range(n):
        left, right = z[i], load(w, i * size + b)
        first, second = first + splat(left[a]) * right, second + splat(left[a + 1]) * right
        third, fourth = third + splat(left[a + 2]) * right, fourth + splat(left[a + 3]) * right
    at = a * size + b
    store(out, at, load(out, at) + first)
    store(out, at + size, load(out, at + size) + second)
    store(out, at + 2 * size, load(out, at + 2 * size) + third)
    store(out, at + 3 * size, load(out, at + 3 * size) + fourth)


@exact(MATRIX, FLOATS, FLOATS, INTS, INTS, MATRIX, array(3), array(3))
def grams(
    x: Floats, y: Floats, weights: Floats, index: Ints, ends: Ints, origin: Floats, room: Floats, out: Floats
) -> None:
    (n, d), size, centre, reference = x.shape, out.shape[1], origin[0], origin[1]
    z, w = room[0], room[1 if len(weights) else 0]
    for subset in range(len(out)):
        start = ends[subset]
        while start < ends[subset + 1]:
            count = min(GRAM_ROWS, ends[subset + 1] - start)
            for i in range(count):
                row = np.uint64(index[start + i] - subset * n)
                fitted = _centred_row(x[row], centre, reference, z[i])
                if len(y):
                    z[i, d] = y[row] - (fitted + reference[d]) - centre[d]
            for i in range(count if len(weights) else 0):
                weight = splat(weights[index[start + i] - subset * n])
                for lane in range(size // LANES):
                    store(w, i * size + lane * LANES, load(z, i * size + lane * LANES) * weight)
            for line in range((len(centre) + _LINES - 1) // _LINES):
                for lane in range(line * _LINES // LANES, size // LANES):
                    _add_products(z, w, count, line * _LINES, lane * LANES, out[subset])
            start += count
