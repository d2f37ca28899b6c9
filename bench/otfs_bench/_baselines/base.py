"""What the classical detectors share: one frame's problem, and the QAM demapper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otfs_runtime import Channel, ModelSpec, Qam, TapChannel, to_samples
from otfs_runtime.internal import AnyChannel, Array, Inputs, Paths, Taps

_MAX_LLR = 60


@dataclass(frozen=True, eq=False)
class Problem:
    """One frame.

    Attributes:
        y: [A, N, M].
        taps: values [A, K, N·M] and delays [A, K].
        channel: what they were made from, for one antenna or several.
        known: the prior's logits [level, axis, N, M], or None.
    """

    qam: Qam
    y: Array
    mask: Array
    noise_var: float
    taps: Taps
    channel: AnyChannel
    known: Array | None

    def matched(self, samples: Array | None = None) -> Array:
        """Hᴴ(y − Hs) in time."""
        received = to_samples(self.y)
        error = received if samples is None else received - self.taps.forward(samples)
        return np.asarray(self.taps.adjoint(error).sum(0))


# An algorithm returns the posterior probabilities [level, axis, N, M].
Algorithm = Callable[[Problem], Array]
# An equaliser returns each symbol's estimate [N, M] and the variance of its Gaussian error.
Equaliser = Callable[[Problem], tuple[Array, Array | float]]


def demapped(equaliser: Equaliser) -> Algorithm:
    return lambda problem: level_weights(problem.qam, *equaliser(problem), problem.known)


def level_weights(
    qam: Qam, estimate: Array, variance: Array | float, known: Array | None = None
) -> Array:
    """Posterior probabilities [level, axis, ...] for a complex estimate with that variance."""
    parts = np.stack([estimate.real, estimate.imag][: qam._axes])
    levels = qam.levels.astype(parts.dtype).reshape(-1, *[1] * parts.ndim)
    logits = (2 * parts - levels) * levels / variance
    if known is not None:
        logits += known
    return normalised(logits)


def normalised(logits: Array) -> Array:
    """Logits [level, ...] turned into probabilities in place, with a floor that bounds the LLRs."""
    logits -= logits.max(0)
    weights = np.exp(np.maximum(logits, -_MAX_LLR, out=logits), out=logits)
    weights /= weights.sum(0)
    return np.asarray(weights)


def posterior(qam: Qam, weights: Array) -> tuple[Array, Array]:
    """The complex mean and the variance that `level_weights` imply."""
    powers = np.stack([qam.levels, qam.levels**2]).astype(weights.dtype)
    first, second = np.tensordot(powers, weights, 1)
    mean = first[0] + 1j * (first[1] if len(first) > 1 else 0)
    return mean, np.maximum(second - first**2, 0).sum(0)


def bit_llrs(qam: Qam, weights: Array) -> Array:
    """[..., bits per symbol], from `level_weights`."""
    ones = qam.labels.T
    ratio = np.tensordot(1 - ones, weights, 1) / np.tensordot(ones, weights, 1)
    return np.asarray(np.moveaxis(np.log(ratio).reshape(-1, *weights.shape[2:]), 0, -1))


class FrameBackend:
    """Runs an algorithm on one frame after another, in float64."""

    name, max_batch = "numpy", 64

    def __init__(self, spec: ModelSpec, algorithm: Algorithm) -> None:
        self._qam, self._algorithm = Qam(spec.modulation), algorithm

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        for index in range(len(llr)):
            problem = _problem(self._qam, inputs, index)
            if not (problem.taps.values.any() and problem.mask.any()):
                llr[index], symbols[index] = 0, 0
                continue
            weights = self._algorithm(problem)
            llr[index] = bit_llrs(self._qam, weights) * problem.mask[..., None]
            symbols[index] = posterior(self._qam, weights)[0] * problem.mask


def _problem(qam: Qam, inputs: Inputs, index: int) -> Problem:
    grid = inputs.y.shape[-2:]
    y = inputs.y[index].astype(complex).reshape(-1, *grid)
    channel: AnyChannel
    if isinstance(inputs.channel, Paths):
        gains, delays, dopplers = (each[index] for each in inputs.channel)
        used = (gains != 0).reshape(len(y), -1).any(0)
        used[0] |= not used.any()
        channel = Channel(gains[..., used], delays[..., used], dopplers[..., used])
    else:
        channel = TapChannel(inputs.channel.taps[index].astype(complex), inputs.channel.wrap)
    values, delays, period = channel._taps(*grid)
    values = values.reshape(len(y), *values.shape[-2:])
    taps = Taps(values, np.broadcast_to(delays, values.shape[:2]), period)
    mask, known = np.ones(grid) if inputs.mask is None else inputs.mask[index], None
    if inputs.prior is not None:
        by_bit = np.moveaxis(inputs.prior[index], -1, 0).reshape(-1, qam._axes, *grid)
        known = np.tensordot(0.5 - qam.labels, by_bit, 1)
    return Problem(qam, y, mask, max(float(inputs.noise_var[index]), 1e-8), taps, channel, known)
