"""VAMP-GNN's message passing: how much of its neighbours' doubt leaks into each node.

An edge J of HᴴH has a lag in delay and an offset in Doppler. It weighs |J|² on the sum of a
symbol's two nodes, and Re J² on their difference. Here a tile's column is a lag. The opposite lag
has the conjugate edges, so only one of the two is held.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .arithmetic import add_product, parts, product
from .channel import StoredTaps, delay_list, tap_ring
from .tiles import (
    Pointer,
    Scalar,
    Tile,
    delay_index,
    list_true,
    load,
    node_index,
    places,
    row_index,
    store_ring,
    zeros,
)
from .transforms import to_doppler, waves


class EdgeSums(NamedTuple):
    """As the torch model's `Interference`. The edges of `count` lags are in scratch memory."""

    across_delay: Scalar
    across_doppler: Scalar
    peak: Scalar
    strength: Scalar
    count: Scalar


@triton.jit
def _lag_list(scratch: Pointer, s: tl.constexpr) -> Pointer:
    return (scratch + s.scratch.lags).to(tl.pointer_type(tl.int32))


@triton.jit
def copies_of(lag: Tile, s: tl.constexpr) -> Tile:
    """How many lags a column stands for. In a slot wrap, M − lag is the opposite of lag."""
    if s.wraps_in_slot:
        return (2 * lag < s.delay_bins).to(tl.float32) + ((lag > 0) & (2 * lag <= s.delay_bins))
    else:
        return 1.0 + (lag > 0)


@triton.jit
def _at_middle(channel: StoredTaps, antenna: Scalar, index: Scalar, s: tl.constexpr) -> Tile:
    """A tap in the middle of each slot, in every column."""
    middle = tap_ring(channel.scratch, antenna, index, s) + 2 * (s.delay_bins // 2)
    return load(middle + row_index(s) * (2 * s.pitch) + node_index(s) % 2, s) * channel.scale


@triton.jit
def tap_products(channel: StoredTaps, s: tl.constexpr) -> Tile:
    """Σ_d conj(tap[d]) · tap[d + lag], in the middle of each slot."""
    scratch, column, products = channel.scratch, node_index(s) // 2, zeros(s)
    for antenna in range(s.antennas):
        by_delay = zeros(s)
        for index in range(channel.count):
            is_own = column == tl.load(delay_list(scratch, s) + index)
            by_delay = tl.where(is_own, _at_middle(channel, antenna, index, s), by_delay)
        ring = scratch + s.scratch.heard + antenna * s.ring + places(2 * s.delay_bins, s)
        store_ring(ring, by_delay, s.delay_bins, s)
        tl.debug_barrier()
        for index in range(channel.count):
            delay = tl.load(delay_list(scratch, s) + index)
            others = load(ring + 2 * delay, s)
            if not s.wraps_in_slot:
                others = tl.where(column + delay < s.delay_bins, others, 0.0)
            real, imag = parts(_at_middle(channel, antenna, index, s))
            products = add_product(products, others, real, -imag)
    return products


@triton.jit
def store_edges(products: Tile, scratch: Pointer, tables: Pointer, s: tl.constexpr) -> EdgeSums:
    """Keeps the weights' Hartley transform along Doppler, for each lag and for its opposite."""
    offset, lag = row_index(s), delay_index(s)
    real, imag = parts(to_doppler(products, tables, s))
    share = tl.where((offset > 0) | (lag > 0), 1 / s.doppler_bins, 0.0)
    power, copies = (real * real + imag * imag) * share, copies_of(lag, s)
    weight = power * copies
    halves = tl.interleave(weight, (real * real - imag * imag) * share * copies) / 2
    cos, sin = waves(tables, s)
    at = scratch + s.scratch.edges + places(s.columns, s)
    tl.store(at, product(cos + sin, halves) * s.doppler_bins**0.5)
    tl.store(at + s.tile, product(cos - sin, halves) * s.doppler_bins**0.5)
    count = list_true(tl.max(weight, 0) > 0, _lag_list(scratch, s))
    return EdgeSums(
        tl.sum(tl.where(lag > 0, weight, 0.0)),
        tl.sum(tl.where(offset > 0, weight, 0.0)),
        tl.sqrt(tl.sum(weight * power)),
        tl.sum(weight),
        count,
    )


@triton.jit
def leakage_of(
    values: Tile, edges: EdgeSums, scratch: Pointer, tables: Pointer, s: tl.constexpr
) -> Tile:
    """Both weighted sums over a symbol's neighbours, side by side.

    The Hartley transform turns each lag's convolution in Doppler into products. Its inverse takes
    one sum of them with cos, and the other with sin.
    """
    cos, sin = waves(tables, s)
    real, imag = parts(values)
    ring = scratch + s.scratch.doubts + places(2 * s.delay_bins, s)
    spectra = product(cos + sin, tl.interleave(real + imag, real - imag))
    store_ring(ring, spectra, s.delay_bins, s)
    tl.debug_barrier()
    column = scratch + s.scratch.edges + row_index(s) * (2 * s.columns) + node_index(s) % 2
    with_cos, with_sin = zeros(s), zeros(s)
    for index in range(edges.count):
        lag = tl.load(_lag_list(scratch, s) + index)
        earlier, later = load(ring + 2 * (s.delay_bins - lag), s), load(ring + 2 * lag, s)
        own, opposite = tl.load(column + 2 * lag), tl.load(column + 2 * lag + s.tile)
        with_cos = with_cos + opposite * earlier + own * later
        with_sin = with_sin + own * earlier + opposite * later
    return product(cos, with_cos) + product(sin, with_sin)
