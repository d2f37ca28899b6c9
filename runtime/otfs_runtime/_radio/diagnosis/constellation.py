"""How well noisy symbols fit each modulation.

A fit is a log-likelihood in nats, over that of the best Gaussian. I and Q count as independent.
"""

import functools
import itertools

import numpy as np

from ..._arrays import Array
from ..._signal import MODULATIONS, Qam

_BINS, _REACH = 192, 3.0
_CENTRES = (np.arange(_BINS) + 0.5) * 2 * _REACH / _BINS - _REACH
_VARIANCES = np.geomspace(1.5e-3, 3, 72)  # of the complex noise
_OUTLIERS = 1e-4


def fit_modulations(symbols: Array, scales_db: Array) -> tuple[Array, Array]:
    """The fit and the noise variance [scale, modulation], for constellations so much stronger."""
    counts = _histograms(symbols, scales_db)
    table = (counts.reshape(len(counts), -1) @ _log_densities()).reshape(
        len(counts), len(MODULATIONS), -1
    )
    nats = table.max(-1) - _gaussian(counts)[:, None]
    return nats, _VARIANCES[table.argmax(-1)]


def fit_uneven(symbols: Array, modulation: str, scale_db: float) -> tuple[float, float]:
    """The fit and the noise variance if some points may be likelier, as with zeros or text."""
    both, nats, noise = _histograms(symbols, np.array([scale_db])), 0.0, 0.0
    for counts, levels in zip(both[0], _levels(modulation), strict=True):
        distances = (_CENTRES[:, None] - levels) ** 2
        shares = distances == distances.min(1, keepdims=True)
        for _ in range(20):
            weights = counts @ shares / counts.sum()
            variance = max(2 * counts @ (shares * distances).sum(1) / counts.sum(), _VARIANCES[0])
            joint = weights * np.exp(-distances / variance) / (np.pi * variance) ** 0.5
            density = joint.sum(1) + _OUTLIERS
            shares = joint / density[:, None]
        nats, noise = nats + counts @ np.log(density), noise + variance / 2
    return float(nats - _gaussian(both)[0]), float(noise)


def is_patterned(symbols: Array) -> bool:
    """Whether the symbols, in the order sent, have a spectral line that random bits would not."""
    spectrum = abs(np.fft.fft(symbols.ravel(), 2 * symbols.size)) ** 2
    return bool(spectrum.max() > (np.log(symbols.size) + 8) * spectrum.mean())


def _histograms(symbols: Array, scales_db: Array) -> Array:
    """[scale, I or Q, bin]"""
    parts = np.stack([symbols.real.ravel(), symbols.imag.ravel()])
    places = (parts * 10 ** (-scales_db[:, None, None] / 20) + _REACH) * (_BINS / 2 / _REACH)
    rows = _BINS * np.arange(2 * len(scales_db)).reshape(-1, 2, 1)
    bins = places.clip(0, _BINS - 1).astype(int) + rows
    return np.bincount(bins.ravel(), minlength=rows.size * _BINS).reshape(-1, 2, _BINS) * 1.0


def _gaussian(counts: Array) -> Array:
    symbols = counts[:, 0].sum(1)
    return np.asarray(-symbols * (np.log(np.pi * (counts @ _CENTRES**2).sum(1) / symbols) + 1))


def _levels(modulation: str) -> tuple[Array, Array]:
    qam = Qam(modulation)
    points = qam.modulate(list(itertools.product((0, 1), repeat=qam.bits_per_symbol)))
    return np.unique(points.real), np.unique(points.imag)


@functools.cache
def _log_densities() -> Array:
    """[I or Q and bin, modulation and variance]"""

    def density(levels: Array) -> Array:
        bells = np.exp(-((_CENTRES[:, None, None] - levels) ** 2) / _VARIANCES[:, None])
        return np.asarray(bells.mean(-1) / (np.pi * _VARIANCES) ** 0.5 + _OUTLIERS)

    blocks = [[density(_levels(name)[axis]) for name in MODULATIONS] for axis in (0, 1)]
    return np.asarray(np.log(np.block(blocks)))
