"""Fit sums of tones to many short series at once.

A series is one delay's echo of the pilot over the N time slots, and a tone is a path's Doppler.
"""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array

_OVERSAMPLING = 4
_THRESHOLD = 8.0  # noise variances that a new tone must explain; noise does so in 1 series in 100
_NEWTON_STEPS = 3


@dataclass(frozen=True, eq=False)
class Tones:
    """A series is near Σ_k amplitudes[k] · exp(j2π · bins[k] · (t − (N − 1)/2) / N)."""

    amplitudes: Array
    bins: Array
    noise_var: Array  # [B]


def strongest_tone(series: Array) -> tuple[Array, Array]:
    """The energy and the bin of the strongest tone in each series [..., N]."""
    length = series.shape[-1]
    spectrum = np.fft.fft(series, _OVERSAMPLING * length)
    power = spectrum.real**2 + spectrum.imag**2
    return power.max(-1) / length, _signed(power.argmax(-1) / _OVERSAMPLING, length)


def fit_tones(series: Array) -> Tones:
    """Add tones to series [B, C, N] one by one while they stand out of their frame's noise."""
    frames, columns, length = series.shape
    most = length // 3 + 1
    flat = series.reshape(-1, length)
    residual, orders = flat.copy(), np.zeros(len(flat), int)
    amplitudes, bins = np.zeros((len(flat), most), complex), np.zeros((len(flat), most))
    peak, peak_bin = strongest_tone(flat)
    floor = 1e-7 * energy(flat).reshape(frames, -1).sum(1) / length + 1e-300

    def unexplained() -> Array:
        freedom = (length - 1.5 * orders).reshape(frames, -1).sum(1)
        return np.asarray(energy(residual).reshape(frames, -1).sum(1) / freedom + floor)

    # Most Doppler bins hold only noise, so the median of a tapered spectrum is a first guess.
    taper = np.hanning(length + 2)[1:-1]
    spectrum = abs(np.fft.fft(series * taper)).reshape(frames, -1) ** 2 / (taper @ taper)
    guess = np.median(spectrum, axis=1) / np.log(2) + floor
    for _ in range(2 * most):
        threshold = np.repeat(_THRESHOLD * np.minimum(guess, unexplained()), columns)
        growing = np.flatnonzero((peak > threshold) & (orders < most))
        if not len(growing):
            break
        bins[growing, orders[growing]] = peak_bin[growing]
        orders[growing] += 1
        for order in np.unique(orders[growing]):
            rows = growing[orders[growing] == order]
            fitted = _polish(flat[rows], bins[rows, :order])
            amplitudes[rows, :order], bins[rows, :order], residual[rows] = fitted
        peak[growing], peak_bin[growing] = strongest_tone(residual[growing])
    shape = (frames, columns, most)
    return Tones(amplitudes.reshape(shape), bins.reshape(shape), unexplained())


def _polish(series: Array, bins: Array) -> tuple[Array, Array, Array]:
    """Gauss-Newton on the bins [R, K], with the amplitudes projected out."""
    length, identity = series.shape[-1], np.eye(bins.shape[1])
    ramp = 2j * np.pi * (np.arange(length)[:, None] - (length - 1) / 2) / length
    for step in range(_NEWTON_STEPS + 1):
        tones = np.exp(ramp * bins[:, None, :])
        adjoint = tones.conj().transpose(0, 2, 1)
        project = np.linalg.solve(adjoint @ tones + 1e-4 * length * identity, adjoint)
        amplitudes = project @ series[..., None]
        residual = series[..., None] - tones @ amplitudes
        if step == _NEWTON_STEPS:
            break
        slopes = ramp * tones * amplitudes.transpose(0, 2, 1)
        slopes -= tones @ (project @ slopes)
        adjoint = slopes.conj().transpose(0, 2, 1)
        curvature = (adjoint @ slopes).real
        damping = 1e-4 * curvature.max((1, 2), keepdims=True) + 1e-300
        change = np.linalg.solve(curvature + damping * identity, (adjoint @ residual).real)
        bins = _signed(bins + change[..., 0].clip(-0.3, 0.3), length)
    return amplitudes[..., 0], bins, residual[..., 0]


def energy(series: Array) -> Array:
    return np.asarray((series.real**2 + series.imag**2).sum(-1))


def _signed(bins: Array, length: int) -> Array:
    return np.asarray((bins + length / 2) % length - length / 2)
