"""One frame of the graph's tensors, as tiles. Nothing is assumed of their alignment."""

import triton
import triton.language as tl

from .arithmetic import parts
from .tiles import Pointer, Tile, delay_index, row_index


@triton.jit
def _cells(at: Pointer, values: tl.constexpr, s: tl.constexpr) -> tuple[Pointer, Tile]:
    """Where each symbol's `values` begin, and whether it exists."""
    row, delay = row_index(s), delay_index(s)
    exists = (row < s.doppler_bins) & (delay < s.delay_bins)
    return at + (row * s.delay_bins + delay) * values, exists


@triton.jit
def load_pairs(at: Pointer, s: tl.constexpr, values: tl.constexpr = 2) -> Tile:
    """The first two of each symbol's `values`. With only one, the imaginary node gets zero."""
    cells, exists = _cells(at, values, s)
    real = tl.load(cells, exists, 0.0)
    imag = tl.load(cells + 1, exists, 0.0) if values > 1 else tl.zeros_like(real)
    return tl.interleave(real, imag)


@triton.jit
def store_pairs(at: Pointer, x: Tile, s: tl.constexpr, values: tl.constexpr = 2) -> None:
    cells, exists = _cells(at, values, s)
    real, imag = parts(x)
    tl.store(cells, real, exists)
    if values > 1:
        tl.store(cells + 1, imag, exists)
