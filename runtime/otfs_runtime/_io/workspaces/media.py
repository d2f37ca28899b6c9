"""Frames in this package's conventions, and what lies between their symbols and y."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._signal import AnyChannel, Taps, Waveform


@dataclass(frozen=True, eq=False)
class TapMedium:
    """A modem, and taps in time. Each stream counts as a frame of its own in their first axis.

    Attributes:
        shape: of one frame's received grids, [A, N, M].
        channel: `taps` as `Detector` takes them, or None if they must be detected as a matrix.
    """

    shape: tuple[int, ...]
    taps: Taps
    channel: AnyChannel | None
    waveform: Waveform = Waveform()  # noqa: RUF009
    streams: int = 1

    def through(self, symbols: Array) -> Array:
        """Symbols [B, S·N, M] as they are received without noise."""
        antennas, slots, size = self.shape
        samples = self.waveform.to_samples(symbols.reshape(-1, slots, size))
        received = self.taps.forward(samples[:, None] if antennas > 1 else samples)
        received = received.reshape(len(symbols), self.streams, antennas, -1).sum(1)
        return self.waveform.to_grid(received, size)

    def adjoint(self, error: Array) -> Array:
        antennas, _, size = self.shape
        samples = self.waveform.to_samples(error if antennas > 1 else error[:, 0])
        back = self.taps.adjoint(np.repeat(samples, self.streams, 0))
        back = back.sum(1) if antennas > 1 else back
        return self.waveform.to_grid(back, size).reshape(len(error), -1, size)

    @functools.cached_property
    def energy(self) -> Array:
        """[B]: what arrives of a symbol's energy, over all antennas."""
        values = self.taps.values.reshape(len(self.taps.values) // self.streams, -1)
        return np.asarray((abs(values) ** 2).sum(1) / self.streams / self.taps.values.shape[-1])

    def matrix(self, frame: int) -> Any:
        values, delays, period = self.taps
        part, lead = slice(frame * self.streams, (frame + 1) * self.streams), (-1, self.shape[0])
        delays = np.broadcast_to(delays, values.shape[:-1])[part].reshape(*lead, values.shape[-2])
        values = values[part].reshape(*lead, *values.shape[-2:])
        taps = Taps(values.swapaxes(0, 1), delays.swapaxes(0, 1), period)
        return self.waveform.matrix(taps, self.shape[2])


@dataclass(frozen=True, eq=False)
class MatrixMedium:
    """Stored matrices [B or 1, R, K], or a sparse one. The symbols are one row, [B, 1, K]."""

    shape: tuple[int, ...]
    values: Any
    streams: int = 1
    channel = None

    def through(self, symbols: Array) -> Array:
        return _product(self.values, symbols).reshape(-1, *self.shape)

    def adjoint(self, error: Array) -> Array:
        turned = self.values.T if self.values.ndim == 2 else self.values.swapaxes(1, 2)
        return np.asarray(_product(turned, error.conj()).conj()[:, None])

    @functools.cached_property
    def energy(self) -> Array:
        if self.values.ndim == 2:
            return np.array([(abs(self.values.data) ** 2).sum() / self.values.shape[1]])
        return np.array([np.linalg.norm(each) ** 2 / each.shape[1] for each in self.values])

    @property
    def is_shared(self) -> bool:
        return self.values.shape[:-2] in ((), (1,))

    def matrix(self, frame: int) -> Any:
        return self.values if self.values.ndim == 2 else self.values[frame]


def _product(matrices: Any, frames: Array) -> Array:
    vectors = frames.reshape(len(frames), -1)
    if matrices.ndim == 2:
        return np.asarray((matrices @ vectors.T).T)
    return np.asarray(matrices @ vectors[..., None])[..., 0]


Medium = TapMedium | MatrixMedium


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Some frames, on the scale of unit-energy symbols.

    Attributes:
        y: [B, A, N, M], divided by `scale`.
        noise_var: [B], as stated.
        mask: [B, S·N, M] for S streams, or [B, 1, K] for a matrix; true where there is data.
        pilots: of the same shape, all that was sent but the data.
        finds_pilots: the cells without data may hold pilots that the file does not state.
        excess: [B], what an estimated channel leaves beyond `noise_var`.
        fitted: the share of the noise that such an estimate can pass off as channel.
    """

    y: Array
    medium: Medium
    noise_var: Array
    modulation: str
    scale: float
    mask: Array
    pilots: Array
    finds_pilots: bool
    excess: Array | float = 0.0
    fitted: float = 0.0

    def matched(self, error: Array) -> Array:
        """The change of each symbol that would on its own best explain `error`."""
        return np.asarray(self.medium.adjoint(error) / (self.medium.energy[:, None, None] + 1e-300))

    def floored(self, powers: Array) -> Array:
        """As in the detector, noise more than 50 dB below the signal counts as 50 dB below."""
        return np.asarray(np.maximum(powers, 1e-5 * power(self.y)) + 1e-300)


def power(grids: Array) -> Array:
    """[B]: each frame's mean power."""
    return np.asarray((grids.real**2 + grids.imag**2).reshape(len(grids), -1).mean(1))
