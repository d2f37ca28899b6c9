"""LMMSE and expectation propagation (EP), on an exact banded solve in the time domain."""

import numpy as np
from scipy.linalg import solveh_banded

from otfs_runtime import to_grid, to_samples
from otfs_runtime._arrays import Array

from .base import Problem, level_weights, posterior


class BandedSolver:
    """Solves (GᴴG + ρ)x = b for the channel G in time.

    GᴴG is banded but for its corners, which the cyclic prefix fills. Taking the samples alternately
    from the frame's two ends brings those corners inside a band of twice the width.
    """

    def __init__(self, problem: Problem) -> None:
        size = problem.y.size
        sample = np.arange(size)
        self._place = np.minimum(2 * sample, 2 * (size - sample) - 1)
        self._order = np.argsort(self._place)
        width = min(2 * int(np.ptp(problem.delays)), size - 1)
        self._band = np.zeros((width + 1, size), complex)
        for first, first_tap in zip(problem.delays, problem.taps.conj(), strict=True):
            rows = np.roll(self._place, first)
            for second, second_tap in zip(problem.delays, problem.taps, strict=True):
                columns = np.roll(self._place, second)
                lower = rows >= columns
                self._band[(rows - columns)[lower], columns[lower]] += (first_tap * second_tap)[
                    lower
                ]

    def solve(self, target: Array, ridge: float) -> Array:
        band = self._band.copy()
        band[0] += ridge
        ordered = solveh_banded(
            band, target[self._order], overwrite_ab=True, lower=True, check_finite=False
        )
        return np.asarray(ordered[self._place])


def expectation_propagation(
    problem: Problem, iterations: int = 10, damping: float = 0.7
) -> tuple[Array, float]:
    """EP with one variance for all symbols. Its first iteration is the unbiased LMMSE detector."""
    solver, size = BandedSolver(problem), problem.y.shape[1]
    matched = problem.adjoint(to_samples(problem.y))
    # The channel's power over time and frequency stands in for the eigenvalues of GᴴG.
    bins = max(64, 2 * int(problem.delays.max()))
    response = np.exp(-2j * np.pi * np.outer(np.arange(bins) / bins, problem.delays))
    power = abs(response @ problem.taps[:, :: max(1, problem.y.size // 64)]) ** 2 + 1e-12

    prior, deviation = np.zeros_like(problem.y), 1.0
    for _ in range(iterations):
        ridge = problem.noise_var / deviation**2
        smoothed = to_grid(solver.solve(matched + ridge * to_samples(prior), ridge), size)
        gain = float(np.mean(power / (power + ridge)))
        estimate, variance = prior + (smoothed - prior) / gain, deviation**2 * (1 - gain) / gain
        mean, doubt = posterior(problem.qam, level_weights(problem.qam, estimate, variance))
        share = float(
            np.clip(
                (doubt * problem.mask).sum() / max(problem.mask.sum(), 1) / variance, 1e-6, 0.95
            )
        )
        prior = prior + damping * ((mean - share * estimate) / (1 - share) * problem.mask - prior)
        deviation += damping * ((variance * share / (1 - share)) ** 0.5 - deviation)
    return estimate, variance
