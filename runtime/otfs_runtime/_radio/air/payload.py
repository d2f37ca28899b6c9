"""Carry a file in frames, so that a receiver can check each piece and put it in its place.

A frame's bytes are a version, the header's fields, the piece, zeros and a CRC-32 of all that.
Numbers are big-endian, and a byte's top bit goes first. A fixed sequence scrambles every bit.
"""

import functools
import hashlib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, check_count, check_version

# Where a sent file's format differs from `FrameFormat()` by default. Without a pulse, echoes
# between samples cap the SNR. Without a code, one wrong bit costs a frame.
SENDING_FIELDS: dict[str, Any] = {"samples_per_symbol": 2, "code_rate": 1 / 2}
VERSION = 2  # for a sending with repair frames. Any other has version 1.
_REPAIR_STEP, _MOST_REPAIR_ROOM = 8, 0xFFFF  # RaptorQ's limits on a piece's bytes
_WIDTHS = {"file_id": 4, "index": 4, "length": 3, "total": 5}  # in bytes
_HEADER, _CRC = 1 + sum(_WIDTHS.values()), 4
_SCRAMBLER_SEED = b"otfs payload"


@dataclass(frozen=True)
class Piece:
    """What one frame carries of a file.

    Attributes:
        file_id: the first four bytes of the whole file's SHA-256.
        index: counts the file's frames from 0. Each but the last is full.
        total: the file's size in bytes.
        has_repair: the sending has repair frames, whose indices follow the file's own.
    """

    file_id: int
    index: int
    total: int
    data: bytes
    has_repair: bool = False


class Framing:
    """Turns files into the bits of frames, and the bits of a frame back into a piece.

    Attributes:
        room: the bytes of a file that a frame holds.
    """

    def __init__(self, bits_per_frame: int, has_repair: bool = False) -> None:
        self._space, self._bits = bits_per_frame // 8 - _HEADER - _CRC, bits_per_frame
        step, self._has_repair = _REPAIR_STEP if has_repair else 1, has_repair
        self.room = self._space // step * step
        if self.room < 1:
            raise OtfsError(
                f"a frame of {bits_per_frame} bits is too small to carry a file, which takes "
                f"{8 * (_HEADER + _CRC + step)}; use a larger grid or modulation, or no code"
            )
        if has_repair and self.room > _MOST_REPAIR_ROOM:
            raise OtfsError(
                f"repair: a frame holds {self.room} bytes, and the most is {_MOST_REPAIR_ROOM}; "
                "use a smaller grid"
            )

    def with_repair(self, has_repair: bool) -> "Framing":
        return Framing(self._bits, has_repair)

    def frames_for(self, total: int) -> int:
        """An empty file takes one frame too."""
        return max(-(-total // self.room), 1)

    def split(self, file: IO[bytes], identity: tuple[int, int] | None = None) -> Iterator[Array]:
        """The bits of each frame for the whole of a seekable file, and its `identify` if known."""
        file_id, total = identity or identify(file)
        file.seek(0)
        digest = hashlib.sha256()
        for index in range(self.frames_for(total)):
            data = file.read(self._length(index, total))
            digest.update(data)
            if len(data) < self._length(index, total):
                break
            yield self.pack(Piece(file_id, index, total, data, self._has_repair))
        if _id_of(digest.digest()) != file_id:
            raise OtfsError("the file changed while it was being sent")

    def pack(self, piece: Piece) -> Array:
        """uint8 [bits_per_frame]."""
        fields = vars(piece) | {"length": len(piece.data)}
        for name, width in _WIDTHS.items():
            check_count(name, fields[name], 0, 256**width - 1)
        if not self._fits(piece):
            raise OtfsError(
                f"piece: {len(piece.data)} bytes are not frame {piece.index} of {piece.total} bytes"
            )
        header = b"".join(int(fields[name]).to_bytes(size, "big") for name, size in _WIDTHS.items())
        body = bytes([1 + self._has_repair]) + header + piece.data.ljust(self._space, b"\0")
        packet = np.frombuffer(body + zlib.crc32(body).to_bytes(_CRC, "big"), np.uint8)
        return np.asarray(np.unpackbits(packet, count=self._bits) ^ _scrambler(self._bits))

    def unpack(self, bits: Array) -> Piece | None:
        """The piece in a frame's bits, in either version, or None if its CRC fails."""
        if np.shape(bits) != (self._bits,):
            raise OtfsError(f"bits: must be one frame of {self._bits}, got {list(np.shape(bits))}")
        packet = np.packbits(bits != _scrambler(self._bits))[: self._bits // 8].tobytes()
        body = packet[:-_CRC]
        if zlib.crc32(body).to_bytes(_CRC, "big") != packet[-_CRC:]:
            return None
        check_version("the payload", body[0], VERSION)
        fields, start = {}, 1
        for name, width in _WIDTHS.items():
            fields[name] = int.from_bytes(body[start : start + width], "big")
            start += width
        length = fields.pop("length")
        piece = Piece(**fields, data=body[start : start + length], has_repair=body[0] > 1)
        framing = self.with_repair(piece.has_repair)
        return piece if length <= framing.room and framing._fits(piece) else None

    def _length(self, index: int, total: int) -> int:
        return min(self.room, total - index * self.room)

    def _fits(self, piece: Piece) -> bool:
        if piece.index >= self.frames_for(piece.total):
            return self._has_repair and len(piece.data) == self.room
        return len(piece.data) == self._length(piece.index, piece.total)


def identify(file: IO[bytes]) -> tuple[int, int]:
    """The `file_id` and the `total` of a seekable file."""
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(1 << 20):
        digest.update(block)
    return _id_of(digest.digest()), file.tell()


def _id_of(digest: bytes) -> int:
    return int.from_bytes(digest[: _WIDTHS["file_id"]], "big")


@functools.lru_cache(maxsize=4)
def _scrambler(count: int) -> Array:
    sequence = hashlib.shake_128(_SCRAMBLER_SEED).digest(-(-count // 8))
    return np.unpackbits(np.frombuffer(sequence, np.uint8), count=count)
