"""The paper's classical baselines, which work on the sparse delay-Doppler matrix."""

import numpy as np
from scipy.sparse import csc_array

from otfs_runtime import Channel, OtfsError
from otfs_runtime.internal import Array

from .base import Problem, level_weights, posterior


def columns(problem: Problem, idi_taps: int | None) -> tuple[Array, Array]:
    """The rows and values, both [E, N·M], of the E entries in each column of H."""
    paths, (slots, size) = problem.channel, problem.mask.shape
    if not isinstance(paths, Channel) or len(problem.y) > 1:
        raise OtfsError("mp and amp: take paths on one antenna, as in the paper; use ep or lmmse")
    if problem.known is not None:
        raise OtfsError("mp and amp: take no prior; use ep or lmmse")
    delays, indices = np.unique(paths.delays, return_inverse=True)
    taps = paths._path_taps(slots, size, paths.gains).values
    kernels = np.zeros((len(delays), slots, size), complex)
    present = np.zeros(kernels.shape[:2], bool)
    for index, doppler, tap in zip(indices, paths.dopplers.tolist(), taps, strict=True):
        offset = (np.arange(slots) - round(doppler)) % slots
        kept = np.minimum(offset, slots - offset) <= (slots if idi_taps is None else idi_taps)
        kernels[index, kept] += np.fft.fft(tap.reshape(slots, size), axis=0)[kept] / slots
        present[index] |= kept
    which, shift = (each[:, None, None] for each in np.nonzero(present))
    doppler_bin = np.arange(slots)[:, None]
    wraps, row = np.divmod(np.arange(size) + delays[which], size)
    # A symbol delayed past the end of its slot arrives in the next one.
    values = kernels[which, shift, row] * np.where(
        wraps, np.exp(-2j * np.pi * doppler_bin / slots), 1
    )
    rows = (doppler_bin + shift) % slots * size + row
    return rows.reshape(len(rows), -1), values.reshape(len(rows), -1)


def message_passing(
    problem: Problem, idi_taps: int | None, iterations: int = 30, damping: float = 0.4
) -> tuple[Array, Array]:
    """MP of Raviteja, Phan, Hong and Viterbo, "Interference Cancellation and Iterative Detection
    for Orthogonal Time Frequency Space Modulation".

    Each observation treats its other symbols as Gaussian. Only the mean and energy of a symbol's
    message are ever used, so damping those is damping its probabilities. The answer comes from the
    iteration in which most symbols were settled.
    """
    rows, values = columns(problem, idi_taps)
    values, qam = values.astype(np.complex64), problem.qam
    y, mask = problem.y.ravel().astype(np.complex64), problem.mask.ravel().astype(np.float32)
    power = abs(values) ** 2
    # Each row of H has as many entries as each column, so a sort groups the edges by row.
    by_row = np.argsort(rows, axis=None, kind="stable").reshape(len(y), -1)
    mean, energy = np.zeros_like(values), np.tile(mask, (len(rows), 1))
    most_settled = -1.0
    for _ in range(iterations):
        signal, spread = values * mean, power * np.maximum(energy - abs(mean) ** 2, 0)
        error = (y - signal.take(by_row).sum(1)).take(rows) + signal
        others = np.maximum(spread.take(by_row).sum(1).take(rows) - spread, 0)
        weight = 1 / (others + problem.noise_var)
        precision, pull = power * weight, values.conj() * error * weight
        total_precision, total_pull = precision.sum(0) + 1e-9, pull.sum(0)

        belief = total_pull / total_precision, 1 / total_precision
        settled = float((level_weights(qam, *belief).max(0).prod(0)[mask > 0] > 0.99).sum())
        if settled >= most_settled:
            most_settled, best = settled, belief
        if settled == mask.sum():
            break
        variance = 1 / np.maximum(total_precision - precision, 1e-6 * total_precision)
        new_mean, doubt = posterior(
            qam, level_weights(qam, (total_pull - pull) * variance, variance)
        )
        mean += damping * (new_mean * mask - mean)
        energy += damping * ((doubt + abs(new_mean) ** 2) * mask - energy)
    return best[0].reshape(problem.mask.shape), best[1].reshape(problem.mask.shape)


def approximate_message_passing(
    problem: Problem, idi_taps: int | None, iterations: int = 30, damping: float = 0.3
) -> tuple[Array, Array]:
    """AMP with a variance for each symbol. With less damping it diverges on many channels of
    eight paths."""
    rows, values = columns(problem, idi_taps)
    y, mask = problem.y.ravel(), problem.mask.ravel()
    structure = rows.T.ravel(), np.arange(len(y) + 1) * len(rows)
    matrix = csc_array((values.T.ravel(), *structure), shape=(len(y), len(y)))
    squared = csc_array((abs(matrix.data) ** 2, *structure), shape=matrix.shape)
    adjoint, squared_transposed = matrix.conj().T, squared.T

    mean, variance = np.zeros_like(y), mask.astype(float)
    smoothed, residual, precision = mean, np.zeros_like(y), np.zeros(len(y))
    for iteration in range(iterations):
        step = damping if iteration else 1.0
        z_var = squared @ variance
        z_precision = 1 / (z_var + problem.noise_var)
        residual = residual + step * (
            (y - matrix @ mean + z_var * residual) * z_precision - residual
        )
        precision = precision + step * (z_precision - precision)
        smoothed = smoothed + step * (mean - smoothed)
        r_var = 1 / (squared_transposed @ precision + 1e-12)
        estimate = smoothed + r_var * (adjoint @ residual)
        mean, variance = (
            each * mask
            for each in posterior(problem.qam, level_weights(problem.qam, estimate, r_var))
        )
    return estimate.reshape(problem.mask.shape), r_var.reshape(problem.mask.shape)
