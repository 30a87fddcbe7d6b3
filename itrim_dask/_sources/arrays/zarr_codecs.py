"""Decode one stored Zarr chunk, and the index of a shard.

Zarr's own read path costs about a millisecond a chunk, copies each one, and decodes on threads of its own.
So the usual codec chains are decoded here, in the calling thread and straight into the output. Zarr
decodes every other chain.
"""

import math
import struct
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from ..._kernels.block import Mask
from ..._stores.quiet import quiet
from .grid import Box

Bytes = NDArray[np.uint8]

ABSENT = 2**64 - 1
_COMPRESSORS = ("zstd", "blosc", "gzip")
_SHARDING = "sharding_indexed"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass(frozen=True)
class PlainCodec:
    """Fixed-size values, under at most one compressor."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    compressor: Any
    hides_chunks: ClassVar[Literal[False]] = False

    def resized(self, shape: tuple[int, ...]) -> "PlainCodec":
        return self if shape == self.shape else replace(self, shape=shape)

    def decode(self, data: Bytes) -> NDArray[Any]:
        size = math.prod(self.shape) * self.dtype.itemsize
        if self._declared_size(data) == size:
            data = self.compressor.decode(data, np.empty((size,), np.uint8))
        elif self.compressor is not None:
            data = self.compressor.decode(data)
        values = np.frombuffer(data, np.uint8)
        if len(values) != size:
            raise ValueError(f"it holds {len(values)} bytes instead of {size}")
        return values.view(self.dtype).reshape(self.shape, order=self.order)

    def decode_into(self, data: Bytes, out: NDArray[Any]) -> None:
        is_direct = out.flags.c_contiguous and out.dtype == self.dtype and self.order == "C"
        if is_direct and self._declared_size(data) == out.nbytes:
            self.compressor.decode(data, out.reshape(-1).view(np.uint8))
        else:
            out[...] = self.decode(data)

    def _declared_size(self, data: Bytes) -> int | None:
        """The size by the compressor's header. Neither checks that it fills the buffer it is given."""
        name = getattr(self.compressor, "codec_id", None)
        if name == "zstd":
            return _zstd_size(data[:18].tobytes())
        if name != "blosc":
            return None
        size, _, stored = struct.unpack("<III", data[4:16].tobytes())
        if stored > len(data):  # Blosc would read past the end
            raise ValueError(f"it is cut short at {len(data)} of {stored} bytes")
        return size


def _zstd_size(header: bytes) -> int | None:
    """The content size in a frame header (RFC 8878, section 3.1.1.1), which a writer may leave out."""
    if len(header) < 6 or header[:4] != _ZSTD_MAGIC:
        return None
    flags = header[4]
    single_segment = flags >> 5 & 1
    length = (single_segment, 2, 4, 8)[flags >> 6]
    at = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    return int.from_bytes(header[at : at + length], "little") + 256 * (length == 2) if length else None


