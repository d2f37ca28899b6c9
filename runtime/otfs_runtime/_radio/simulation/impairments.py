"""What real radios do to the samples that they send and record."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._arrays import Array, finite
from ..._errors import OtfsError, check_number
from ..air.format import FrameFormat

FRAMES_PER_GAIN_STEP = 4
SINC_REACH = 32  # zero crossings to each side
_KAISER_BETA = 8.0
_PHASES = 4096  # rounding a time to one of these leaves an error below −70 dB
_BLOCK = 1 << 17  # weights gathered at a time


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """The faults of two radios and of the air between. The defaults are none.

    The sender's come before the channel. The signal is then resampled, and gets its carrier offset
    and noise at the new rate. Interference, gain steps, IQ imbalance and DC offset follow in that
    order. Levels are powers in dB over the data's.

    Attributes:
        recording_rate: in Hz. None is the format's sample rate.
        clock_ppm: how much faster than that the recorder really samples.
        dc_offset: added to every sample. The signal's mean power is 1.
        iq_gain_db, iq_phase_deg: g and φ in Q' = g · (Q cos φ + I sin φ). I stays as it is.
        gain_step_db: the gain of signal and noise alike switches between 0 dB and this. It does so
            at random times, once in four frames on average.
        sender_image_db, leakage_db: the sender's mirror image and carrier.
        saturation_db: the level at which its amplifier saturates, by Rapp's model with p = 2.
        tone, neighbour: a level and a frequency in Hz. The neighbour is noise as wide as the symbol
            rate.
        impulses: a level, and how many come in a second. Each is noise for four samples.
    """

    recording_rate: float | None = None
    clock_ppm: float = 0.0
    dc_offset: complex = 0j
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    gain_step_db: float = 0.0
    sender_image_db: float | None = None
    leakage_db: float | None = None
    saturation_db: float | None = None
    tone: tuple[float, float] | None = None
    neighbour: tuple[float, float] | None = None
    impulses: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_number("clock_ppm", self.clock_ppm, -1e4, 1e4)
        offset = finite("dc_offset", self.dc_offset, allow_complex=True)
        if offset.ndim or abs(offset) > 1e3:
            raise OtfsError(f"dc_offset: must be one number of size up to 1000, got {offset}")
        check_number("iq_gain_db", self.iq_gain_db, -20, 20)
        check_number("iq_phase_deg", self.iq_phase_deg, -45, 45)
        check_number("gain_step_db", self.gain_step_db, -60, 60)
        for name in ("sender_image_db", "leakage_db", "saturation_db"):
            check_number(name, getattr(self, name) or 0, -100, 100)

    def distorted(self, sent: Array) -> Array:
        """As the sender puts those samples on the air."""
        if self.sender_image_db is not None:
            sent = sent + 10 ** (self.sender_image_db / 20) * sent.conj()
        if self.leakage_db is not None:
            sent = sent + 10 ** (self.leakage_db / 20)
        if self.saturation_db is not None:
            sent = (
                sent
                / (1 + (abs(sent) / 10 ** (self.saturation_db / 20)).astype(float) ** 4) ** 0.25
            )
        return sent

    def true_rate(self, frame_format: FrameFormat) -> float:
        """The rate at which samples are really taken, in Hz."""
        rate = frame_format.sample_rate if self.recording_rate is None else self.recording_rate
        symbol_rate = frame_format.sample_rate / frame_format.samples_per_symbol
        check_number("recording_rate", rate, symbol_rate, 64 * frame_format.sample_rate)
        return rate * (1 + 1e-6 * self.clock_ppm)


class FrontEnd:
    """Applies gain steps, IQ imbalance and DC offset to the consecutive pieces of one stream."""

    def __init__(self, faults: Impairments, frame_length: float, rng: np.random.Generator) -> None:
        self._faults, self._rng = faults, rng
        self._mean_wait = FRAMES_PER_GAIN_STEP * frame_length
        self._stepped, self._next_step = False, self._wait()

    def apply(self, samples: Array) -> Array:
        faults = self._faults
        if faults.gain_step_db:
            samples = samples * 10 ** (faults.gain_step_db / 20 * self._steps(len(samples)))
        if faults.iq_gain_db or faults.iq_phase_deg:
            gain, phase = 10 ** (faults.iq_gain_db / 20), np.radians(faults.iq_phase_deg)
            skewed = samples.imag * np.cos(phase) + samples.real * np.sin(phase)
            samples = samples.real + 1j * gain * skewed
        return samples + faults.dc_offset if faults.dc_offset else samples

    def _steps(self, count: int) -> Array:
        """Where the next `count` samples have the stepped gain."""
        stepped = np.full(count, self._stepped)
        while self._next_step < count:
            self._stepped = not self._stepped
            stepped[self._next_step :] = self._stepped
            self._next_step += self._wait()
        self._next_step -= count
        return stepped

    def _wait(self) -> int:
        return int(self._rng.geometric(1 / self._mean_wait))


def resampled(pieces: Iterable[Array], ratio: float) -> Iterator[Array]:
    """A stream at `ratio` times its rate, by a Kaiser-windowed sinc. Silence surrounds it.

    Output sample k lies at the input's time k / `ratio`. Each piece gives one piece, which covers
    the same stretch of time.
    """
    if ratio == 1:
        yield from pieces
        return
    table = _sinc_table(min(ratio, 1.0))
    reach = table.shape[1] // 2
    held, first, made = np.zeros(reach, complex), -reach, 0  # held[0] is the input's sample `first`
    ends: deque[int] = deque()

    def ready() -> Iterator[Array]:
        nonlocal held, first, made
        while ends and ends[0] + reach < first + len(held):
            end = ends.popleft()
            times = np.arange(made, math.ceil(end * ratio)) / ratio
            yield _interpolate(held, times - first, table)
            made += len(times)
            held, first = held[end - reach - first :], end - reach

    for piece in pieces:
        held = np.concatenate([held, piece])
        ends.append(first + len(held))
        yield from ready()
    held = np.pad(held, (0, reach + 1))
    yield from ready()


def _sinc_table(cutoff: float) -> Array:
    """Row p holds the weights of the samples around a time p / (rows − 1) past a sample."""
    reach = math.ceil(SINC_REACH / cutoff)
    phases = np.linspace(0, 1, math.ceil(_PHASES * cutoff) + 1)
    times = np.arange(1 - reach, reach + 1) - phases[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (times / reach) ** 2)) / np.i0(_KAISER_BETA)
    return np.asarray(cutoff * np.sinc(cutoff * times) * window)


def _interpolate(samples: Array, times: Array, table: Array) -> Array:
    width = table.shape[1]
    whole = np.floor(times).astype(int)
    rows = np.round((times - whole) * (len(table) - 1)).astype(int)
    starts = whole + 1 - width // 2
    windows, values = sliding_window_view(samples, width), np.empty(len(times), complex)
    for start in range(0, len(times), step := max(_BLOCK // width, 1)):
        part = slice(start, start + step)
        values[part] = np.einsum("ij,ij->i", windows[starts[part]], table[rows[part]])
    return values
