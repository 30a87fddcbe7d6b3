"""Zarr format 3 as plain files: metadata from Zarr itself, chunks as bytes that one task writes whole."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numcodecs import VLenBytes, VLenUTF8, Zstd
from numpy.typing import NDArray

from ..errors import InputError
from .folder import Folder
from .locations import MOST_NAME_BYTES
from .quiet import quiet

METADATA = "zarr.json"
# Scores hardly compress, so a higher level would only cost time.
ZSTD_LEVEL = 1
# Object stores allow 1,024 bytes, of which the folders around an array and a chunk's key take some.
MOST_KEY_BYTES = 980


@dataclass(frozen=True)
class ArraySpec:
    """An array with regular chunks. Unless it is written by boxes, each must be one run in C order."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    fill_value: Any = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    separator: str = "/"

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.chunks, strict=True))

    @property
    def n_chunks(self) -> int:
        return math.prod(self.grid)

    def _position(self, index: int) -> list[int]:
        return [int(at) for at in np.unravel_index(index, self.grid)] if self.shape else []

    def key(self, index: int) -> str:
        """The file of the chunk that comes `index`th in C order."""
        return f"{self.path}/{self.separator.join(['c', *map(str, self._position(index))])}"

    def span(self, index: int) -> tuple[int, int]:
        """Where the chunk starts and stops in the flattened array."""
        start, length = 0, 1
        for at, step, size in zip(self._position(index), self.chunks, self.shape, strict=True):
            start = start * size + at * step
            length *= min(step, size - at * step)
        return start, start + length

    def box(self, index: int) -> tuple[slice, ...]:
        """The chunk's place in the array."""
        sides = zip(self._position(index), self.chunks, self.shape, strict=True)
        return tuple(slice(at * step, min((at + 1) * step, size)) for at, step, size in sides)

    def positions(self, index: int) -> NDArray[np.int64]:
        """Where the chunk's values are in the flattened array."""
        return flat_positions(self.box(index), self.shape)

    def encode_box(self, values: NDArray[Any]) -> bytes:
        """`encode` for the values of any chunk, in the shape of its box."""
        if values.shape != self.chunks:
            padded = np.full(self.chunks, self.fill_value or 0, self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        return self.encode(values)

    def encode(self, values: NDArray[Any]) -> bytes:
        """The stored form of a chunk. The last one of an axis is padded, as Zarr requires."""
        flat = np.asarray(values).reshape(-1)
        padding = math.prod(self.chunks) - len(flat)
        if self.dtype.kind in "OT":
            codec, empty = (VLenBytes(), b"") if self.dtype.kind == "O" else (VLenUTF8(), "")
            raw = codec.encode(np.concatenate([flat.astype(object), np.full(padding, empty, dtype=object)]))
        elif not padding:
            raw = np.ascontiguousarray(flat, self.dtype.newbyteorder("<")).view(np.uint8)
        else:
            stored = np.zeros(len(flat) + padding, dtype=self.dtype.newbyteorder("<"))
            if self.fill_value is not None:
                stored[len(flat) :] = self.fill_value  # shows if the array is ever made longer
            stored[: len(flat)] = flat
            raw = stored.view(np.uint8)
        return bytes(Zstd(level=ZSTD_LEVEL, checksum=True).encode(raw))

    def decode(self, content: bytes, index: int) -> NDArray[Any]:
        """The flattened values of a chunk of numbers."""
        values = np.frombuffer(Zstd().decode(content), self.dtype.newbyteorder("<")).reshape(self.chunks)
        return values[tuple(slice(side.stop - side.start) for side in self.box(index))].ravel()


def flat_positions(box: Sequence[slice], shape: Sequence[int]) -> NDArray[np.int64]:
    """Of a box's cells, in an array of that shape that is flattened in C order."""
    positions = np.zeros(1, np.int64)
    for side, size in zip(box, shape, strict=True):
        positions = (positions[:, None] * size + np.arange(side.start, side.stop)).ravel()
    return positions


def check_names(names: Iterable[str], folder: Folder, remedy: str) -> None:
    """Fail now, and not after the fit, if arrays of these names cannot be stored in this folder."""
    for name in names:
        if "\0" in name or "\\" in name or not name.strip(".") or name == METADATA:
            raise InputError(f"{name!r} is a name that a Zarr array cannot have. {remedy}")
        if len(name.encode()) > (MOST_NAME_BYTES if folder.is_local else MOST_KEY_BYTES - len(folder.path)):
            raise InputError(
                f"The name {name[:60] + '...'!r} is too long: a Zarr array cannot have it. {remedy}"
            )


def contiguous_chunks(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The largest chunk shape of at most `most` values whose chunks are runs in C order."""
    chunks: list[int] = []
    for size in reversed(shape):
        chunks.insert(0, max(1, min(size, most)))
        most = most // max(size, 1)
    return tuple(chunks)


def metadata_files(groups: Mapping[str, Mapping[str, Any]], arrays: Sequence[ArraySpec]) -> dict[str, bytes]:
    """Every `zarr.json` of a hierarchy. `groups` gives attributes by path; each group is consolidated."""
    import zarr
    from zarr.codecs import ZstdCodec
    from zarr.dtype import VariableLengthBytes
    from zarr.storage import MemoryStore

    files: dict[str, Any] = {}
    store = MemoryStore(files)
    # Consolidated metadata and fixed-width text are not in the specification, but xarray expects both.
    with quiet():
        for path, attrs in sorted(groups.items()):
            zarr.create_group(store, path=path, attributes=dict(attrs), zarr_format=3)
        for array in arrays:
            zarr.create_array(
                store,
                name=array.path,
                shape=array.shape,
                chunks=array.chunks,
                dtype=VariableLengthBytes() if array.dtype.kind == "O" else _native(array.dtype),
                fill_value=array.fill_value,
                compressors=ZstdCodec(level=ZSTD_LEVEL, checksum=True),
                chunk_key_encoding={"name": "default", "separator": "." if array.separator == "." else "/"},
                dimension_names=array.dims,
                attributes=dict(array.attrs),
                zarr_format=3,
            )
        for path in sorted(groups, reverse=True):
            zarr.consolidate_metadata(store, path=path)
    return {name: content.to_bytes() for name, content in files.items()}


def spec_from_metadata(path: str, node: Mapping[str, Any]) -> ArraySpec:
    """The inverse of `metadata_files`, for one array."""
    import zarr
    from zarr.storage import MemoryStore, StorePath

    with quiet():
        array = zarr.Array.from_dict(StorePath(MemoryStore()), dict(node))
    chunks = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
    dims, separator = (
        tuple(node.get("dimension_names") or ()),
        node["chunk_key_encoding"]["configuration"]["separator"],
    )
    return ArraySpec(
        path, dims, array.shape, chunks, array.dtype, array.fill_value, dict(array.attrs), separator
    )


def _native(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.kind == "T" else dtype.newbyteorder("<")
