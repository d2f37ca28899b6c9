"""Channels as dense matrices, written out as a simulator would. Nothing here uses our channels."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from otfs_runtime import Qam

CHIRPS = {"c1": 0.0213, "c2": 0.0071}


def gaussian(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def modem(waveform, size, slots):
    """The unitary matrix from samples to symbols. Delay runs fastest."""
    if waveform == "afdm":
        n = np.arange(size * slots)
        first, second = (np.exp(-2j * np.pi * each * n**2) for each in CHIRPS.values())
        return np.diag(second) @ np.fft.fft(np.eye(len(n)), norm="ortho") @ np.diag(first)
    if waveform == "otfs":
        return np.kron(np.fft.fft(np.eye(slots), norm="ortho"), np.eye(size))
    rows = hadamard(slots) / slots**0.5
    if waveform == "otsm":
        rows = np.array(sorted(rows, key=lambda row: np.count_nonzero(np.diff(row))))
    return np.kron(rows, np.eye(size))


def draw_paths(rng, *more):
    """Gains, delays and Dopplers, each [4, *more]."""
    gains = gaussian(rng, 4, *more)
    delays = np.array([0, *np.sort(rng.choice(np.arange(1, 5), 3, replace=False))])
    delays = np.broadcast_to(delays.reshape(-1, *[1] * len(more)), gains.shape).copy()
    return gains / np.linalg.norm(gains, axis=0), delays, rng.uniform(-2, 2, gains.shape)


def in_time(gains, delays, dopplers, count, chirp=0.0):
    """Behind one prefix, which continues AFDM's `chirp`."""
    n, matrix = np.arange(count), np.zeros((count, count), complex)
    for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
        prefix = chirp * (count**2 + 2 * count * (n - delay)) * (n < delay)
        matrix[n, n - delay] += gain * np.exp(2j * np.pi * (doppler * (n - delay) / count - prefix))
    return matrix


def channel(rng, waveform="otfs", grid=(16, 8), antennas=1, streams=1):
    """H, and its paths [4, antennas, streams]."""
    paths, a = draw_paths(rng, antennas, streams), modem(waveform, *grid)
    chirp = CHIRPS["c1"] * (waveform == "afdm")
    blocks = [
        [
            a @ in_time(*(k[:, r, s] for k in paths), len(a), chirp) @ a.conj().T
            for s in range(streams)
        ]
        for r in range(antennas)
    ]
    return np.block(blocks), paths


class Sent(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    noise_var: float
    bits: np.ndarray
    x: np.ndarray


def send(rng, h, modulation="16qam", snr_db=20, frames=(), mask=1):
    qam, variance = Qam(modulation), 10 ** (-snr_db / 10)
    bits = rng.integers(0, 2, (*frames, h.shape[-1], qam.bits_per_symbol))
    x = qam.modulate(bits) * mask
    clean = (h @ x.T).T if h.ndim == 2 else (h @ x[..., None])[..., 0]
    return Sent(clean + variance**0.5 * gaussian(rng, *clean.shape), h, variance, bits, x)


def lmmse_bits(sent, modulation="16qam"):
    back = sent.h.conj().T
    weights = np.linalg.solve(back @ sent.h + sent.noise_var * np.eye(len(back)), back)
    return Qam(modulation).demodulate(sent.y @ weights.T / np.diag(weights @ sent.h).real)
