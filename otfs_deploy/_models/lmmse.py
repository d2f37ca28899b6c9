"""VAMP's linear stage: an LMMSE estimate by conjugate gradients, in the time domain."""

import math

import numpy as np
import torch
from torch import Tensor

from .band import Band
from .circulant import solve_circulant
from .forms import as_nodes, barrier, fusing, lengths, total, with_lengths
from .frame import Frame, frame_mean, same
from .interference import Interference
from .operators import rotate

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

    def __init__(
        self, frame: Frame, gram: Interference, steps: int, start: Tensor | None = None
    ) -> None:
        """`start` is the first solve's first guess, if not zero."""
        self._frame, self._gram, self._steps, self._is_first = frame, gram, steps, True
        basis = frame.basis
        # Signals in time are held in blocks of rows; see `Shifts`.
        self._blocks = math.gcd(basis.delay_bins, 4) if frame.antennas == 1 and not fusing() else 1
        back = frame.backwards.adjoint(frame.taps)
        self._taps = frame.forwards.weights(frame.taps, self._blocks)
        self._back_taps = frame.backwards.weights(back, self._blocks)
        self._finish = frame.forwards.finish
        self._diagonal = self._in_blocks(_diagonal(frame, back))
        self._power = _power_samples(frame)
        self._y = self._in_time(frame.y)
        self._solution = self._pull = self._in_blocks(0 * frame.mask)
        self._band = Band(frame, back) if fusing() and Band.suits(frame) else None
        self._residual = self._finish(self._adjoint(self._y))
        if start is not None:
            self._solution = self._in_time(start)
            self._residual = self._residual - self._gram_times(self._solution)

    @property
    def solution(self) -> Tensor:
        """The last solve's x, [B, 1, M, 2N] in the delay-Doppler domain."""
        return as_nodes(self._as_grid(self._solution) @ self._frame.basis.to_doppler)

    def estimate(
        self,
        mean: Tensor,
        variance: Tensor,
        ridge_floor: Tensor,
        unsolved_scale: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The extrinsic estimate r and its variance, for a prior with those moments per node.

        `ridge_floor` keeps the system well enough conditioned for a few steps, as far as those
        remedies do not. The variance must not be too small, or the iteration feeds on its own
        confidence and diverges. So it is that of the filter really used; it believes a larger prior
        variance if the estimate moves further than the stated one explains; and it counts what the
        solve has left undone, as `unsolved_scale` times the square of its last step.
        """
        noise_var = self._frame.noise_var / 2
        hardness = self._gram.across_delay
        if self._is_first:
            hardness = torch.minimum(hardness, 10 * self._gram.across_doppler)
        ridge = noise_var / variance + ridge_floor * hardness.clamp(1e-4, 1.0)
        gain, ripple, noise = self._filter_moments(ridge, noise_var)
        last_step = self._solve(self._in_time(mean), ridge)
        move = ((self.solution - mean) / gain).clamp(-1e3, 1e3)
        observed = (frame_mean(move * move) - noise) / (1 + ripple)
        unsolved = unsolved_scale * frame_mean(last_step * last_step)
        return mean + move, torch.maximum(variance, observed) * ripple + noise + unsolved

    def _filter_moments(self, ridge: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The filter's mean response, its relative variance, and the noise that it lets through."""
        loaded = self._power + ridge
        response = self._power / loaded
        gain = frame_mean(response)
        relative = response / gain
        uneven = relative - 1
        return gain, frame_mean(uneven * uneven), noise_var * frame_mean(relative / loaded) / gain

    def misfit(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """Hᴴ(y − Hm) and the mean square of y − Hm, for symbols m."""
        error = self._y - self._finish(self._forward(symbols, from_doppler=True))
        pull = self._as_grid(self._finish(self._adjoint(error), self._frame.basis.dft))
        return as_nodes(pull), frame_mean(error * error)

    def _gram_times(self, x: Tensor) -> Tensor:
        """HᴴHx, in time."""
        if self._band:
            return self._band(x)
        width = 2 * self._frame.basis.doppler_bins
        return self._finish(self._adjoint(barrier(self._forward(x), width)))

    def _forward(self, x: Tensor, from_doppler: bool = False) -> Tensor:
        return self._frame.forwards.apply(x, self._taps, from_doppler, blocks=self._blocks)

    def _adjoint(self, x: Tensor) -> Tensor:
        each = self._frame.backwards.apply(x, self._back_taps, blocks=self._blocks)
        return each if self._frame.antennas == 1 else total(each, 1)

    def _in_time(self, x: Tensor) -> Tensor:
        return self._in_blocks(self._as_grid(x) @ self._frame.basis.to_time)

    def _in_blocks(self, x: Tensor) -> Tensor:
        rows, width = self._frame.basis.delay_bins // self._blocks, int(x.shape[-1])
        return as_nodes(x) if self._blocks == 1 else x.reshape(-1, self._blocks, rows, width)

    def _as_grid(self, x: Tensor) -> Tensor:
        basis = self._frame.basis
        grid = [basis.delay_bins, 2 * basis.doppler_bins]
        return with_lengths(x, [math.prod(lengths(x)) // math.prod(grid), *grid])

    def _solve(self, prior: Tensor, ridge: Tensor) -> Tensor:
        """By conjugate gradients. Returns the last step taken."""
        self._residual = self._residual + ridge * (prior - self._solution) - self._pull
        if self._is_first:
            self._open(ridge)
        diagonal = self._diagonal + ridge
        direction = self._residual / diagonal
        energy = frame_mean(self._residual * direction)
        step = self._descend(direction, energy, ridge)
        for _ in range(1, self._steps):
            scaled = self._residual / diagonal
            last_energy, energy = energy, frame_mean(self._residual * scaled)
            direction = scaled + energy / (last_energy + _TINY) * direction
            step = self._descend(direction, energy, ridge)
        self._pull = ridge * (prior - self._solution)
        return step

    def _open(self, ridge: Tensor) -> None:
        target = self._as_grid(self._residual)
        direction = self._in_blocks(solve_circulant(self._frame, self._gram, target, ridge))
        self._is_first = False
        self._descend(direction, frame_mean(self._residual * direction), ridge)

    def _descend(self, direction: Tensor, energy: Tensor, ridge: Tensor) -> Tensor:
        """Go to the lowest point along `direction`, whose product with the residual is `energy`."""
        image = self._gram_times(direction) + ridge * direction
        length = energy / (frame_mean(direction * image) + _TINY)
        step = length * direction
        self._solution, self._residual = self._solution + step, self._residual - length * image
        return step


def _diagonal(frame: Frame, back_taps: Tensor) -> Tensor:
    """The diagonal of HᴴH in time, [B, 1, M, 2N]."""
    count, size, width = (int(length) for length in back_taps.shape[1:])
    flat = merged = back_taps.reshape(-1, count // frame.antennas, size * width)
    if frame.paths is not None:
        merged = same(frame.delays.reshape(-1, count // frame.antennas)) @ flat
    parts = (flat * merged).reshape(-1, count, size, width).sum(1, keepdim=True)
    both = frame.basis.constant(np.tile(np.eye(width // 2), (2, 2)))
    return (parts @ both).clamp(min=0)


def _power_samples(frame: Frame) -> Tensor:
    """|H(t, f)|² over all antennas, [B, 1, 1, points], in place of the eigenvalues of HᴴH."""
    basis, points = frame.basis, np.arange(_LATTICE_POINTS)
    size, slots, count = basis.delay_bins, basis.doppler_bins, int(frame.delays.shape[1])
    time = (points + 0.5) / _LATTICE_POINTS
    frequency = points * _LATTICE_STEP % _LATTICE_POINTS / _LATTICE_POINTS
    if frame.paths is None:
        slot, row = np.divmod((time * size * slots).astype(int), size)
        flat = frame.taps.reshape(-1, count, 2 * size * slots)
        real, imag = (
            flat.index_select(2, basis.constant((2 * row + part) * slots + slot, torch.int64))
            for part in (0, 1)
        )
        angle = 2 * np.pi * np.outer(np.arange(count) % (count // frame.antennas), frequency)
        cos, sin = basis.constant(np.cos(angle)), basis.constant(np.sin(angle))
        real, imag = real * cos + imag * sin, imag * cos - real * sin
    else:  # paths have a value between samples too
        delays, dopplers = frame.delays[..., None], frame.paths.dopplers[..., None]
        lag = delays * basis.constant(frequency)
        since_sent = basis.constant(time) - delays / (size * slots)
        real, imag = rotate(frame.paths.gains, dopplers * since_sent - (lag - torch.floor(lag)))
    shape = (-1, frame.antennas, count // frame.antennas, _LATTICE_POINTS)
    real, imag = (part.reshape(shape).sum(2, keepdim=True) for part in (real, imag))
    return (real * real + imag * imag).sum(1, keepdim=True) + 1e-6
