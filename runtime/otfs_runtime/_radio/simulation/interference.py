"""Other signals on the air: a tone, a neighbour and impulses."""

import numpy as np

from ..._arrays import Array, complex_normal
from ..._errors import check_number
from .impairments import Impairments

_IMPULSE_SAMPLES = 4
_FILTER_SYMBOLS = 16  # to each side, of the filter that shapes the neighbour
_KAISER_BETA = 8.0


class Interferers:
    """Gives the consecutive pieces of one stream at `rate`."""

    def __init__(
        self, faults: Impairments, rate: float, symbol_rate: float, rng: np.random.Generator
    ) -> None:
        self._faults, self._rate, self._rng, self._time = faults, rate, rng, 0
        most_hz = {"tone": rate / 2, "neighbour": (rate - symbol_rate) / 2, "impulses": rate / 10}
        for name, most in most_hz.items():
            level, hz = getattr(faults, name) or (0, 0)
            check_number(f"{name}: its level", level, -100, 100)
            check_number(f"{name}: its frequency", hz, 0 if name == "impulses" else -most, most)
        reach = round(_FILTER_SYMBOLS * rate / symbol_rate)
        taps = np.sinc(np.arange(-reach, reach + 1) * symbol_rate / rate)
        taps *= np.kaiser(len(taps), _KAISER_BETA)
        self._taps, self._white = taps / np.linalg.norm(taps), complex_normal(rng, (2 * reach,))

    def take(self, count: int) -> Array:
        faults, total = self._faults, np.zeros(count, complex)
        if faults.tone:
            total += self._carrier(*faults.tone, count)
        if faults.neighbour:
            white = np.concatenate([self._white, complex_normal(self._rng, (count,))])
            total += np.convolve(white, self._taps, "valid") * self._carrier(
                *faults.neighbour, count
            )
            self._white = white[count:]
        if faults.impulses:
            level_db, per_second = faults.impulses
            for start in np.flatnonzero(self._rng.random(count) < per_second / self._rate):
                hit = total[start : start + _IMPULSE_SAMPLES]
                hit += 10 ** (level_db / 20) * complex_normal(self._rng, hit.shape)
        self._time += count
        return total

    def _carrier(self, level_db: float, hz: float, count: int) -> Array:
        turns = hz / self._rate * (self._time + np.arange(count))
        return np.asarray(10 ** (level_db / 20) * np.exp(2j * np.pi * turns))
