"""VAMP's linear stage: an LMMSE estimate by conjugate gradients, in the time domain."""

import numpy as np
import torch
from torch import Tensor

from .circulant import solve_circulant
from .frame import Frame, frame_mean, same
from .interference import Interference
from .operators import adjoint, combine, rotate, spread

# The channel's power is sampled on a rank-1 lattice over time and frequency, whatever the grid.
_LATTICE_POINTS, _LATTICE_STEP = 512, 189
_TINY = 1e-20


class LmmseStage:
    """Solves (HᴴH + ρ)x = Hᴴy + ρa for one prior (a, ρ) after another.

    Each solve starts from the last one's solution and residual, so a change of prior costs no
    product with H. The matrix is at its worst in two cases, and each has an exact remedy. For paths
    on one delay it is diagonal in time, and that diagonal is the preconditioner. For paths with one
    Doppler it is circulant, and the first solve opens with a step by that circulant's inverse.
    """

    def __init__(self, frame: Frame, gram: Interference, steps: int) -> None:
        self._frame, self._gram, self._steps, self._is_first = frame, gram, steps, True
        back = adjoint(frame.taps, frame.backwards)
        self._taps, self._back_taps = spread(frame.taps), spread(back)
        self._diagonal = _diagonal(frame, back)
        self._power = _power_samples(frame)
        self._y = frame.y @ frame.basis.to_time
        self._solution = self._pull = 0 * self._y
        self._residual = self._adjoint(self._y)

    def estimate(
        self, mean: Tensor, variance: Tensor, ridge_floor: Tensor, unsolved_scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The extrinsic estimate r and its variance, for a prior with those moments per node.

        `ridge_floor` keeps the system well enough conditioned for a few steps, as far as those
        remedies do not. The variance must not be too small, or the iteration feeds on its own
        confidence and diverges. So it is that of the filter really used; it believes a larger prior
        variance if the estimate moves further than the stated one explains; and it counts what the
        solve has left undone, as `unsolved_scale` times the square of its last step.
        """
        basis, noise_var = self._frame.basis, self._frame.noise_var / 2
        hardness = self._gram.across_delay
        if self._is_first:
            hardness = torch.minimum(hardness, 10 * self._gram.across_doppler)
        ridge = noise_var / variance + ridge_floor * hardness.clamp(1e-4, 1)
        last_step = self._solve(mean @ basis.to_time, ridge)
        inverse = (self._power + ridge).reciprocal()
        response = self._power * inverse
        gain = frame_mean(response)
        uneven = response / gain - 1
        ripple = frame_mean(uneven * uneven)
        noise = noise_var * frame_mean(response * inverse) / (gain * gain)
        move = ((self._solution @ basis.to_doppler - mean) / gain).clamp(-1e3, 1e3)
        observed = (frame_mean(move * move) - noise) / (1 + ripple)
        unsolved = unsolved_scale * frame_mean(last_step * last_step)
        return mean + move, torch.maximum(variance, observed) * ripple + noise + unsolved

    def misfit(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """Hᴴ(y − Hm) and the mean square of y − Hm, for symbols m."""
        error = self._y - combine(self._frame.forwards(symbols, from_doppler=True), self._taps)
        return self._adjoint(error) @ self._frame.basis.to_doppler, frame_mean(error * error)

    def _adjoint(self, x: Tensor) -> Tensor:
        return combine(self._frame.backwards(x), self._back_taps)

    def _solve(self, prior: Tensor, ridge: Tensor) -> Tensor:
        """Returns the last step taken."""
        self._residual = self._residual + ridge * (prior - self._solution) - self._pull
        if self._is_first:
            direction = solve_circulant(self._frame.basis, self._gram, self._residual, ridge)
            self._descend(direction, frame_mean(self._residual * direction), ridge)
            self._is_first = False
        preconditioner = (self._diagonal + ridge).reciprocal()
        direction = self._residual * preconditioner
        energy = frame_mean(self._residual * direction)
        for _ in range(self._steps):
            step = self._descend(direction, energy, ridge)
            scaled = self._residual * preconditioner
            last_energy, energy = energy, frame_mean(self._residual * scaled)
            direction = scaled + energy / (last_energy + _TINY) * direction
        self._pull = ridge * (prior - self._solution)
        return step

    def _descend(self, direction: Tensor, energy: Tensor, ridge: Tensor) -> Tensor:
        """Go to the lowest point along `direction`, whose product with the residual is `energy`."""
        image = (
            self._adjoint(combine(self._frame.forwards(direction), self._taps)) + ridge * direction
        )
        length = energy / (frame_mean(direction * image) + _TINY)
        step = length * direction
        self._solution, self._residual = self._solution + step, self._residual - length * image
        return step


def _diagonal(frame: Frame, back_taps: Tensor) -> Tensor:
    """The diagonal of HᴴH in time, [B, 1, M, 2N]."""
    paths, size, width = (int(length) for length in back_taps.shape[1:])
    flat = back_taps.reshape(-1, paths, size * width)
    parts = (flat * (same(frame.delays) @ flat)).sum(1).reshape(-1, 1, size, width)
    both = frame.basis.constant(np.tile(np.eye(width // 2), (2, 2)))
    return (parts @ both).clamp(min=0)


def _power_samples(frame: Frame) -> Tensor:
    """|H(t, f)|², [B, 1, 1, points], which stands in for the eigenvalues of HᴴH."""
    basis, points = frame.basis, np.arange(_LATTICE_POINTS)
    time = basis.constant((points + 0.5) / _LATTICE_POINTS)
    frequency = basis.constant(points * _LATTICE_STEP % _LATTICE_POINTS / _LATTICE_POINTS)
    delays, dopplers = frame.delays[..., None], frame.dopplers[..., None]
    lag = delays * frequency
    since_sent = time - delays / (basis.delay_bins * basis.doppler_bins)
    real, imag = rotate(frame.gains, dopplers * since_sent - (lag - torch.floor(lag)))
    real, imag = real.sum(1), imag.sum(1)
    return (real * real + imag * imag + 1e-6)[:, None, None]
