"""Thrift's compact protocol, in which a Parquet file has its footer. What is read is written back as it was."""

from collections.abc import Iterator
from typing import Any

Struct = dict[int, list[Any]]  # the type and the value of each field, by its number

_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, STRUCT = *range(1, 10), 12


def decoded(content: memoryview) -> Struct:
    """The value of a list is the type of its items, and the items."""
    return _read(iter(content), STRUCT)


def encoded(struct: Struct) -> bytes:
    _write(content := bytearray(), STRUCT, struct)
    return bytes(content)


def _read_count(source: Iterator[int]) -> int:
    """Seven bits a byte, the lowest first."""
    value = shift = 0
    while (byte := next(source)) & 128:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift


def _read(source: Iterator[int], kind: int) -> Any:
    if _I16 <= kind <= _I64:  # the lowest bit is the sign
        value = _read_count(source)
        return (value >> 1) ^ -(value & 1)
    if kind == STRUCT:
        fields, number = {}, 0
        while head := next(source):
            step, own = divmod(head, 16)
            number = number + step if step else _read(source, _I16)
            fields[number] = [own, None if own in (_TRUE, _FALSE) else _read(source, own)]
        return fields
    if kind == _LIST:
        count, own = divmod(next(source), 16)
        return own, [_read(source, own) for _ in range(_read_count(source) if count == 15 else count)]
    assert kind <= _BINARY, "a Parquet footer has no sets or maps"
    size = _read_count(source) if kind == _BINARY else 8 if kind == _DOUBLE else 1
    return bytes([next(source) for _ in range(size)])


def _write_count(out: bytearray, value: int) -> None:
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)


def _write(out: bytearray, kind: int, value: Any) -> None:
    if _I16 <= kind <= _I64:
        _write_count(out, (value << 1) ^ (value >> 63))
    elif kind == STRUCT:
        last = 0
        for number, (own, content) in value.items():
            is_near = 0 < number - last < 16
            out.append((number - last) << 4 | own if is_near else own)
            if not is_near:
                _write(out, _I16, number)
            if own not in (_TRUE, _FALSE):
                _write(out, own, content)
            last = number
        out.append(0)
    elif kind == _LIST:
        own, items = value
        out.append(min(len(items), 15) << 4 | own)
        if len(items) >= 15:
            _write_count(out, len(items))
        for item in items:
            _write(out, own, item)
    else:
        if kind == _BINARY:
            _write_count(out, len(value))
        out += value
