"""The block that turns samples into bytes, bits or soft bits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import gr

from .._arrays import Array
from .._errors import OtfsError, check_choice
from .._files import StrPath
from .._radio import FrameFormat, ReceivedFrame, Receiver, check_format, load_for
from ._relay import Packet, Relay
from ._transmitter import items_per_frame

_NAME = "OTFS Receiver"


class ReceiverBlock(Relay):
    """Complex samples in, and the contents of each frame found out.

    A frame's first item has the tags `packet_len`, `start`, `snr_db`, `carrier_offset` and
    `damaged`, and `doubt`, `crc_ok` and `shed` if it has them; see `ReceivedFrame`. The message
    port `frames` sends each frame as a PDU, with the same keys.

    Args:
        frame_format: as for `Receiver`.
        items: "bytes" or "bits", as for `TransmitterBlock`, or "soft" for float LLRs. These have
            the sign that GNU Radio's decoders take, ln P(1)/P(0), which is not that of
            `ReceivedFrame.llr`.
        model, backend: as for `Detector.load`, such as a graph from `export --for-receiver`. By
            default the shipped model runs on the CPU.
        options: for `Receiver`, such as `threads`, `recording_rate` or `detector`.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        items: str = "bytes",
        *,
        model: StrPath | None = None,
        backend: str = "auto",
        **options: Any,
    ) -> None:
        check_choice("items", items, ("bytes", "bits", "soft"))
        if model or backend != "auto":
            if options.get("detector") is not None:
                raise OtfsError("detector: give either this, or a model and a backend")
            threads = options.get("threads", 1)
            options["detector"] = load_for(check_format(frame_format), model, backend, threads)
        dtypes = (np.complex64, np.float32 if items == "soft" else np.uint8)
        deframer = _Deframer(Receiver(frame_format, **options), items)
        super().__init__(_NAME, dtypes, deframer, "frames")


class _Deframer:
    def __init__(self, receiver: Receiver, items: str) -> None:
        self._receiver, self._items = receiver, items
        self._size = items_per_frame(receiver.format, items)
        self._logged: str | None = None
        self._dropped = 0

    def take(self, items: Array, more: bool) -> Iterator[Packet]:
        try:
            frames = self._receiver.feed(items, wait=not more)
        except OtfsError:
            # The whole chunk was refused. Its halves save the frames before the bad sample.
            if len(items) > 1:
                for half in np.array_split(items, 2):
                    yield from self.take(half, more)
            raise
        yield from self._packets(frames)

    def pause(self) -> Iterator[Packet]:
        return self._packets(self._receiver._pause())

    def finish(self) -> Iterator[Packet]:
        return self._packets(self._receiver.flush())

    def _packets(self, frames: list[ReceivedFrame]) -> Iterator[Packet]:
        if (doubt := self._receiver.doubt) not in (None, self._logged):
            self._logged = doubt
            gr.logger(_NAME).warn(doubt)
        if (dropped := self._receiver.dropped) > 2 * self._dropped:
            self._dropped = dropped
            gr.logger(_NAME).warn(f"{dropped} frames were dropped, to keep within the delay budget")
        for frame in frames:
            facts: dict[str, object] = {
                "packet_len": self._size,
                "start": int(frame.start),
                "snr_db": float(frame.snr_db),
                "carrier_offset": float(frame.carrier_offset),
                "damaged": bool(frame.damaged),
            }
            if frame.crc_ok is not None:
                facts["crc_ok"] = frame.crc_ok
            if frame.shed:
                facts["shed"] = frame.shed
            if frame.doubt:
                facts["doubt"] = frame.doubt
            yield Packet(self._contents(frame), facts)

    def _contents(self, frame: ReceivedFrame) -> Array:
        if self._items == "soft":
            return -frame.llr
        return frame.bits if self._items == "bits" else np.packbits(frame.bits)[: self._size]
