"""All that a receiver is told about a stream, and the filter that brings it to the symbol rate."""

import functools
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .air.format import FrameFormat
from .air.pulse import pulse_reach, root_raised_cosine

_PHASES = 1024  # instants per symbol at which the filter is tabulated
_PLAIN_REACH = 24  # symbols to each side, of the filter for symbols that were not shaped
_PLAIN_BAND = 0.62  # of the symbol rate. It lets all of such a signal through, and little noise.


@dataclass(frozen=True)
class Setup:
    """`carrier_offset` is in Hz. `recording_rate` is None if it is the format's sample rate."""

    frame_format: FrameFormat
    swap_iq: bool = False
    carrier_offset: float = 0.0
    recording_rate: float | None = None

    @property
    def rate(self) -> float:
        """Of the stream's samples."""
        return self.recording_rate or self.frame_format.sample_rate

    @property
    def symbol_rate(self) -> float:
        return self.frame_format.sample_rate / self.frame_format.samples_per_symbol

    @property
    def step(self) -> float:
        """The stream's samples per symbol."""
        return self.frame_format.samples_per_symbol * (self.rate / self.frame_format.sample_rate)

    @property
    def frame_length(self) -> int:
        """In the stream's samples."""
        return round(
            self.frame_format.samples_per_frame * self.rate / self.frame_format.sample_rate
        )

    @property
    def is_plain(self) -> bool:
        return self.frame_format._is_plain and self.step == 1

    @property
    def receive_filter(self) -> Array | None:
        """As the kernel's Polyphase, or None if the samples are the symbols."""
        if self.frame_format.samples_per_symbol > 1:
            return _polyphase(self.step, self.frame_format.rolloff)
        return None if self.step == 1 else _polyphase(self.step, None)


def swapped(samples: Array) -> Array:
    """With I and Q exchanged."""
    return np.asarray(1j * samples.conj())


@functools.lru_cache(maxsize=32)
def _polyphase(step: float, rolloff: float | None) -> Array:
    reach = _PLAIN_REACH if rolloff is None else pulse_reach(rolloff)
    half = 8 * int(np.ceil(reach * step / 8))
    delays = np.linspace(0, 1, int(np.ceil(_PHASES / step)) + 1)[:, None]
    times = (np.arange(1 - half, half + 1) - delays) / step
    if rolloff is not None:
        return (root_raised_cosine(times, rolloff) / step).astype(np.float32)
    band = min(2 * _PLAIN_BAND, step)
    window = np.cos(np.pi / 2 * (times / reach).clip(-1, 1)) ** 2
    return np.asarray(np.sinc(band * times) * window * band / step, np.float32)
