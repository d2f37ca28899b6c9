"""The block that turns bytes or bits into samples."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._arrays import Array
from .._errors import OtfsError, check_choice, check_number
from .._radio import FrameFormat, Transmitter, peak_of
from ._relay import Packet, Relay

# Filters and resamplers drop a few samples at each end of a stream. These must not be a frame's.
_SILENT_SYMBOLS = 256
_FRAMES_AT_ONCE = 16


class TransmitterBlock(Relay):
    """Bytes or bits in, and the complex samples of back-to-back frames out.

    When the input ends, the last frame is filled with zeros. A short silence comes before the first
    frame and after the last.

    Args:
        frame_format: as for `Transmitter`.
        items: "bytes", with the most significant bit first, or "bits", one in each byte.
        amplitude: the RMS of the data's samples. None puts the format's peak at 1, where radios
            clip. That is 0.2 for the default format.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        items: str = "bytes",
        amplitude: float | None = None,
    ) -> None:
        check_choice("items", items, ("bytes", "bits"))
        transmitter = Transmitter(frame_format)
        if amplitude is None:
            amplitude = 1 / peak_of(transmitter.format)
        check_number("amplitude", amplitude, 1e-9, 1e9)
        framer = _Framer(transmitter, items, amplitude)
        super().__init__("OTFS Transmitter", (np.uint8, np.complex64), framer)


def items_per_frame(frame_format: FrameFormat, items: str) -> int:
    if items == "bytes" and frame_format.bits_per_frame < 8:
        raise OtfsError(
            f"items: a frame of {frame_format.bits_per_frame} bits holds no byte; use 'bits'"
        )
    return frame_format.bits_per_frame // (8 if items == "bytes" else 1)


class _Framer:
    def __init__(self, transmitter: Transmitter, items: str, amplitude: float) -> None:
        self._transmitter, self._packed, self._amplitude = transmitter, items == "bytes", amplitude
        self._size = items_per_frame(transmitter.format, items)
        self._waiting: Array = np.empty(0, np.uint8)
        self._tail: Array | None = None
        self._silence = _SILENT_SYMBOLS * transmitter.format.samples_per_symbol

    def take(self, items: Array, more: bool = False) -> Iterator[Packet]:
        bad = np.empty(0, int) if self._packed else np.flatnonzero(items > 1)
        self._waiting = np.concatenate([self._waiting, items[: bad[0]] if bad.size else items])
        while count := min(len(self._waiting) // self._size, _FRAMES_AT_ONCE):
            rows, self._waiting = np.split(self._waiting, [count * self._size])
            yield self._send(rows.reshape(count, self._size))
        if bad.size:
            raise OtfsError(f"items: bits must be 0 or 1, got {items[bad[0]]}; are they 'bytes'?")

    def pause(self) -> Iterable[Packet]:
        return ()

    def finish(self) -> Iterator[Packet]:
        yield from self.take(np.zeros(-len(self._waiting) % self._size, np.uint8))
        tail, self._tail = self._tail, None
        if tail is not None:
            yield Packet(np.pad(tail, (0, self._silence)))

    def _send(self, rows: Array) -> Packet:
        """The pulses of neighbouring frames overlap, so the end is kept for the next call."""
        frame_format = self._transmitter.format
        bits = (
            np.unpackbits(rows, axis=1, count=frame_format.bits_per_frame) if self._packed else rows
        )
        samples = self._transmitter.transmit(bits, tails=True) * np.float32(self._amplitude)
        earlier = self._tail
        ready, self._tail = np.split(samples, [len(rows) * frame_format.samples_per_frame])
        if earlier is None:
            return Packet(np.pad(ready, (self._silence, 0)))
        samples[: len(earlier)] += earlier
        return Packet(ready)
