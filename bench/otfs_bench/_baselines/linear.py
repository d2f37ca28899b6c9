"""LMMSE and expectation propagation (EP), on an exact banded solve in the time domain."""

import numpy as np
from scipy.linalg import solveh_banded

from otfs_runtime import to_grid, to_samples
from otfs_runtime.internal import Array

from .base import Problem, level_weights, posterior


class BandedSolver:
    """Solves (GᴴG + ρ)x = b for the channel G in time.

    GᴴG is banded but for its corners, which the wrap fills. Taking the samples alternately from the
    two ends of each wrap brings those corners inside a band of twice the width. Delay bins that
    carry no data are taken out of G.
    """

    def __init__(self, problem: Problem) -> None:
        values, delays, period = problem.taps
        size = problem.mask.size
        block, sample = np.divmod(np.arange(size), period)
        self._place = block * period + np.minimum(2 * sample, 2 * (period - sample) - 1)
        self._order = np.argsort(self._place)
        self._used = np.resize(problem.mask.any(0), size)
        sources = problem.taps.sources()
        width = min(2 * int(np.ptp(delays)), period - 1)
        self._band = np.zeros((width + 1, size), complex)
        for places, taps in zip(self._place[sources], values * self._used[sources], strict=True):
            for rows, first in zip(places, taps.conj(), strict=True):
                for columns, second in zip(places, taps, strict=True):
                    lower = rows >= columns
                    self._band[(rows - columns)[lower], columns[lower]] += (first * second)[lower]

    def solve(self, target: Array, ridge: float) -> Array:
        band = self._band.copy()
        band[0] += ridge
        ordered = solveh_banded(
            band,
            (target * self._used)[self._order],
            overwrite_ab=True,
            lower=True,
            check_finite=False,
        )
        return np.asarray(ordered[self._place])


def expectation_propagation(
    problem: Problem, iterations: int = 10, damping: float = 0.7
) -> tuple[Array, float]:
    """EP with one variance for all symbols. Its first iteration is the unbiased LMMSE detector."""
    solver, size, matched = BandedSolver(problem), problem.mask.shape[1], problem.matched()
    # The channel's power over time and frequency stands in for the eigenvalues of GᴴG.
    values, delays, _ = problem.taps
    bins = max(64, 2 * int(delays.max()))
    response = np.exp(-2j * np.pi * np.arange(bins)[:, None] / bins * delays[:, None])
    power = (abs(response @ values[..., :: max(1, problem.mask.size // 64)]) ** 2).sum(0) + 1e-12

    def beliefs(estimate: Array, variance: float) -> tuple[Array, float]:
        weights = level_weights(problem.qam, estimate, variance, problem.known)
        mean, doubt = posterior(problem.qam, weights)
        return mean, float((doubt * problem.mask).sum() / max(problem.mask.sum(), 1))

    prior, doubt = beliefs(np.zeros(problem.mask.shape, complex), np.inf)
    prior, deviation = prior * problem.mask, max(doubt, 1e-6) ** 0.5
    for _ in range(iterations):
        ridge = problem.noise_var / deviation**2
        smoothed = to_grid(solver.solve(matched + ridge * to_samples(prior), ridge), size)
        gain = float(np.mean(power / (power + ridge)))
        estimate, variance = prior + (smoothed - prior) / gain, deviation**2 * (1 - gain) / gain
        mean, doubt = beliefs(estimate, variance)
        share = float(np.clip(doubt / variance, 1e-6, 0.95))
        prior = prior + damping * ((mean - share * estimate) / (1 - share) * problem.mask - prior)
        deviation += damping * ((variance * share / (1 - share)) ** 0.5 - deviation)
    return estimate, variance
