"""What lies between a file's symbols [B, S·N, M] and its received grids [B, A, N, M]."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._signal import AnyChannel, Taps, Waveform
from .matrices import StoredMatrix


@dataclass(frozen=True, eq=False)
class TapMedium:
    """A modem, and taps in time. Each stream counts as a frame of its own in their first axis.

    Attributes:
        shape: of one frame's received grids, [A, N, M].
        channel: `taps` as `Detector` takes them, or None if they must be detected as a matrix.
        rest: the lags that `channel` leaves out.
    """

    shape: tuple[int, ...]
    taps: Taps
    channel: AnyChannel | None
    rest: Taps | None = None
    waveform: Waveform = Waveform()  # noqa: RUF009
    streams: int = 1

    def through(self, symbols: Array, taps: Taps | None = None) -> Array:
        """As received without noise, through the whole channel or through `taps`."""
        antennas, slots, size = self.shape
        samples = self.waveform.to_samples(symbols.reshape(-1, slots, size))
        samples = samples[:, None] if antennas > 1 else samples
        parts = [self.taps, self.rest] if taps is None else [taps]
        received = np.asarray(sum(each.forward(samples) for each in parts if each is not None))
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
        return np.asarray((values.real**2 + values.imag**2).sum(1) / self.streams / self._samples)

    def spectrum(self) -> Array:
        """[B, K]: the power gains over time and frequency, in place of HᴴH's eigenvalues."""
        values, delays, _ = self.taps
        step = values.shape[-1] // 16 + 1
        phases = np.exp(-2j * np.pi * np.arange(31)[:, None] / 31 * delays[..., None, :])
        response = phases @ values[..., step // 2 :: step]
        response = response.reshape(len(self.energy), self.streams, self.shape[0], -1)
        if self.streams == 1:
            return np.asarray((abs(response[:, 0]) ** 2).sum(1))
        gram = np.einsum("bsak,btak->bkst", response, response.conj())
        return np.asarray(np.linalg.eigvalsh(gram).reshape(len(gram), -1).clip(0))

    def matrix(self, frame: int) -> Any:
        part, lead = (
            slice(frame * self.streams, (frame + 1) * self.streams),
            (self.streams, self.shape[0]),
        )
        found = None
        for values, delays, period in filter(None, (self.taps, self.rest)):
            delays = np.broadcast_to(delays, values.shape[:-1])[part].reshape(*lead, -1)
            values = values[part].reshape(*lead, -1, self._samples)
            taps = Taps(values.swapaxes(0, 1), delays.swapaxes(0, 1), period)
            matrix = self.waveform.matrix(taps, self.shape[2])
            found = matrix if found is None else found + matrix
        return found

    @property
    def taps_per_sample(self) -> float:
        return float(self.taps.values.shape[-2] * self.streams)

    @property
    def detection_cost(self) -> float:
        """Beside that of plain taps. Building a matrix takes longer than detecting with it."""
        if self.channel is None:
            return self._samples / 16 if self.waveform.is_afdm else 2 + self.shape[1] ** 2 / 16
        return 3 if self.rest else 1

    @property
    def _samples(self) -> int:
        return self.shape[1] * self.shape[2]


@dataclass(frozen=True, eq=False)
class MatrixMedium:
    """A stored matrix for those `frames`. The symbols are one row, [B, 1, K]."""

    shape: tuple[int, ...]
    stored: StoredMatrix
    frames: range
    streams: int = 1
    channel = rest = None
    detection_cost = 2

    def through(self, symbols: Array) -> Array:
        rows = [self.matrix(index) @ each.ravel() for index, each in enumerate(symbols)]
        return np.reshape(rows, (-1, *self.shape))

    def adjoint(self, error: Array) -> Array:
        rows = [self.matrix(index).T @ each.ravel().conj() for index, each in enumerate(error)]
        return np.conj(rows)[:, None]

    @functools.cached_property
    def energy(self) -> Array:
        return np.asarray(self.stored.energies[np.mod(self.frames, self.stored.frames)].mean(1))

    def spectrum(self) -> Array:
        return np.stack([self.stored.spectrum(each) for each in self.frames])

    def matrix(self, frame: int) -> Any:
        return self.stored.of(self.frames[frame])

    @property
    def taps_per_sample(self) -> float:
        """A product of matrices is far quicker than one with taps."""
        return float(self.matrix(0).size / self.stored.shape[0] / 16)


Medium = TapMedium | MatrixMedium
