"""A frame's exact posterior over its real nodes, held densely."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, ifft
from scipy.sparse import csr_array

from otfs_runtime import to_grid
from otfs_runtime.internal import Array

from .base import Problem

MAX_DENSE_SYMBOLS = 2048  # at which the coupling takes 134 MB


@dataclass(frozen=True, eq=False)
class Nodes:
    """ln p(x) = pull·x − x·coupling·x / 2 + Σ_i known[level of x_i, i], less a constant.

    A node is the real or the imaginary part of a symbol. Only those that carry data are here.

    Attributes:
        used: bool [axis, N, M], where they lie.
    """

    used: Array
    coupling: Array
    pull: Array
    known: Array

    @classmethod
    def of(cls, problem: Problem) -> "Nodes":
        axes, data = problem.qam._axes, problem.mask > 0
        used, precision = np.stack([data] * axes), 2 / problem.noise_var
        gram = precision * _gram(problem)[np.ix_(data.ravel(), data.ravel())]
        matched = precision * to_grid(problem.matched(), data.shape[1])[data]
        known = np.zeros((len(problem.qam.levels), used.sum()))
        if problem.known is not None:
            known += problem.known[:, used]
        if axes == 1:
            return cls(used, gram.real.copy(), matched.real, known)
        coupling = np.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
        return cls(used, coupling, np.concatenate([matched.real, matched.imag]), known)

    def on_grid(self, weights: Array) -> Array:
        """Probabilities [level, node] as [level, axis, N, M], with even odds where no node is."""
        grid = np.full((len(weights), *self.used.shape), 1 / len(weights))
        grid[:, self.used] = weights
        return grid


def _gram(problem: Problem) -> Array:
    """HᴴH between symbols, [N·M, N·M], summed over the antennas."""
    values, size = problem.taps.values, problem.mask.size
    received = np.arange(len(values) * size).reshape(-1, 1, size)
    places = np.broadcast_to(received, values.shape).ravel(), problem.taps.sources().ravel()
    channel = csr_array((values.ravel(), places), shape=(received.size, size))
    in_time = (channel.conj().T @ channel).toarray().reshape(problem.mask.shape * 2)
    return np.asarray(ifft(fft(in_time, axis=0), axis=2).reshape(size, size))
