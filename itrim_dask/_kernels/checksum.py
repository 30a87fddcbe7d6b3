"""A checksum of numbered rows. Over a source, its sum modulo `WORD` does not depend on chunking."""

import numpy as np

from .block import WORD, Block, Floats
from .coded import Coded, Features, side_by_side
from .compiled import loops
from .rows import scramble
from .scratch import scratch

# Work that was begun with an earlier version is finished with it, or its checksums could not be compared.
CHECKSUM_VERSION = 2
_HALF = np.uint64(32)
_ODD = np.uint64(0x9E3779B97F4A7C15)


def block_checksum(block: Block, start: int, version: int = CHECKSUM_VERSION) -> int:
    return sum(tile_checksum(*tile, version) for tile in block.stored_tiles(start)) % WORD


def tile_checksum(start: int, x: Features, y: Floats | None, version: int = CHECKSUM_VERSION) -> int:
    """Sum a hash of each row's cells and number, so that a changed or a moved cell shows."""
    if version == 1:
        return sum(_version_1(*tile) for tile in Block(x, y).tiles(start)) % WORD
    if isinstance(x, Coded):
        x = side_by_side([x.numbers, x.codes])
    keys = scramble(np.arange(x.shape[1] + 1)) | np.uint64(1)
    if compiled := loops():
        return compiled.checksum(start, x, y, keys)
    hashes = np.arange(start, start + len(x), dtype=np.uint64)
    hashes *= _ODD
    hashes += np.einsum("ij,j->i", _folded(x), keys[1:], out=scratch("hashes", hashes.shape, np.uint64))
    if y is not None:
        hashes += np.multiply(folded := _folded(y), keys[0], out=folded)
    # Were the hash linear in the row number, rows could trade places and keep the sum.
    return int(_folded(np.multiply(_folded(hashes), _ODD, out=hashes)).sum())


def _folded(values: np.ndarray) -> np.ndarray:
    """Mix the high half of the bits into the low, lest a product lose it. The next call overwrites them."""
    bits = values.view(np.uint64)
    folded = np.right_shift(bits, _HALF, out=scratch("folded", values.shape, np.uint64))
    folded ^= bits
    return folded


def _version_1(start: int, x: Floats, y: Floats | None) -> int:
    """Return the first version of the checksum, which sees a reordering only in column 0 and the target."""
    bits = x.view(np.uint64)
    marker = bits[:, 0].copy() if y is None else bits[:, 0] + y.view(np.uint64)
    marker ^= marker >> _HALF
    marker *= np.arange(2 * start + 1, 2 * (start + len(x)), 2, dtype=np.uint64)
    return (int(bits.sum()) + int(marker.sum()) + int(np.count_nonzero(np.signbit(x)))) % WORD
