"""Just enough protobuf to look inside an ONNX file, so that a receiver needs no onnx package."""

from collections.abc import Iterator

_FIXED_BYTES = {1: 8, 5: 4}
_VARINT, _LENGTH_PREFIXED = 0, 2


def fields(message: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Yield each field's number and bytes. Raises ValueError on a malformed message."""
    position = 0
    while position < len(message):
        tag, start = _varint(message, position)
        wire_type = tag & 7
        if wire_type == _VARINT:
            _, position = _varint(message, start)
        elif wire_type == _LENGTH_PREFIXED:
            length, start = _varint(message, start)
            position = start + length
        elif wire_type in _FIXED_BYTES:
            position = start + _FIXED_BYTES[wire_type]
        else:
            raise ValueError("it is not ONNX")
        if position > len(message):
            raise ValueError("it ends early")
        yield tag >> 3, message[start:position]


def part_of(message: memoryview, wanted: int) -> memoryview:
    """The bytes of a field that occurs once. One that is left out has none."""
    return dict(fields(message)).get(wanted, message[:0])


def integer(part: memoryview) -> int:
    return _varint(part, 0)[0] if len(part) else 0


def _varint(message: memoryview, position: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(message[position : position + 10]):
        value |= (byte & 127) << 7 * index
        if byte < 128:
            return value, position + index + 1
    raise ValueError("it ends early")
