"""DFTs between the delay-Doppler domain, time and frequency."""

import triton
import triton.language as tl

from .arithmetic import parts, product, rotated
from .tiles import Pointer, Tile, delay_index, node_index, on_grid, places, row_index, zeros

_TERMS = tl.constexpr(16)


@triton.jit
def waves(tables: Pointer, s: tl.constexpr) -> tuple[Tile, Tile]:
    """cos and sin of 2πkn/N, over √N."""
    at = tables + row_index(s) * s.rows + tl.arange(0, s.rows)[None, :]
    return tl.load(at + s.tables.cos), tl.load(at + s.tables.sin)


@triton.jit
def _along_rows(x: Tile, tables: Pointer, sign: tl.constexpr, s: tl.constexpr) -> Tile:
    cos, sin = waves(tables, s)
    real, imag = parts(product(sin, x))
    return product(cos, x) + sign * tl.interleave(-imag, real)


@triton.jit
def to_doppler(x: Tile, tables: Pointer, s: tl.constexpr) -> Tile:
    return _along_rows(x, tables, -1, s)


@triton.jit
def to_time(x: Tile, tables: Pointer, s: tl.constexpr) -> Tile:
    return _along_rows(x, tables, 1, s)


@triton.jit
def _along_delay(
    x: Tile, scratch: Pointer, tables: Pointer, sign: tl.constexpr, s: tl.constexpr
) -> Tile:
    """Σ_d x[n, d] · exp(sign · j2πdm/M), a few terms at a time. As a real matrix, that is a cosine
    which is a quarter turn off between a real and an imaginary node."""
    terms, total, to = scratch + s.scratch.terms, zeros(s), node_index(s)
    tl.debug_barrier()
    tl.store(terms + places(s.columns, s), x)
    tl.debug_barrier()
    for start in range(0, 2 * s.delay_bins, _TERMS):
        nodes = start + tl.arange(0, _TERMS)
        source = nodes[:, None]
        angle = 4 * (source // 2) * (to // 2) + (4 + sign * (source % 2 - to % 2)) * s.delay_bins
        matrix = tl.load(tables + s.tables.cosines + angle % (4 * s.delay_bins))
        total += product(tl.load(terms + row_index(s) * (2 * s.columns) + nodes[None, :]), matrix)
    return tl.where(on_grid(s), total, 0.0)


@triton.jit
def _twiddled(x: Tile, sign: tl.constexpr, s: tl.constexpr) -> Tile:
    real, imag = parts(x)
    real, imag = rotated(real, imag, row_index(s) * delay_index(s) * (sign / s.symbols))
    return tl.interleave(real, imag)


@triton.jit
def to_frequency(x: Tile, scratch: Pointer, tables: Pointer, s: tl.constexpr) -> Tile:
    """The DFT of the samples between two wraps, times √M. In a frame wrap, frequency k + N·m is at
    row k and column m."""
    if not s.wraps_in_slot:
        x = _twiddled(to_doppler(x, tables, s), -1, s)
    return _along_delay(x, scratch, tables, -1, s)


@triton.jit
def from_frequency(x: Tile, scratch: Pointer, tables: Pointer, s: tl.constexpr) -> Tile:
    x = _along_delay(x, scratch, tables, 1, s) * (1 / s.delay_bins)
    if not s.wraps_in_slot:
        x = to_time(_twiddled(x, 1, s), tables, s)
    return x
