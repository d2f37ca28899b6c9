"""Which constellation some symbols lie on."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, mean_power
from ..._errors import OtfsError
from ..._signal import MODULATIONS, Qam

BY_DENSITY = sorted(MODULATIONS, key=MODULATIONS.__getitem__)

_DATA_SHARE = 0.7  # of the cells that are not empty; the rest may be pilots
_ROUNDING = 0.02  # of half the gap between two points
_SAMPLE = 4096
_RING = 1.25  # the fourth moment is 1 on a ring, and 1.32 or more for 16-QAM and denser
_SIGMAS = 4.5  # by which a pattern must stand out from chance


@dataclass(frozen=True, eq=False)
class Symbols:
    """A stored array of symbols. `amplitude` is that of its data, against unit energy."""

    modulation: str
    amplitude: float
    is_data: Array


def integer_amplitude(modulation: str) -> float:
    """The amplitude of the constellation on odd integers, as `qammod` gives it."""
    levels = Qam(modulation).levels
    return float((len(levels) - 1) / levels[-1])


def recognise(stored: Array) -> Symbols | None:
    """None unless most of the values that are not zero are the points of one constellation."""
    first = stored.flat[: 16 * _SAMPLE]
    if stored.dtype.kind not in "ifc" or not np.isfinite(first).all():
        return None
    sample = first[abs(first) > 1e-9 * abs(first).max()][:_SAMPLE]
    if not sample.size or sample.real.min() >= 0:
        return None
    median = float(np.sort(abs(sample.real))[len(sample) // 2])
    for modulation in BY_DENSITY if median else ():
        for odd in range(1, len(Qam(modulation).levels), 2):
            unit = median / odd
            if _on_odd_integers(sample / unit, modulation).mean() >= _DATA_SHARE:
                is_data = _on_odd_integers(stored / unit, modulation)
                return Symbols(modulation, unit * integer_amplitude(modulation), is_data)
    return None


def _on_odd_integers(points: Array, modulation: str) -> Array:
    def is_level(part: Array) -> Array:
        return np.asarray((abs(part % 2 - 1) < _ROUNDING) & (abs(part) < count))

    count = len(Qam(modulation).levels)
    imag = abs(points.imag) < _ROUNDING if modulation == "bpsk" else is_level(points.imag)
    return np.asarray(is_level(points.real) & imag)


def foreign_name(symbols: Array) -> str | None:
    """The name of their constellation, if it is one that we lack. They may be noisy."""
    if not symbols.any():
        return None
    values, chance = symbols / mean_power(symbols) ** 0.5, _SIGMAS / (2 * symbols.size) ** 0.5
    # The phases of m-PSK agree once they are multiplied by m. Square QAM gives −1 for m = 4.
    turns = {m: np.exp(1j * m * np.angle(values)).mean() for m in (2, 4, 8, 16, 32)}
    order = next((m for m, each in turns.items() if abs(each) > chance), None)
    if order == 4 and turns[4].real > chance:
        return "QPSK on the axes"
    if order and order > 4 and mean_power(values**2) < _RING:
        return f"{order}-PSK"
    # The levels of square QAM are a comb, whose teeth are odd multiples of the lowest one.
    axes, gains = np.r_[values.real, values.imag], np.linspace(0.95, 1.05, 41)[:, None]
    combs = {
        bits: -np.cos(np.pi * gains * axes * (((1 << bits) - 1) / 1.5) ** 0.5).mean(1).min()
        for bits in (2, 4, 6, 8, 10)
    }
    bits = max(combs, key=combs.__getitem__)
    return f"{1 << bits}-QAM" if combs[bits] > chance and bits not in MODULATIONS.values() else None


def lacking(subject: str, name: str) -> OtfsError:
    return OtfsError(f"{subject} {name}, and the detector has only {', '.join(BY_DENSITY)}")
