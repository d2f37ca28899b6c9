"""What the receiver returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._arrays import Array
from .._signal import Channel


@dataclass(frozen=True, eq=False)
class ReceivedFrame:
    """One frame found in the stream.

    Attributes:
        bits: uint8 [bits_per_frame], in the order that `Transmitter.transmit` took them.
        llr: float32 of the same shape, ln P(0)/P(1).
        start: the stream's sample at which the preamble begins, for a path of delay 0 in `channel`.
        carrier_offset: in Hz. It includes the paths' mean Doppler.
        channel: paths [P] that describe the channel, after the carrier offset is removed. Their
            delays count symbols. An echo between two symbols, or a spread of Dopplers, makes many.
        noise_var: per symbol, on the stream's scale. It includes the channel estimate's error.
        residual_db: what the detected symbols leave unexplained, over the noise that the known
            symbols showed. It is near or below 0 dB in a sound frame.
        damaged: the frame was cut short, its residual is above 3 dB, or its noise jumped 6 dB above
            that of the frames before it, as when samples are lost, inserted or blanked. It is also
            true if the symbols show no constellation, or if there is a `doubt`.
        doubt: why the stream does not seem to be in the receiver's format, or why its channel does
            not fit the detector, and the flags or the command that would mend it. Else None.
        symbols: complex64, the data symbols after equalisation and before any decision, in the
            order that they were sent in.
        crc_ok: whether the message's CRC holds, or None with no code. With a code, `bits` and `llr`
            are the message's, and the frame is `damaged` if and only if its CRC fails.
        shed: 0 if the frame had all the effort that it needed. To keep within its `delay_budget`,
            the receiver allows less at each level from 1 to 4.
    """

    bits: Array
    llr: Array
    start: int
    carrier_offset: float
    channel: Channel
    noise_var: float
    residual_db: float
    damaged: bool
    doubt: str | None = None
    symbols: Array | None = None
    _power: float | None = dataclasses.field(default=None, repr=False)
    crc_ok: bool | None = None
    shed: int = 0

    @property
    def snr_db(self) -> float:
        """The channel's power over `noise_var`."""
        power = (abs(self.channel.gains) ** 2).sum() if self._power is None else self._power
        return 10 * math.log10(power / self.noise_var + 1e-30)

    @classmethod
    def _deferred(cls, fields: dict[str, object]) -> "ReceivedFrame":
        """Describing taps as paths takes a while, so `_make_channel` gives it when it is read."""
        frame = object.__new__(cls)
        object.__setattr__(frame, "__dict__", fields)
        return frame

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Channel:
            fields = vars(self)
            if name != "channel" or "_make_channel" not in fields:
                raise AttributeError(f"'ReceivedFrame' object has no attribute {name!r}")
            return fields.setdefault(name, fields["_make_channel"]())

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
