"""Decode one stored Zarr chunk, and the index of a shard.

Zarr's own read path costs about a millisecond a chunk, copies each one, and decodes on threads of its own.
So the usual codec chains are decoded here, in the calling thread and straight into the output. Zarr
decodes every other chain.
"""

import math
import struct
from dataclasses import dataclass
from typing import Any, Literal

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

Bytes = NDArray[np.uint8]

ABSENT = 2**64 - 1
_COMPRESSORS = ("zstd", "blosc", "gzip")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass(frozen=True)
class PlainCodec:
    """Fixed-size values, under at most one compressor."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    compressor: Any

    def decode(self, data: Bytes) -> NDArray[Any]:
        size = math.prod(self.shape) * self.dtype.itemsize
        if self._declared_size(data) == size:
            data = self.compressor.decode(data, np.empty(size, np.uint8))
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

    counts: tuple[int, ...]
    at_start: bool
    has_checksum: bool

    @property
    def span(self) -> slice:
        size = 16 * math.prod(self.counts) + 4 * self.has_checksum
        return slice(0, size) if self.at_start else slice(-size, None)

    def decode(self, data: Bytes) -> NDArray[np.uint64]:
        """The offset and length of each chunk; both are `ABSENT` for one that is not stored."""
        if self.has_checksum:
            data = np.frombuffer(numcodecs.get_codec({"id": "crc32c"}).decode(data), np.uint8)
        return data.view("<u8").reshape(*self.counts, 2)


Codec = PlainCodec | ZarrCodec


def codecs_of(array: Any) -> tuple[tuple[int, ...], Codec, ShardIndex | None]:
    """The shape of the chunks that can be read alone, their codec, and the index of their shards."""
    metadata, dtype = array.metadata, array.dtype
    is_plain = dtype.kind in "biufmM"
    if metadata.zarr_format == 2:
        shape = tuple(metadata.chunks)
        if is_plain and not metadata.filters:
            return shape, PlainCodec(shape, dtype, metadata.order, metadata.compressor), None
        return shape, ZarrCodec(metadata.update_shape(shape)), None

    document = metadata.to_dict()
    shape, chain = tuple(document["chunk_grid"]["configuration"]["chunk_shape"]), document["codecs"]
    index = _shard_index(shape, chain)
    if index is not None:
        shape, chain = tuple(chain[0]["configuration"]["chunk_shape"]), chain[0]["configuration"]["codecs"]
    first, *rest = (codec["name"] for codec in chain)
    if is_plain and first == "bytes" and len(rest) <= 1 and set(rest) <= set(_COMPRESSORS):
        stored = dtype.newbyteorder(">" if _is_big_endian(chain[0]) else "<")
        compressor = numcodecs.get_codec({"id": rest[0]}) if rest else None
        return shape, PlainCodec(shape, stored, "C", compressor), index
    grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
    single = document | {"shape": shape, "chunk_grid": grid, "codecs": chain, "attributes": {}}
    return shape, ZarrCodec(type(metadata).from_dict(single)), index


def _is_big_endian(codec: dict[str, Any]) -> bool:
    return codec.get("configuration", {}).get("endian") == "big"


def _shard_index(shape: tuple[int, ...], chain: Any) -> ShardIndex | None:
    """None also for shards under further codecs, which can only be read whole."""
    if [codec["name"] for codec in chain] != ["sharding_indexed"]:
        return None
    config = chain[0]["configuration"]
    names = [codec["name"] for codec in config["index_codecs"]]
    if names not in (["bytes"], ["bytes", "crc32c"]) or _is_big_endian(config["index_codecs"][0]):
        return None
    counts = tuple(outer // inner for outer, inner in zip(shape, config["chunk_shape"], strict=True))
    return ShardIndex(counts, config["index_location"] == "start", len(names) == 2)
