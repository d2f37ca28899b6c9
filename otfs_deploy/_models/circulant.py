"""The part of HᴴH that does not change over the frame, which a DFT of all MN samples inverts."""

import math

import numpy as np
import torch
from torch import Tensor

from .interference import Interference
from .operators import Basis, wrap


def solve_circulant(basis: Basis, gram: Interference, target: Tensor, ridge: Tensor) -> Tensor:
    """(C + ρ)⁻¹ · target, in time, where C is HᴴH averaged over the frame.

    The long DFT is one along the slots, a twiddle and one along the rows. It leaves frequency
    k + N·m at row m and column k.
    """
    size, slots = basis.delay_bins, basis.doppler_bins
    row, column = np.arange(size)[:, None], np.arange(slots)
    quarter_turn = basis.constant(np.kron([[0, 1], [-1, 0]], np.eye(slots)))
    twiddle = np.tile(2 * np.pi * row * column / (size * slots), 2)
    along_rows = 2 * np.pi * (row * row.T % size) / size
    twiddle_cos, twiddle_sin = basis.constant(np.cos(twiddle)), basis.constant(np.sin(twiddle))
    cos, sin = basis.constant(np.cos(along_rows)), basis.constant(np.sin(along_rows))

    x = target @ basis.to_doppler
    x = x * twiddle_cos - x @ quarter_turn * twiddle_sin
    x = (cos @ x - sin @ (x @ quarter_turn)) / (size * (_spectrum(basis, gram) + ridge))
    x = cos @ x + sin @ (x @ quarter_turn)
    return (x * twiddle_cos + x @ quarter_turn * twiddle_sin) @ basis.to_time


def _spectrum(basis: Basis, gram: Interference) -> Tensor:
    """C's eigenvalues, [B, 1, M, 2N]."""
    size, slots = basis.delay_bins, basis.doppler_bins
    coarse = wrap(basis.constant(np.arange(size)[:, None]) * gram.lags[:, None], size)
    coarse = coarse * (2 * math.pi / size)
    fine = gram.lags[..., None] * basis.constant(2 * np.pi * np.arange(slots) / (size * slots))
    real, imag = gram.steady
    cos, sin = fine.cos(), fine.sin()
    spectrum = coarse.cos() @ (real * cos + imag * sin) + coarse.sin() @ (imag * cos - real * sin)
    return torch.cat([spectrum, spectrum], -1).clamp(min=0)[:, None]
