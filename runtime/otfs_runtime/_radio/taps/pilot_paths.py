"""Find a grid's stronger paths where the guards keep its pilots' echoes clear of the data."""

import numpy as np

from ..._arrays import Array
from ..._signal import to_grid, to_samples
from .tables import FrameDescription

Path = tuple[int, float, float, float]  # lag, turns per symbol, real and imaginary gain

_STEPS = 16  # Dopplers tried in each bin
_MOST_PATHS = 24
_LEAST_NATS = 10.0
_LEAKAGE = 0.02  # of the data's power reaches a guard, through the sidelobes of its Dopplers


def guards_of(pilots: Array, mask: Array) -> tuple[int, int]:
    """The delay bins, and the Doppler bins, that are empty on both sides of the strongest pilot."""
    row, column = np.unravel_index(abs(pilots).argmax(), pilots.shape)

    def room(line: Array, place: np.intp) -> int:
        distances = (np.flatnonzero(line) - place) % len(line)
        return int(np.minimum(distances, len(line) - distances).min(initial=len(line))) - 1

    return room(mask[row], column), room(mask[:, column], row)


class PathFinder:
    """Orthogonal matching pursuit, with each cell weighed by the data that may reach it.

    `window` gives the place of each of the grid's samples in the described frame.
    """

    def __init__(self, frame: FrameDescription, window: Array, pilots: Array, mask: Array) -> None:
        self._frame, self._window = frame, window
        self._lags = np.arange(-frame.reach, frame.reach + 1)
        (slots, size), (delays, dopplers) = mask.shape, guards_of(pilots, mask)
        # A guard is as long as the delay spread, and twice as wide as the largest Doppler.
        reached = np.any([np.roll(mask, lag, 1) for lag in range(delays + 1)], 0)
        shifts = range(-(dopplers // 2), dopplers // 2 + 1)
        self._is_quiet = ~np.any([np.roll(reached, each, 0) for each in shifts], 0)
        self._energies = np.fft.fft2(abs(pilots) ** 2).conj()
        bins = np.arange(-slots * _STEPS // 2, slots * _STEPS // 2) / _STEPS
        slot_length = frame.times[window[size]] - frame.times[window[0]]
        self._turns = bins / (slots * slot_length)
        self._pilot_places = np.flatnonzero(abs(frame.known) > 1e-6 * abs(frame.known).max())
        self._tones = np.exp(-2j * np.pi * np.outer(frame.times[self._pilot_places], self._turns))
        self._sidelobes = abs(np.fft.fft(np.exp(2j * np.pi * np.outer(bins, range(slots)) / slots)))
        self._sidelobes = (self._sidelobes.T / slots) ** 2

    def find(self, grid: Array) -> tuple[list[Path], float]:
        """The paths of a grid of unit power, and about what they leave unexplained."""
        if not self._is_quiet.any():
            return [], 1.0
        cells = abs(grid) ** 2
        # The mean of noise is 3.5 times its lower quartile. Echoes may fill most cells, though.
        floor = float(np.clip(3.5 * np.quantile(cells[self._is_quiet], 0.25), _LEAKAGE, 0.05))
        weights = np.where(self._is_quiet, 1 / floor, 1.0)
        by_shift = np.fft.ifft2(np.fft.fft2(weights) * self._energies).real
        precisions = by_shift[:, self._lags].T @ self._sidelobes
        found: list[tuple[int, float]] = []
        echoes, gains, rest, scales = [], np.zeros(0), grid, np.sqrt(weights).ravel()
        for _ in range(_MOST_PATHS):
            nats = abs(self._correlate(rest * weights)) ** 2 / precisions
            lag, step = np.unravel_index(nats.argmax(), nats.shape)
            if not nats[lag, step] > _LEAST_NATS:
                break
            found.append((int(self._lags[lag]), float(self._turns[step])))
            echoes.append(self._echo(*found[-1]).ravel())
            basis = np.array(echoes).T
            gains = np.linalg.lstsq(basis * scales[:, None], grid.ravel() * scales, 1e-2)[0]
            rest = grid - (basis @ gains).reshape(grid.shape)
        paths = [(*each, z.real, z.imag) for each, z in zip(found, gains.tolist(), strict=True)]
        return paths, floor + _LEAKAGE

    def _correlate(self, grid: Array) -> Array:
        """[lags, Dopplers]: with the pilots' echo for each."""
        frame, places = self._frame, self._pilot_places
        laid = np.zeros(len(frame.known) + 2 * frame.reach, complex)
        laid[frame.reach + self._window] = to_samples(grid)
        echoes = laid[frame.reach + self._lags[:, None] + places] * frame.known[places].conj()
        return np.asarray(echoes @ self._tones)

    def _echo(self, lag: int, turns: float) -> Array:
        frame, sent = self._frame, self._window - lag
        samples = frame.known[sent] * np.exp(2j * np.pi * turns * frame.times[sent])
        return to_grid(samples, frame.delay_bins)
