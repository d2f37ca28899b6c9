"""The matched-filter bound: each symbol detected as if all the others were known."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from otfs_runtime import Detector, ModelSpec, OtfsError, to_grid, to_samples
from otfs_runtime.internal import Array

from .base import FrameBackend, Problem, demapped


class GenieDetector(Detector):
    """No receiver can do this, and none can do better. It serves one thread."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, FrameBackend(spec, demapped(self._cancel_all_others)))
        self._sent: deque[Array] = deque()

    def reveal(self, symbols: ArrayLike) -> None:
        """Give the symbols, [N, M] or [B, N, M], that were sent in the frames to detect next."""
        self._sent = deque(np.reshape(symbols, (-1, self.spec.doppler_bins, self.spec.delay_bins)))

    def _cancel_all_others(self, problem: Problem) -> tuple[Array, Array]:
        if not self._sent:
            raise OtfsError("mfb: needs the sent symbols; call reveal(symbols) before detect")
        sent = self._sent.popleft()
        gathered = problem.taps.as_sent(abs(problem.taps.values) ** 2).sum((0, 1))
        energy = gathered.reshape(sent.shape).mean(0) + 1e-12
        noise = to_grid(problem.matched(to_samples(sent)), sent.shape[1])
        return sent + noise / energy, problem.noise_var / energy
