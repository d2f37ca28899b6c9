"""What a stored sent grid shows: its modulation and amplitude, and which cells hold data."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._signal import Qam

_DATA_SHARE = 0.7  # of the cells that are not empty; the rest may be pilots


@dataclass(frozen=True, eq=False)
class SentGrid:
    """`symbols` have unit energy, and the stored ones are `amplitude` times as large."""

    modulation: str
    amplitude: float
    symbols: Array
    is_data: Array


def integer_amplitude(modulation: str) -> float:
    """The amplitude of the constellation on odd integers, against that of unit energy."""
    levels = Qam(modulation).levels
    return float((len(levels) - 1) / levels[-1])


def recognise(stored: Array) -> SentGrid | None:
    """None unless most of the values that are not zero are the points of one constellation."""
    if stored.dtype.kind not in "ifc" or not stored.size or not np.isfinite(stored).all():
        return None
    values = stored.astype(np.complex128)
    is_empty = abs(values) <= 1e-9 * abs(values).max()
    sample = values[~is_empty][:4096]
    if not sample.size:
        return None
    level = float(np.sort(abs(sample.real))[len(sample) // 2])
    for modulation in ("bpsk", "qpsk", "16qam", "64qam") if level else ():
        top = len(Qam(modulation).levels) - 1
        for odd in range(1, top + 1, 2):
            points = sample * odd / level
            if _on_grid(points, top, modulation).mean() >= _DATA_SHARE and points.real.min() < 0:
                amplitude = level / odd * integer_amplitude(modulation)
                is_data = _on_grid(values * odd / level, top, modulation)
                return SentGrid(modulation, amplitude, values * ~is_empty / amplitude, is_data)
    return None


def without_pilots(stored: Array, pilots: Array, is_named: bool) -> SentGrid | None:
    """The data, if `stored` is their sum with `pilots`. Unless named so, those are the weaker."""
    if pilots.dtype.kind not in "ifc" or not np.isfinite(pilots).all():
        return None
    data = stored - pilots
    grid = recognise(data)
    if grid is None or not (grid.is_data & (pilots != 0)).any() or grid.is_data.mean() < 0.5:
        return None
    own, theirs = float(np.linalg.norm(data)), float(np.linalg.norm(pilots))
    # The pilots are in the sum and not in the data, and the two are not one grid on two scales.
    is_apart = abs(np.vdot(data, pilots)) < 0.5 * theirs * min(own, theirs)
    return grid if is_apart and (is_named or theirs < own) else None


def _on_grid(points: Array, top: int, modulation: str) -> Array:
    def is_level(part: Array) -> Array:
        return np.asarray((abs(part % 2 - 1) < 0.02) & (abs(part) < top + 1))

    imag = abs(points.imag) < 0.02 if modulation == "bpsk" else is_level(points.imag)
    return np.asarray(is_level(points.real) & imag)
