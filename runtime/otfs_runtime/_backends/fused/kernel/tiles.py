"""A signal as a tile [N, 2M], with the real and imaginary node of each symbol side by side.

A row is a Doppler bin, or a time slot. Both axes are padded to powers of two, and a signal is zero
in the padding.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Tile: TypeAlias = tl.tensor
Scalar: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor
Several: TypeAlias = tl.tuple


@triton.jit
def row_index(s: tl.constexpr) -> Tile:
    return tl.arange(0, s.rows)[:, None]


@triton.jit
def node_index(s: tl.constexpr) -> Tile:
    return tl.arange(0, 2 * s.columns)[None, :]


@triton.jit
def delay_index(s: tl.constexpr) -> Tile:
    return tl.arange(0, s.columns)[None, :]


@triton.jit
def on_grid(s: tl.constexpr) -> Tile:
    return (row_index(s) < s.doppler_bins) & (node_index(s) < 2 * s.delay_bins)


@triton.jit
def zeros(s: tl.constexpr) -> Tile:
    return tl.zeros([s.rows, 2 * s.columns], tl.float32)


@triton.jit
def places(pitch: tl.constexpr, s: tl.constexpr) -> Tile:
    """Each node's offset in memory that has `pitch` symbols a row."""
    return row_index(s) * (2 * pitch) + node_index(s)


@triton.jit
def load(at: Pointer, s: tl.constexpr) -> Tile:
    return tl.load(at, on_grid(s), 0.0) if s.is_padded else tl.load(at)


@triton.jit
def store(at: Pointer, x: Tile, s: tl.constexpr) -> None:
    tl.store(at, x, on_grid(s) if s.is_padded else None)


@triton.jit
def store_ring(at: Pointer, x: Tile, period: tl.constexpr, s: tl.constexpr) -> None:
    """Store two periods of `x`, so that a circular shift is a plain offset."""
    store(at, x, s)
    store(at + 2 * period, x, s)


@triton.jit
def frame_mean(x: Tile, s: tl.constexpr) -> Scalar:
    return tl.sum(x) * (0.5 / s.symbols)


@triton.jit
def list_true(chosen: Tile, to: Pointer) -> Scalar:
    """Store the places at which a vector is true, in order. Returns their number."""
    ones = chosen.to(tl.int32)
    tl.store(to + tl.cumsum(ones, 0) - 1, tl.arange(0, chosen.shape[0]), chosen)
    return tl.sum(ones)
