"""The size that a classic NetCDF file must have, since the library reads a lost end as zeros."""

import math
from typing import BinaryIO

# The bytes of a value, by the number of its type. The last five types are those of CDF-5.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_cut_short(file: BinaryIO, size: int) -> bool:
    """Whether the file ends before its header or its last value does."""
    try:
        return size < _Header(file).end_of_values()
    except EOFError:
        return True


class _Header:
    """Reads the header of CDF-1, CDF-2 or CDF-5, as the NetCDF format specification lays it out."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, version = file, file.read(4)[3]
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_values(self) -> int:
        n_records, lengths = self._number(), []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        fixed: list[tuple[int, int]] = []
        records: list[tuple[int, int]] = []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            n_bytes = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._number()  # the stated size, which overflows for a large variable
            (records if 0 in shape else fixed).append((self._number(self._offset_bytes), n_bytes))
        ends = [start + n_bytes for start, n_bytes in fixed]
        if 0 < n_records < 256**self._count_bytes - 1:  # the largest number means that they were not counted
            stride = sum(_padded(n_bytes) if len(records) > 1 else n_bytes for _, n_bytes in records)
            ends += [start + (n_records - 1) * stride + n_bytes for start, n_bytes in records]
        return max(ends, default=0)

    def _number(self, n_bytes: int | None = None) -> int:
        n_bytes = n_bytes or self._count_bytes
        if len(content := self._file.read(n_bytes)) < n_bytes:
            raise EOFError
        return int.from_bytes(content, "big")

    def _list(self) -> range:
        self._number(4)  # a tag that says what is listed
        return range(self._number())

    def _skip(self, n_bytes: int) -> None:
        self._file.read(_padded(n_bytes))

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4
