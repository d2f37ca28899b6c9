"""A grid's constant matrices, and the taps that paths make on it.

A complex grid is held as `[B, C, M, 2N]`: one row for each delay bin, with the N real parts and
then the N imaginary parts. Along a row the index is the Doppler bin, or the time slot after an
inverse DFT.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .forms import fusing


class Basis:
    """The constant matrices of one grid. They multiply rows from the right."""

    def __init__(self, delay_bins: int, doppler_bins: int, device: torch.device) -> None:
        self.delay_bins, self.doppler_bins, self.device = delay_bins, doppler_bins, device
        self.dft = as_real(np.fft.fft(np.eye(doppler_bins), norm="ortho"))
        self.to_doppler, self.to_time = self.constant(self.dft), self.constant(self.dft.T)

    def constant(self, values: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=self.device)


def as_real(matrix: NDArray[Any]) -> NDArray[Any]:
    """A complex matrix as it acts on rows of real and then imaginary parts."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])


def wrap(values: Tensor, period: int) -> Tensor:
    """`values` modulo `period`, for whole numbers held as floats."""
    return values - period * torch.floor((values + 0.5) / period)


def rotate(gains: Tensor, turns: Tensor) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts of gains [B, P, 2] times exp(j2π · turns [B, P, ...])."""
    angle = 2 * math.pi * (turns - torch.floor(turns + 0.5))
    cos, sin = angle.cos(), angle.sin()
    real, imag = gains.reshape(-1, int(gains.shape[1]), *[1] * (turns.dim() - 3), 2).split(1, -1)
    return real * cos - imag * sin, real * sin + imag * cos


def path_taps(basis: Basis, gains: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
    """[B, P, M, 2N]: each path's gain at every received sample.

    That is a phase for the row times a gain for the slot, so one matrix product makes them all.
    """
    size, slots = basis.delay_bins, basis.doppler_bins
    speed, since_sent = dopplers[..., None], basis.constant(np.arange(size)) - delays[..., None]
    angle = (speed * since_sent * (2 * math.pi / (size * slots)))[..., None]
    real, imag = rotate(gains, speed * basis.constant(np.arange(slots) / slots))
    by_slot = torch.cat([real, imag, -imag, real], -1).reshape(
        -1, int(gains.shape[1]), 2, 2 * slots
    )
    if fusing():
        straight, crossed = torch.split(by_slot, 1, 2)
        return angle.cos() * straight + angle.sin() * crossed
    return torch.cat([angle.cos(), angle.sin()], -1) @ by_slot
