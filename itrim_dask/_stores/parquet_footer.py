"""The logical types that Arrow reads as bare values (INTERVAL, ENUM, GEOMETRY, VARIANT, a time's zone).

Arrow has no way to write them, but it keeps their bytes. So their annotations are taken from the footer of
the source and put into that of the output. The footer is Thrift in its compact protocol; see `SchemaElement`
in parquet.thrift of apache/parquet-format. Only its list of columns is decoded.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

# The Thrift types that occur in a SchemaElement.
_BYTE, _I16, _I32, _I64, _BINARY, _STRUCT = 3, 4, 5, 6, 8, 12
# Fields of a SchemaElement.
_PHYSICAL, _NAME, _N_CHILDREN, _CONVERTED, _LOGICAL = 1, 4, 5, 6, 10
# What Arrow does write again: text, maps, lists, decimals, dates, timestamps, integers, null and float16.
_KEPT_LOGICAL = {1, 2, 3, 5, 6, 8, 10, 11, 15}
_KEPT_CONVERTED = {0, 1, 2, 3, 5, 6, *range(9, 19)}

_Struct = dict[int, bytes]
"""The number of each field -> a byte for its type, then its encoded value."""


class Annotation(NamedTuple):
    """The logical type of one node in a column's tree. The two fields of the footer are in hexadecimal."""

    node: str
    converted: str
    logical: str


def annotations(footer: pq.FileMetaData) -> Mapping[str, tuple[Annotation, ...]]:
    """For each column, the annotations that Arrow would lose."""
    sink = pa.BufferOutputStream()
    footer.write_metadata_file(sink)
    found: dict[str, tuple[Annotation, ...]] = {}
    for (column, node), element in _nodes(_schema(sink.getvalue().to_pybytes(), len(b"PAR1"))[1]):
        note = Annotation(node, *(element.get(field, b"").hex() for field in (_CONVERTED, _LOGICAL)))
        found[column] = found.get(column, ()) + ((note,) if _is_lost(element) else ())
    return found


def annotated(file: bytes, columns: Mapping[str, Sequence[Annotation]]) -> bytes:
    """A Parquet file that Arrow wrote, with these annotations."""
    start = len(file) - 8 - int.from_bytes(file[-8:-4], "little")
    first, elements, stop = _schema(file, start)
    wanted = {(name, note.node): note for name, notes in columns.items() for note in notes}
    for place, element in _nodes(elements):
        if note := wanted.get(place):
            element |= {_CONVERTED: bytes.fromhex(note.converted), _LOGICAL: bytes.fromhex(note.logical)}
    footer = file[start:first] + b"".join(map(_encoded, elements)) + file[stop:-8]
    return b"".join([memoryview(file)[:start], footer, len(footer).to_bytes(4, "little"), b"PAR1"])


def _is_lost(element: _Struct) -> bool:
    if _LOGICAL in element:
        return not _struct(element[_LOGICAL], 1)[0].keys() <= _KEPT_LOGICAL
    return _CONVERTED in element and _integer(element[_CONVERTED], 1) not in _KEPT_CONVERTED


def _nodes(elements: Sequence[_Struct]) -> Iterator[tuple[tuple[str, str], _Struct]]:
    """Each element with its column, and a label within that.

    Writers name and nest the inside of a list differently, so a label counts the leaves before the node.
    It also holds how a leaf is stored, which an annotation depends on.
    """
    column, n_leaves, pending = "", 0, 0
    for element in elements[1:]:
        name = element[_NAME][_varint(element[_NAME], 1)[1] :].decode(errors="replace")
        if not pending:
            column, n_leaves, pending = name, 0, 1
        n_children = _integer(element[_N_CHILDREN], 1) if _N_CHILDREN in element else 0
        pending += n_children - 1
        form = name if n_children else element.get(_PHYSICAL, b"").hex()
        yield (column, f"{n_leaves} {form}"), element
        n_leaves += not n_children


def _schema(data: bytes, at: int) -> tuple[int, list[_Struct], int]:
    """The elements in the footer at `at`, with where they begin and end. They follow the version."""
    count, at = _list_header(data, _varint(data, at + 1)[1] + 1)
    first, elements = at, []
    for _ in range(count):
        element, at = _struct(data, at)
        elements.append(element)
    return first, elements, at


def _struct(data: bytes, at: int) -> tuple[_Struct, int]:
    fields, number = {}, 0
    while header := data[at]:
        step, kind = divmod(header, 16)
        number, at = (number + step, at + 1) if step else (_integer(data, at + 1), _varint(data, at + 1)[1])
        stop = _end(data, at, kind)
        fields[number], at = bytes([kind]) + data[at:stop], stop
    return fields, at + 1


def _encoded(fields: _Struct) -> bytes:
    parts, previous = [], 0
    for number, field in sorted(fields.items()):
        if field:  # an element's numbers are under 16, so each step fits the header
            parts.append(bytes([16 * (number - previous) + field[0]]) + field[1:])
            previous = number
    return b"".join(parts) + b"\0"


def _end(data: bytes, at: int, kind: int) -> int:
    """Where the value at `at` ends. A boolean is a part of its field's header."""
    if kind == _STRUCT:
        return _struct(data, at)[1]
    if kind in (_I16, _I32, _I64, _BINARY):
        value, at = _varint(data, at)
        return at + value if kind == _BINARY else at
    return at + (kind == _BYTE)


def _list_header(data: bytes, at: int) -> tuple[int, int]:
    count = data[at] >> 4
    return _varint(data, at + 1) if count == 15 else (count, at + 1)


def _integer(data: bytes, at: int) -> int:
    return _varint(data, at)[0] // 2  # zigzag, and never negative here


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while data[at] >= 128:
        value, shift, at = value | (data[at] - 128) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1