@dataclass(frozen=True)
class ZarrCodec:
    """Any codec chain: Zarr reads the bytes as an array of a single chunk."""

    metadata: Any
    hides_chunks: bool = False
    """Whether the chain has a shard in it, whose index only Zarr gets to see."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata.shape)

    def resized(self, shape: tuple[int, ...]) -> "ZarrCodec":
        return self if shape == self.shape else replace(self, metadata=_one_chunk(self.metadata, shape))

    def absent_cells(self, data: Bytes, inside: Box, values: NDArray[Any]) -> Mask:
        """Which of the decoded `values` of a box are not stored: those that follow the fill value."""
        fill, dtype = self.metadata.fill_value, values.dtype
        is_fill = (values == fill) | (values != values)
        if not is_fill.any():
            return is_fill
        other = next(one for one in (np.zeros((), dtype)[()], np.ones((), dtype)[()]) if one != fill)
        again = ZarrCodec(replace(self.metadata, fill_value=other)).decode(data)[inside]
        return is_fill & (again == other)

    def decode(self, data: Bytes) -> NDArray[Any]:
        key = self.metadata.encode_chunk_key((0,) * len(self.metadata.shape))
        store = MemoryStore({key: default_buffer_prototype().buffer.from_bytes(data.tobytes())})
        array = zarr.Array(zarr.AsyncArray(self.metadata, StorePath(store)))
        return np.asarray(array[...], dtype=array.dtype)

    def decode_into(self, data: Bytes, out: NDArray[Any]) -> None:
        out[...] = self.decode(data)


@dataclass(frozen=True)
class ShardIndex:
    """Where a shard says that its chunks are."""

    chunk_shape: tuple[int, ...]
    at_start: bool
    has_checksum: bool

    def _counts(self, shard: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(outer // inner for outer, inner in zip(shard, self.chunk_shape, strict=True))

    def span(self, shard: tuple[int, ...]) -> slice:
        """Where the index lies in the bytes of a shard of this shape."""
        size = 16 * math.prod(self._counts(shard)) + 4 * self.has_checksum
        return slice(0, size) if self.at_start else slice(-size, None)

    def decode(self, data: Bytes, shard: tuple[int, ...]) -> NDArray[np.uint64]:
        """The offset and length of each chunk; both are `ABSENT` for one that is not stored."""
        if self.has_checksum:
            data = np.frombuffer(numcodecs.get_codec({"id": "crc32c"}).decode(data), np.uint8)
        return data.view("<u8").reshape(*self._counts(shard), 2)


Codec = PlainCodec | ZarrCodec


def codecs_of(array: Any, shape: tuple[int, ...]) -> tuple[Codec, ShardIndex | None]:
    """The codec of the chunks that can be read alone, and the index of their shards. `shape` is a key's."""
    metadata, dtype = array.metadata, array.dtype
    is_plain = dtype.kind in "biufmM"
    if metadata.zarr_format == 2:
        if is_plain and not metadata.filters:
            return PlainCodec(shape, dtype, metadata.order, metadata.compressor), None
        return ZarrCodec(metadata.update_shape(shape)), None

    with quiet():
        chain = metadata.to_dict()["codecs"]
    index = _shard_index(chain)
    if index is not None:
        shape, chain = index.chunk_shape, chain[0]["configuration"]["codecs"]
    first, *rest = (codec["name"] for codec in chain)
    if is_plain and first == "bytes" and len(rest) <= 1 and set(rest) <= set(_COMPRESSORS):
        stored = dtype.newbyteorder(">" if _is_big_endian(chain[0]) else "<")
        compressor = numcodecs.get_codec({"id": rest[0]}) if rest else None
        return PlainCodec(shape, stored, "C", compressor), index
    return ZarrCodec(_one_chunk(metadata, shape, codecs=chain), _SHARDING in (first, *rest)), index


def _one_chunk(metadata: Any, shape: tuple[int, ...], **changes: Any) -> Any:
    """The metadata, in format 3, of an array that is a single chunk."""
    grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
    with quiet():  # opening the array has warned of its codecs already
        document = metadata.to_dict() | {"shape": shape, "chunk_grid": grid, "attributes": {}, **changes}
        return type(metadata).from_dict(document)


def _is_big_endian(codec: dict[str, Any]) -> bool:
    return codec.get("configuration", {}).get("endian") == "big"


def _shard_index(chain: Any) -> ShardIndex | None:
    """The format of the index, or None unless the chain is just a shard that can be read in parts."""
    if [codec["name"] for codec in chain] != [_SHARDING]:
        return None
    config = chain[0]["configuration"]
    names = [codec["name"] for codec in config["index_codecs"]]
    if names not in (["bytes"], ["bytes", "crc32c"]) or _is_big_endian(config["index_codecs"][0]):
        return None
    return ShardIndex(tuple(config["chunk_shape"]), config["index_location"] == "start", len(names) == 2)
