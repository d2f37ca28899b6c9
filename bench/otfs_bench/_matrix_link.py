"""Links that are detected as a matrix: several streams, and OTFS's relatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from otfs_runtime import Link, OtfsError, Qam, to_samples
from otfs_runtime.internal import (
    MAX_STREAMS,
    AnyChannel,
    Array,
    Taps,
    Waveform,
    check_choice,
    check_count,
)

WAVEFORMS = ("otfs", "otsm", "afdm")


@dataclass(frozen=True, eq=False)
class StreamFrame:
    """One frame, with the channel as the receiver knows it.

    Attributes:
        bits: [S, N, M, bits per symbol].
        y: [A, N, M].
        taps: values [A, S, L, N·M].
        mask: [N, M], true where each stream has data.
    """

    qam: Qam
    waveform: Waveform
    bits: Array
    y: Array
    taps: Taps
    noise_var: float
    mask: Array

    @cached_property
    def matrix(self) -> Any:
        return self.waveform.matrix(self.taps, self.y.shape[-1])


# Gives a frame's LLRs, with the shape of its bits.
StreamDetector = Callable[[StreamFrame], Array]


@dataclass(frozen=True, kw_only=True)
class MatrixLink(Link):
    """Each stream has a channel of its own, and an equal share of the power at each antenna."""

    waveform: str = "otfs"
    streams: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("waveform", self.waveform, WAVEFORMS)
        check_count("streams", self.streams, 1, MAX_STREAMS)
        if self.idi_taps is not None:
            raise OtfsError("idi_taps: applies to OTFS with one stream, given by its paths")
        if self.waveform == "afdm" and self.guard != "frame-cp":
            raise OtfsError(f"guard: AFDM has one prefix for each frame, and not {self.guard}")
        self._modem.to_samples(np.zeros((self.doppler_bins, self.delay_bins)))  # may refuse N

    def simulate_streams(self, count: int, rng: np.random.Generator) -> list[StreamFrame]:
        qam, modem, streams = Qam(self.modulation), self._modem, self.streams
        drawn = self.simulate(count * streams, rng)
        shape = (self.doppler_bins, self.delay_bins)
        mask = np.ones(shape, bool) if drawn.mask is None else drawn.mask
        frames = []
        for first in range(0, count * streams, streams):
            part = slice(first, first + streams)
            sent = modem.to_samples(qam.modulate(drawn.bits[part]) * mask)
            noise = to_samples(self._noise((self.antennas, *shape), rng)) * drawn.noise_var**0.5
            received = self._taps_of(drawn.true_channel[part]).forward(sent).sum(1) + noise
            y, taps = modem.to_grid(received, self.delay_bins), self._taps_of(drawn.channel[part])
            frames.append(StreamFrame(qam, modem, drawn.bits[part], y, taps, drawn.noise_var, mask))
        return frames

    def _taps_of(self, channels: AnyChannel) -> Taps:
        values, delays, period = channels._taps(self.doppler_bins, self.delay_bins)
        lead = (self.streams, self.antennas, values.shape[-2])
        delays = np.broadcast_to(delays, values.shape[:-1]).reshape(lead).swapaxes(0, 1)
        values = values.reshape(*lead, -1).swapaxes(0, 1) / self.streams**0.5
        return self._modem.behind_prefix(Taps(values, delays, period))

    @property
    def _modem(self) -> Waveform:
        """AFDM's c1 keeps the delays apart at the largest Doppler, with a bin to spare."""
        count = self.delay_bins * self.doppler_bins
        if self._fading:
            fastest = math.ceil(self._fading.max_doppler * count)
        else:
            fastest = self.doppler_bins // 2 if self.profile == "fast" else self._spans()[1] // 2
        return Waveform(self.waveform, ((2 * fastest + 3) / (2 * count), 1 / (math.pi * count)))
