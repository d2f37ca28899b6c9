"""The detectors for a `MatrixLink`: the kernel's, and LMMSE and EP with exact solves in time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from otfs_runtime import Detector, OtfsError
from otfs_runtime.internal import Array, MatrixDetector, NativeBackend

from .._matrix_link import StreamDetector, StreamFrame
from .base import bit_llrs, level_weights, posterior


def stream_detector(name: str, open_detector: Callable[[], Detector]) -> StreamDetector:
    if name in ("ep", "lmmse"):
        return partial(expectation_propagation, iterations=10 if name == "ep" else 1)
    detector = open_detector()
    if not isinstance(detector._backend, NativeBackend):
        raise OtfsError(
            f"detectors: {name} is for OTFS with one stream. With --waveform or --streams, choose "
            "from ep, lmmse, and vamp-gnn on native"
        )
    return partial(_in_kernel, MatrixDetector(detector.spec, detector._backend))


def _in_kernel(detector: MatrixDetector, frame: StreamFrame) -> Array:
    streams = len(frame.bits)
    mask = np.tile(frame.mask.ravel(), streams)
    found = detector.detect(frame.y.ravel(), frame.matrix, frame.noise_var, streams, mask)
    return found.llr.reshape(frame.bits.shape)


def expectation_propagation(frame: StreamFrame, iterations: int, damping: float = 0.7) -> Array:
    """EP with one variance for each stream. Its first iteration is the unbiased LMMSE detector."""
    modem, size, streams = frame.waveform, frame.y.shape[-1], len(frame.bits)
    channel = frame.taps.matrix() @ sparse.diags(
        np.resize(frame.mask.any(0), frame.bits[..., 0].size) * 1.0
    )
    back = channel.conj().T
    gram, matched = back @ channel, back @ modem.to_samples(frame.y).ravel()
    # The small matrices HᴴH at points in time and frequency stand in for the large one's traces.
    values, delays, _ = frame.taps
    bins = max(64, 2 * int(delays.max()))
    phases = np.exp(-2j * np.pi * np.arange(bins)[:, None] / bins * delays[..., None, :])
    response = phases @ values[..., :: max(1, frame.mask.size // 64)]
    grams = np.einsum("asft,arft->ftsr", response.conj(), response).reshape(-1, streams, streams)

    prior, deviation = np.zeros(frame.bits.shape[:-1], complex), np.ones((streams, 1, 1))
    for _ in range(iterations):
        ridge = max(frame.noise_var, 1e-8) / deviation.ravel() ** 2
        ridges = np.repeat(ridge, frame.mask.size)
        solver = splu(sparse.csc_matrix(gram + sparse.diags(ridges)), "MMD_AT_PLUS_A", 0)
        solved = solver.solve(matched + ridges * modem.to_samples(prior).ravel())
        smoothed = modem.to_grid(solved.reshape(streams, -1), size)
        left = np.linalg.inv(grams + np.diag(ridge)).diagonal(0, 1, 2).real.mean(0) * ridge
        gain = np.clip(1 - left, 1e-9, 1 - 1e-12)[:, None, None]
        estimate, variance = prior + (smoothed - prior) / gain, deviation**2 * (1 - gain) / gain
        weights = level_weights(frame.qam, estimate, variance)
        mean, doubt = posterior(frame.qam, weights)
        share = np.clip(doubt[:, frame.mask].mean(1)[:, None, None] / variance, 1e-6, 0.95)
        prior = prior + damping * ((mean - share * estimate) / (1 - share) * frame.mask - prior)
        deviation = deviation + damping * ((variance * share / (1 - share)) ** 0.5 - deviation)
    return bit_llrs(frame.qam, weights)
