"""The header of a stereo WAV file, whose left channel is I and whose right is Q.

SciPy reads 24-bit files only whole, the standard library reads no floats, and libsndfile reads
neither BW64 nor past a size field that has wrapped around.
"""

import dataclasses
import re
import struct
from typing import IO, NamedTuple

from ..._errors import OtfsError
from .sample_types import SampleType

WAV_MAGIC = (b"RIFF", b"RF64", b"BW64", b"RIFX")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN = 0xFFFFFFFF
_TYPES = {
    (_PCM, 1): SampleType("u", 1, zero=128),
    **{(_PCM, width): SampleType("i", width) for width in (2, 3, 4)},
    **{(_FLOAT, width): SampleType("f", width) for width in (4, 8)},
}


class WavHeader(NamedTuple):
    type: SampleType
    sample_rate: int
    size: int  # the header's own bytes
    length: int | None  # the samples' bytes, unless the writer never came back to fill that in


def read_wav_header(file: IO[bytes], label: str) -> WavHeader:
    """Read up to the first sample. It never seeks, so `file` may be a pipe."""
    size = 0

    def take(count: int) -> bytes:
        nonlocal size
        size += count
        if len(data := file.read(count)) < count:
            raise OtfsError(f"cannot read {label} as WAV: it ends before its samples")
        return data

    start = take(12)
    if start[:4] not in WAV_MAGIC or start[8:] != b"WAVE":
        raise OtfsError(
            f"cannot read {label} as WAV: it has no RIFF header; give --raw if it is bare"
        )
    form, long_length, order = b"", 0, ">" if start[:4] == b"RIFX" else "<"
    while True:
        name, length = struct.unpack(f"{order}4sI", take(8))
        if name == b"data":
            stated = long_length if length == _UNKNOWN else length
            return WavHeader(*_parse_form(form, order, label), size, stated or None)
        body = take(min(length, 64))
        for left in range(length + length % 2 - len(body), 0, -1 << 16):
            take(min(left, 1 << 16))
        if name == b"fmt ":
            form = body
        elif name == b"ds64":
            long_length = int.from_bytes(body[8:16], "little")


def sample_bytes(file: IO[bytes], header: WavHeader, size: int) -> int:
    """In a file of `size` bytes. The samples go on past the stated length unless tags follow there.

    A recorder that was killed leaves an old length, and SDR++ lets it wrap at 4 GiB.
    """
    present = size - header.size
    for length in range(header.length or present, present, 1 << 32):
        file.seek(header.size + length)
        start = file.read(8)
        stated = int.from_bytes(start[4:], "big" if header.type.order == ">" else "little")
        is_chunk = re.match(rb"[\w ]{4}", start) and stated <= present - length
        if is_chunk or start.startswith((b"ID3", b"TAG")):
            return length
    return present


def _parse_form(form: bytes, order: str, label: str) -> tuple[SampleType, int]:
    if len(form) < 16:
        raise OtfsError(f"cannot read {label} as WAV: it does not state its sample type")
    code, channels, rate, _, block, bits = struct.unpack(f"{order}HHIIHH", form[:16])
    if code == _EXTENSIBLE:
        code = int.from_bytes(form[24:28], "big" if order == ">" else "little")
        code = code & 0xFFFF or code >> 16  # writers of RIFX differ on the field's width
    if channels != 2:
        raise OtfsError(f"{label}: must have 2 channels, for I and Q, and it has {channels}")
    if (code, block / 2) not in _TYPES:
        raise OtfsError(
            f"{label}: must hold PCM of 8 to 32 bits or floats, not {bits} bits of WAV type {code}"
        )
    return dataclasses.replace(_TYPES[code, block // 2], order=order), rate


def wav_type(kind: SampleType) -> SampleType:
    """How WAV stores samples of that type."""
    if kind.name == "ci8":
        raise OtfsError("raw: 8-bit WAV is unsigned; give cu8, not ci8")
    return _TYPES[_FLOAT if kind.kind == "f" else _PCM, kind.width]


def wav_header(kind: SampleType, sample_rate: float, length: int | None = None) -> bytes:
    """The header for `length` bytes of samples. It is as long if that is not yet known."""
    rate = round(sample_rate)
    if abs(rate - sample_rate) > 1e-6 * sample_rate or rate * kind.size > _UNKNOWN:
        raise OtfsError(f"WAV cannot state a sample rate of {sample_rate:.10g} Hz; write SigMF")
    if length is not None and length >= _UNKNOWN - 64:
        raise OtfsError("a WAV file holds at most 4 GiB; write SigMF")
    code = _FLOAT if kind.kind == "f" else _PCM
    form = struct.pack("<HHIIHH", code, 2, rate, rate * kind.size, kind.size, 8 * kind.width)
    chunks = b"fmt " + struct.pack("<I", 16) + form
    if code == _FLOAT:
        count = _UNKNOWN if length is None else length // kind.size
        chunks = b"fmt " + struct.pack("<I16sH4sII", 18, form, 0, b"fact", 4, count)
    sizes = (_UNKNOWN,) * 2 if length is None else (length + len(chunks) + 12, length)
    return struct.pack(
        f"<4sI4s{len(chunks)}s4sI", b"RIFF", sizes[0], b"WAVE", chunks, b"data", sizes[1]
    )
