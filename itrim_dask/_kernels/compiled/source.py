"""The loops, for Numba to compile. They take bare pointers, allocate nothing and raise nothing.

`calls.py` says what each one computes. Only `building.py` imports this, and only if the cache is empty.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .instructions import LINES, add_products, root
from .signatures import GRAM_ROWS, LANES, SIGNATURES

F = TypeVar("F", bound=Callable[..., Any])
Pointer = Any

EXPORTED: dict[str, Any] = {}
_HALF, _ODD = np.uint64(32), np.uint64(0x9E3779B97F4A7C15)
_NO_KEY = 2**63 - 1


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
    total = np.uint64(0)
    for i in range(n):
        row = np.uint64(start + i) * _ODD
        for j in range(d):
            row += _folded(x[i * d + j]) * keys[j + 1]
        if targets:
            row += _folded(y[i]) * keys[0]
        total += _folded(_folded(row) * _ODD)
    out[0] = total


@exported()
def fingerprint(numbers: Pointer, n: int, out: Pointer) -> None:
    total = np.uint64(0)
    for i in range(n):
        total += _scrambled(numbers[i], 0)
    out[0] = total


@exported()
def ranges(x: Pointer, n: int, d: int, low: Pointer, high: Pointer) -> None:
    for i in range(n):
        for j in range(d):
            value = x[i * d + j]
            low[j] = value if (value < low[j]) | (value != value) else low[j]
            high[j] = value if (value > high[j]) | (value != value) else high[j]


@exported(reorder=True)
def leverages(x: Pointer, n: int, d: int, centre: Pointer, scale: Pointer, out: Pointer) -> None:
    for i in range(n):
        total = 1.0
        for j in range(d):
            z = (x[i * d + j] - centre[j]) * scale[j]
            total += z * z
        out[i] = total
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


@exported(reorder=True)
def gram(
    x: Pointer,
    y: Pointer,
    index: Pointer,
    n: int,
    d: int,
    centre: Pointer,
    reference: Pointer,
    targets: int,
    z: Pointer,
    size: int,
    out: Pointer,
) -> None:
    for group in range((n + GRAM_ROWS - 1) // GRAM_ROWS):
        start = group * GRAM_ROWS
        count = min(GRAM_ROWS, n - start)
        for i in range(count):
            row, fitted = index[start + i], 0.0
            for j in range(d):
                value = x[row * d + j]
                z[i * size + j] = value - centre[j]
                fitted += value * reference[j]
            if targets:
                z[i * size + d] = y[row] - (fitted + reference[d]) - centre[d]
        for line in range((d + targets + LINES - 1) // LINES):
            for lane in range(line * LINES // LANES, size // LANES):
                add_products(z, count, size, line * LINES, lane * LANES, out)


@exported()
def add_levels(codes: Pointer, n: int, k: int, table: Pointer, out: Pointer) -> None:
    for i in range(n):
        total = out[i]
        for j in range(k):
            total += table[codes[i * k + j] + 1]
        out[i] = total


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
