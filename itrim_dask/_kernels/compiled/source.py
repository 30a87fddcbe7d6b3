"""The loops, for Numba to compile. They take bare pointers, allocate nothing and raise nothing.

`calls.py` says what each one computes. Only `building.py` imports this, and only if the cache is empty.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .instructions import load, root, splat, store, total, without_first, word
from .signatures import GRAM_ROWS, LANES, SIGNATURES, TABLE_BITS

F = TypeVar("F", bound=Callable[..., Any])
Pointer = Any

EXPORTED: dict[str, Any] = {}
_HALF, _ODD = np.uint64(32), np.uint64(0x9E3779B97F4A7C15)
_NO_KEY = 2**63 - 1
# Four vectors of sums fit the registers of every processor, and hide the latency of a multiplication.
_LINES = 4


def _type(code: str) -> Any:
    scalar = numba.from_dtype(np.dtype(code.rstrip("*")))
    return numba.types.CPointer(scalar) if code.endswith("*") else scalar


def _options(reorder: bool) -> dict[str, Any]:
    """With `reorder`, sums may use vector instructions. NaN and infinity keep their meaning."""
    return {"error_model": "numpy", "_nrt": False, "fastmath": {"reassoc", "contract"} if reorder else False}


def exported(*, reorder: bool = False) -> Callable[[F], F]:
    def export(function: F) -> F:
        signature = numba.void(*map(_type, SIGNATURES[function.__name__].split()))
        EXPORTED[function.__name__] = numba.cfunc(signature, **_options(reorder))(function)
        return function

    return export


def inlined(function: F) -> F:
    return cast(F, numba.njit(inline="always")(function))


@inlined
def _folded(bits: Any) -> Any:
    return bits ^ (bits >> _HALF)


@inlined
def _scrambled(number: int, seed: int) -> Any:
    z = np.uint64(number + seed + 1) * _ODD
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@exported()
def checksum(
    x: Pointer, y: Pointer, keys: Pointer, n: int, d: int, targets: int, start: int, out: Pointer
) -> None:
    summed = np.uint64(0)
    for i in range(n):
        row = np.uint64(start + i) * _ODD
        for j in range(d):
            row += _folded(x[i * d + j]) * keys[j + 1]
        if targets:
            row += _folded(y[i]) * keys[0]
        summed += _folded(_folded(row) * _ODD)
    out[0] = summed


@exported()
def fingerprint(numbers: Pointer, n: int, out: Pointer) -> None:
    summed = np.uint64(0)
    for i in range(n):
        summed += _scrambled(numbers[i], 0)
    out[0] = summed


@exported()
def ranges(x: Pointer, n: int, d: int, low: Pointer, high: Pointer) -> None:
    for i in range(n):
        for j in range(d):
            value = x[i * d + j]
            low[j] = value if (value < low[j]) | (value != value) else low[j]
            high[j] = value if (value > high[j]) | (value != value) else high[j]


@exported()
def minus(x: Pointer, n: int, d: int, centre: Pointer, out: Pointer) -> None:
    for i in range(n):
        for j in range(d):
            out[i * d + j] = x[i * d + j] - centre[j]


@exported()
def leverages(x: Pointer, n: int, d: int, centre: Pointer, scale: Pointer, out: Pointer) -> None:
    for i in range(n):
        squares = 1.0
        if d < LANES:
            for j in range(d):
                squares += ((x[i * d + j] - centre[j]) * scale[j]) ** 2
        else:
            sums = splat(0.0)
            for lane in range((d + LANES - 1) // LANES):
                j = min(lane * LANES, d - LANES)  # the last vector overlaps the one before it
                z = without_first((load(x, i * d + j) - load(centre, j)) * load(scale, j), lane * LANES - j)
                sums = sums + z * z
            squares += total(sums)
        out[i] = squares
    for i in range(n):
        out[i] = root(out[i])


@exported()
def place(
    losses: Pointer,
    leverage: Pointer,
    numbers: Pointer,
    n: int,
    seed: int,
    window: Pointer,
    last_row: int,
    gaps: Pointer,
    priorities: Pointer,
    stay: Pointer,
    kept: Pointer,
) -> None:
    guess, low, high, reach, margin, ties_first = (
        window[0],
        window[1],
        window[2],
        window[3],
        window[4],
        window[5],
    )
    root_low, root_high, unit = (
        root(low),
        root(min(high, 1.7976931348623157e308)),
        guess if guess else 1.0,
    )
    for i in range(n):
        distance = root(losses[i])
        under, over = root_low - distance, distance - root_high
        gap = (over if over > under else under) / leverage[i]
        gaps[i] = np.inf if (gap != gap) | (under != under) else (gap if gap > 0 else 0.0)
    for i in range(n):
        share = np.int64(_scrambled(numbers[i], seed) >> np.uint64(11)) * 2.0**-53
        priorities[i] = gaps[i] * share if gaps[i] < reach else gaps[i]
    for i in range(n):
        loss = losses[i]
        if (loss >= low) & (loss <= high):
            tie = ties_first + min(abs(numbers[i] - last_row), -ties_first / 2)
            priorities[i] = tie if loss == guess else -1 / (1 + min(abs(loss - guess) / unit, 1e300))
    for i in range(n):
        stays = priorities[i] < margin
        stay[i] = stays
        kept[i] = ((losses[i] < guess) | ((losses[i] == guess) & (numbers[i] <= last_row))) & (not stays)


@exported()
def edges(keys: Pointer, stay: Pointer, kept: Pointer, n: int, out: Pointer) -> None:
    highest, lowest = -1, _NO_KEY
    for i in range(n):
        key = keys[i]
        highest = max(highest, key if kept[i] else -1)
        lowest = min(lowest, _NO_KEY if kept[i] | stay[i] else key)
    last, first = -1, _NO_KEY
    for i in range(n):
        last = max(last, i if (keys[i] == highest) & (kept[i] != 0) else -1)
        first = min(first, i if (keys[i] == lowest) & (kept[i] | stay[i] == 0) else _NO_KEY)
    out[0], out[1] = last, first if first < n else -1


@exported()
def histogram(keys: Pointer, n: int, shift: int, least: int, bins: Pointer) -> None:
    for i in range(n):
        key = keys[i]
        at = 3 * ((key >> shift) - least)
        bins[at], bins[at + 1], bins[at + 2] = min(bins[at], key), max(bins[at + 1], key), bins[at + 2] + 1


@inlined
def _flipped(bits: Any) -> Any:
    """Turns a float's bits into an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & _NO_KEY)


