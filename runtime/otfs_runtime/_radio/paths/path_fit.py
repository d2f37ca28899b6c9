"""Fit a channel's gains and Dopplers to soft decisions."""

import numpy as np

from ..._arrays import Array
from ..._signal import Channel, to_samples

# Decisions lean towards the channel that made them, so a least-squares step falls short.
_OVERSHOOT = 1.4
# Paths of one delay and nearly one Doppler can trade large changes that cancel only to first order.
# Damping forbids that, and holds the Dopplers of weak paths most firmly.
_DAMPING, _DOPPLER_DAMPING = 0.05, 0.01


def fit_paths(
    y: Array, sent: Array, channel: Channel, noise_var: Array, doubt: Array, antennas: int
) -> tuple[Channel, Array]:
    """One Gauss-Newton step on the gains and Dopplers, and the power by which it moves H·sent.

    Each row of `y` [B, N, M] is one antenna's grid. `sent` are the posterior means behind it, and
    `doubt` [B] their mean variance. A frame's `antennas` rows follow each other.
    """
    count, slots, size = y.shape
    paths, length = channel.gains.shape[1], slots * size
    floor = 1e-6 * np.maximum(abs(y).max((1, 2)), noise_var**0.5) + 1e-150
    scale = np.maximum(abs(channel.gains).max(1), floor)[:, None]
    gains = channel.gains / scale
    # The regressors are each path's echo, and that echo times a ramp about the frame's middle.
    echoes = np.zeros((count, 2 * paths, length), np.complex64)
    echoes[:, :paths] = channel._path_taps(slots, size, gains != 0).echoes(to_samples(sent))
    ramp = 2 * np.pi * (np.arange(length) / length - 0.5)
    echoes[:, paths:] = echoes[:, :paths] * ramp.astype(np.float32)
    received = to_samples(y) / scale
    error = received - (gains.astype(np.complex64)[:, None] @ echoes[:, :paths])[:, 0]
    conjugate = echoes.conj()
    gram = conjugate @ echoes.transpose(0, 2, 1) / length
    pull = conjugate @ error.astype(np.complex64)[..., None] / length
    expected = _noise_echo(gains, channel, length, noise_var / scale[:, 0] ** 2, doubt, antennas)
    pull[:, :paths, 0] -= expected * (gains != 0)

    # The real unknowns are the gain's two parts and the Doppler, in units of 1/|gain|.
    unit, identity = np.exp(1j * np.angle(gains)), np.eye(paths)
    basis = np.zeros((count, 2 * paths, 3 * paths), complex)
    basis[:, :paths, : 2 * paths] = np.hstack([identity, 1j * identity])
    basis[:, paths:, 2 * paths :] = 1j * unit[:, None] * identity
    adjoint = basis.conj().transpose(0, 2, 1)
    normal = (adjoint @ gram @ basis).real
    stiffness = np.hstack(
        [np.zeros((count, 2 * paths)), _DOPPLER_DAMPING / (abs(gains) ** 2 + 1e-9)]
    )
    damped = normal + (_DAMPING + stiffness)[..., None] * np.eye(3 * paths)
    update = _OVERSHOOT * np.linalg.solve(damped, (adjoint @ pull).real)
    moved = (update.transpose(0, 2, 1) @ normal @ update)[:, 0, 0] * scale[:, 0] ** 2
    real, imag, turn = np.split(update[..., 0], 3, axis=1)
    shift = (turn / (abs(gains) + 1e-9)).clip(-0.2, 0.2)
    # The model counts a path's phase from n = delay, and the ramp from the middle.
    phase = np.exp(-2j * np.pi * shift * (0.5 - channel.delays / length))
    dopplers = (channel.dopplers + shift).clip(-slots, slots)
    return Channel((gains + real + 1j * imag) * phase * scale, channel.delays, dopplers), abs(moved)


def _noise_echo(
    gains: Array, channel: Channel, length: int, noise_var: Array, doubt: Array, antennas: int
) -> Array:
    """The correlation [B, P] of each path's echo with the residual when the channel is right.

    Soft decisions hold some of the noise, and plain least squares answers with gains that are up to
    a quarter too large. The term is tr(H_pᴴ H Σ)/MN. The posterior covariance Σ is taken as that of
    an LMMSE estimate whose mean variance is `doubt`, on a lattice over time and frequency.
    """
    point = np.arange(55) / 55
    delays, dopplers = channel.delays[..., None], channel.dopplers[..., None]
    tones = np.exp(2j * np.pi * (dopplers * (point - delays / length) - 34 * point * delays))
    response = (gains[..., None] * tones).sum(1)
    snr = abs(response) ** 2 / (noise_var[:, None] + 1e-9)
    snr = np.repeat(snr.reshape(-1, antennas, len(point)).sum(1), antennas, axis=0)
    target = doubt[:, None] + 1e-12
    prior = target
    for _ in range(8):
        prior = np.minimum(target / (1 / (1 + prior * snr)).mean(1, keepdims=True), 1)
    return np.asarray((tones.conj() * (response * prior / (1 + prior * snr))[:, None]).mean(-1))
