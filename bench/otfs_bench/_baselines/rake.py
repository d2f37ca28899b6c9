"""Iterative maximal-ratio combining (MRC) for frames with zeros after each slot."""

import numpy as np

from otfs_runtime import OtfsError, Qam, to_samples
from otfs_runtime.internal import Array

from .base import Problem

# How far an estimate moves towards its decision. These made the fewest errors on four paths.
_DAMPING = {"bpsk": 1.0, "qpsk": 1.0, "16qam": 0.1, "64qam": 0.05, "256qam": 0.02}


def maximal_ratio_combining(problem: Problem, iterations: int = 50) -> tuple[Array, Array]:
    """The delay-time detector of Thaj and Viterbo, "Low Complexity Iterative Rake Decision Feedback
    Equalizer for Zero-Padded OTFS Systems".

    It starts from a one-tap equaliser. For one delay bin after another, it combines the bin's
    echoes on all antennas, moves the result towards its hard decisions, and cancels that. It stops
    when the residual no longer falls. The paper gives only bits. The variance here takes the
    residual for noise, so the LLRs are rough.
    """
    if problem.known is not None:
        raise OtfsError("mrc: takes no prior; use ep or ep-node")
    qam, mask, (slots, size) = problem.qam, problem.mask.T, problem.mask.shape
    echoes = _echoes(problem)
    energy = (abs(echoes) ** 2).sum((1, 2)) + 1e-12
    dft = np.fft.fft(np.eye(slots), norm="ortho")
    inverse_dft, damping = dft.conj(), _DAMPING[qam.modulation]

    # From here on a row is a delay bin, and runs over the slots or over the Doppler bins.
    estimate = _one_tap_estimate(problem) @ dft
    sent = (_nearest(qam, estimate) * mask) @ inverse_dft
    error = to_samples(problem.y) - problem.taps.forward(sent.T.ravel())
    residual = np.zeros((size + echoes.shape[1], len(error), slots), complex)
    residual[:size] = error.reshape(-1, slots, size).transpose(2, 0, 1)
    combiner, misfit = echoes.conj() / energy[:, None, None], np.inf
    for _ in range(iterations):
        for row in np.flatnonzero(mask.any(1)):
            reached = residual[row : row + echoes.shape[1]]
            estimate[row] = (sent[row] + (combiner[row] * reached).sum((0, 1))) @ dft
            decided = estimate[row] + damping * (_nearest(qam, estimate[row]) - estimate[row])
            change = (decided * mask[row]) @ inverse_dft - sent[row]
            sent[row] += change
            reached -= echoes[row] * change
        last_misfit, misfit = misfit, float(np.mean(abs(residual[:size]) ** 2))
        if misfit >= last_misfit:
            break
    return estimate.T, max(misfit, problem.noise_var) * (1 / energy).mean(1)


def _echoes(problem: Problem) -> Array:
    """[M, delay, A, N]: the gain with which each sent sample arrives after each delay."""
    (slots, size), (values, delays, _) = problem.mask.shape, problem.taps
    gains = problem.taps.as_sent(values).reshape(*delays.shape, slots, size) * problem.mask.any(0)
    echoes = np.zeros((size, int(delays.max()) + 1, len(gains), slots), complex)
    for (antenna, tap), delay in np.ndenumerate(delays):
        if gains[antenna, tap, :, size - delay :].any():
            raise OtfsError(
                f"mrc: takes zero-padded frames only, and an echo at delay {delay} passes the end "
                "of its slot; use the slot-zp guard and give its mask, or use ep"
            )
        echoes[:, delay, antenna] += gains[antenna, tap].T
    return echoes


def _one_tap_estimate(problem: Problem) -> Array:
    """[M, N] in time: MMSE on each subcarrier, as if the taps were constant within a slot."""
    (slots, size), (values, delays, _) = problem.mask.shape, problem.taps
    by_slot = values.reshape(*delays.shape, slots, size)
    # A tap that has no data behind it may be given as zero, and must not thin the mean.
    steady = by_slot.sum(-1) / np.maximum(np.count_nonzero(by_slot, axis=-1), 1)
    response = steady.swapaxes(1, 2) @ np.exp(
        -2j * np.pi * delays[..., None] * np.arange(size) / size
    )
    received = np.fft.fft(to_samples(problem.y).reshape(-1, slots, size))
    power = (abs(response) ** 2).sum(0) + problem.noise_var
    return np.asarray(np.fft.ifft((response.conj() * received).sum(0) / power).T)


def _nearest(qam: Qam, symbols: Array) -> Array:
    edges = (qam.levels[1:] + qam.levels[:-1]) / 2
    real, imag = (qam.levels[edges.searchsorted(part)] for part in (symbols.real, symbols.imag))
    return np.asarray(real + 1j * imag * (qam._axes - 1))