@exported(reorder=True)
def smallest(
    losses: Pointer, lines: int, n: int, h: int, keys: Pointer, kept: Pointer, means: Pointer
) -> None:
    for line in range(lines):
        first, low, high = line * n, _NO_KEY, -_NO_KEY
        for i in range(n):
            loss = losses[first + i]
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
            loss = losses[first + i]
            kept[first + i] = loss <= threshold
            below += loss < threshold
            summed += loss if loss < threshold else 0.0
        means[line] = (summed + (h - below) * threshold) / h


@inlined
def _centred_row(
    x: Pointer, at: int, d: int, centre: Pointer, reference: Pointer, z: Pointer, to: int
) -> float:
    """Copy the row at `at` into `z`, less the centre. Gives its product with the reference."""
    fitted = 0.0
    if d < LANES:
        for j in range(d):
            z[to + j] = x[at + j] - centre[j]
            fitted += x[at + j] * reference[j]
    else:
        sums = splat(0.0)
        for lane in range((d + LANES - 1) // LANES):
            j = min(lane * LANES, d - LANES)
            values = load(x, at + j)
            store(z, to + j, values - load(centre, j))
            sums = sums + without_first(values, lane * LANES - j) * load(reference, j)
        fitted = total(sums)
    return fitted


@inlined
def _add_products(z: Pointer, w: Pointer, n: int, size: int, a: int, b: int, out: Pointer, at: int) -> None:
    """Add to `out[at:]` the `_LINES` by `LANES` part of `z[:n].T @ w[:n]` at (a, b). Rows are `size` long."""
    first = second = third = fourth = splat(0.0)
    for i in range(n):
        left, right = i * size + a, load(w, i * size + b)
        first, second = first + splat(z[left]) * right, second + splat(z[left + 1]) * right
        third, fourth = third + splat(z[left + 2]) * right, fourth + splat(z[left + 3]) * right
    at += a * size + b
    store(out, at, load(out, at) + first)
    store(out, at + size, load(out, at + size) + second)
    store(out, at + 2 * size, load(out, at + 2 * size) + third)
    store(out, at + 3 * size, load(out, at + 3 * size) + fourth)


@exported()
def grams(
    x: Pointer,
    y: Pointer,
    n: int,
    d: int,
    index: Pointer,
    ends: Pointer,
    subsets: int,
    centre: Pointer,
    reference: Pointer,
    targets: int,
    weights: Pointer,
    weighted: int,
    z: Pointer,
    w: Pointer,
    size: int,
    out: Pointer,
) -> None:
    for subset in range(subsets):
        start = ends[subset]
        while start < ends[subset + 1]:
            count = min(GRAM_ROWS, ends[subset + 1] - start)
            for i in range(count):
                row = index[start + i] - subset * n
                fitted = _centred_row(x, row * d, d, centre, reference, z, i * size)
                if targets:
                    z[i * size + d] = y[row] - (fitted + reference[d]) - centre[d]
            for i in range(count if weighted else 0):  # else `w` is `z`
                weight = splat(weights[index[start + i] - subset * n])
                for lane in range(size // LANES):
                    store(w, i * size + lane * LANES, load(z, i * size + lane * LANES) * weight)
            for line in range((d + targets + _LINES - 1) // _LINES):
                for lane in range(line * _LINES // LANES, size // LANES):
                    _add_products(z, w, count, size, line * _LINES, lane * LANES, out, subset * size**2)
            start += count


@inlined
def _first_bytes(data: Pointer, at: int, count: int) -> Any:
    """Up to seven bytes as an integer."""
    return word(data, at) & ((np.uint64(1) << np.uint64(8 * min(count, 7))) - np.uint64(1))


@inlined
def _text_key(data: Pointer, start: int, length: int) -> Any:
    """A hash of some bytes. Fewer than eight have one of their own."""
    key = _first_bytes(data, start, length)
    for step in range(1, (length + 6) // 7):
        key = _folded(key * _ODD) + _first_bytes(data, start + 7 * step, length - 7 * step)
    return key << np.uint64(8) | np.uint64(min(length, 8))


@inlined
def _same_text(data: Pointer, offsets: Pointer, a: int, b: int) -> bool:
    length = offsets[a + 1] - offsets[a]
    same = length == offsets[b + 1] - offsets[b]
    for step in range((length + 6) // 7 if same else 0):
        left = length - 7 * step
        same &= _first_bytes(data, offsets[a] + 7 * step, left) == _first_bytes(
            data, offsets[b] + 7 * step, left
        )
    return same


@exported()
def distinct(
    offsets: Pointer,
    data: Pointer,
    n: int,
    most: int,
    table: Pointer,
    keys: Pointer,
    firsts: Pointer,
    codes: Pointer,
    out: Pointer,
) -> None:
    count = 0
    for i in range(n):
        length = offsets[i + 1] - offsets[i]
        key = _text_key(data, offsets[i], length)
        slot = np.int64(_folded(key * _ODD) * _ODD >> np.uint64(64 - TABLE_BITS))
        code = table[slot]
        while code >= 0 and not (
            keys[code] == key and (length < 8 or _same_text(data, offsets, firsts[code], i))
        ):
            slot = (slot + 1) & (2**TABLE_BITS - 1)
            code = table[slot]
        if code < 0:
            if count == most:
                return
            table[slot] = code = count
            keys[code], firsts[code] = key, i
            count += 1
        codes[i] = code
    out[0] = count


@exported()
def add_levels(codes: Pointer, n: int, k: int, table: Pointer, out: Pointer) -> None:
    for i in range(n):
        summed = out[i]
        for j in range(k):
            summed += table[codes[i * k + j] + 1]
        out[i] = summed


@exported()
def level_sums(
    codes: Pointer,
    values: Pointer,
    weights: Pointer,
    n: int,
    k: int,
    d: int,
    size: int,
    sums: Pointer,
    pairs: Pointer,
) -> None:
    for i in range(n):
        weight = weights[i]
        for a in range(k):
            level = codes[i * k + a]
            for j in range(d):
                sums[level * (d + 1) + j] += values[j * n + i]
            sums[level * (d + 1) + d] += weight
            for b in range(a):
                other = codes[i * k + b]
                pairs[level * size + other] += weight
                pairs[other * size + level] += weight
