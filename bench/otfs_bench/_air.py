"""A simulated recording with the truth about its frames, to score a receiver against."""

import numpy as np

from otfs_runtime import Channel, Detector, FrameFormat, Link, ReceivedFrame, Transmitter, to_grid
from otfs_runtime.internal import Array, progress_bar, simulate_bursts, tracked

_CARRIER_OFFSET = 7000.0


class SimulatedAir:
    """Frames that follow each other closely, so that the speed is that of a full channel."""

    def __init__(
        self, frame_format: FrameFormat, link: Link, frames: int, seed: int, progress: bool
    ) -> None:
        self.frame_format, self._link, self._bursts = frame_format, link, []
        with progress_bar(frames, "frame", progress, desc="simulating") as bar:
            for burst in simulate_bursts(
                self.frame_format,
                link,
                frames,
                seed=seed,
                carrier_offset=_CARRIER_OFFSET,
                max_gap=16,
            ):
                self._bursts.append(burst)
                bar.update()
        self.samples = np.concatenate([burst.samples for burst in self._bursts])
        begins = np.cumsum([0, *(len(burst.samples) for burst in self._bursts[:-1])])
        self.starts = begins + [burst.start for burst in self._bursts]
        self.bits = np.stack([burst.bits for burst in self._bursts])
        self.has_paths = isinstance(self._bursts[0].channel, Channel)

    def chunks(self, size: int) -> list[Array]:
        return [self.samples[i : i + size] for i in range(0, len(self.samples), size)]

    def index_of(self, frame: ReceivedFrame) -> int | None:
        distances = abs(self.starts - frame.start)
        return (
            int(distances.argmin()) if distances.min() <= 4 * self.frame_format.max_delay else None
        )

    def paired(self, found: list[ReceivedFrame]) -> dict[int, ReceivedFrame]:
        return {index: frame for frame in found if (index := self.index_of(frame)) is not None}

    def errors(self, found: list[ReceivedFrame]) -> int:
        """A missed frame counts as half wrong."""
        nearest = self.paired(found)
        wrong = sum(int((frame.bits != self.bits[index]).sum()) for index, frame in nearest.items())
        return wrong + (len(self.bits) - len(nearest)) * self.frame_format.bits_per_frame // 2

    def genie_errors(self, detector: Detector, progress: bool) -> int:
        """The genie is also spared the echoes that pass the prefix, which no receiver is."""
        frame_format, mask, errors = self.frame_format, self.frame_format.data_mask, 0
        noise_var, size = 10 ** (-self._link.snr_db / 10), mask.size
        each = tracked(self._bursts, "frame", progress, desc="true channel")
        for start, burst in zip(self.starts, each, strict=True):
            places = start + frame_format.samples_per_frame - size + np.arange(size)
            turns = _CARRIER_OFFSET / frame_format.sample_rate * places
            samples, channel = self.samples[places] * np.exp(-2j * np.pi * turns), burst.channel
            if not isinstance(channel, Channel):
                samples = samples + _wrapped_echoes(frame_format, burst.bits, channel.taps)
            y = to_grid(samples, frame_format.delay_bins) - channel.apply(frame_format.pilots)
            result = detector._detect(y, channel, noise_var, mask=mask)
            errors += int((result.bits[mask].ravel() != burst.bits).sum())
        return errors


def _wrapped_echoes(frame_format: FrameFormat, bits: Array, taps: Array) -> Array:
    """What a prefix as long as the taps would change in the grid's samples."""
    sent, (count, size) = Transmitter(frame_format).transmit(bits), taps.shape
    change = np.zeros(size, complex)
    for lag in range(1, count):
        change[:lag] += taps[lag, :lag] * (sent[-lag:] - sent[-size - lag : -size])
    return change
