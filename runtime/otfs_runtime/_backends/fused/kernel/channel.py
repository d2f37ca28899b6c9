"""The channel in time, as taps in scratch memory: r[n] = Σ_i tap[i][n] · x[n − delay[i]]."""

from typing import NamedTuple

import triton
import triton.language as tl

from .arithmetic import add_product, parts
from .tiles import Pointer, Scalar, Tile, load, places, store_ring, zeros


class StoredTaps(NamedTuple):
    """Each antenna has a tap at the same `count` delays. `scale` gives them unit energy."""

    scratch: Pointer
    count: Scalar
    scale: Scalar


@triton.jit
def delay_list(scratch: Pointer, s: tl.constexpr) -> Pointer:
    return (scratch + s.scratch.delays).to(tl.pointer_type(tl.int32))


@triton.jit
def tap_ring(scratch: Pointer, antenna: Scalar, index: Scalar, s: tl.constexpr) -> Pointer:
    return scratch + s.scratch.taps + (antenna * s.most_taps + index) * s.ring


@triton.jit
def send(x: Tile, channel: StoredTaps, s: tl.constexpr) -> None:
    """Give a signal to `heard_at`."""
    at = channel.scratch + s.scratch.sent + places(s.pitch, s)
    store_ring(at, x * channel.scale, s.period, s)
    tl.debug_barrier()


@triton.jit
def heard_at(antenna: Scalar, channel: StoredTaps, s: tl.constexpr) -> Tile:
    """Hx, for the x that was last sent."""
    scratch, at, total = channel.scratch, places(s.pitch, s), zeros(s)
    for index in range(channel.count):
        delay = tl.load(delay_list(scratch, s) + index)
        x = load(scratch + s.scratch.sent + 2 * (s.period - delay) + at, s)
        real, imag = parts(load(tap_ring(scratch, antenna, index, s) + at, s))
        total = add_product(total, x, real, imag)
    return total


@triton.jit
def matched(heard: Tile, antenna: Scalar, channel: StoredTaps, s: tl.constexpr) -> Tile:
    """Hᴴ · heard, for one antenna."""
    scratch, at, total = channel.scratch, places(s.pitch, s), zeros(s)
    ring = scratch + s.scratch.heard + antenna * s.ring
    store_ring(ring + at, heard * channel.scale, s.period, s)
    tl.debug_barrier()
    for index in range(channel.count):
        later = 2 * tl.load(delay_list(scratch, s) + index)
        real, imag = parts(load(tap_ring(scratch, antenna, index, s) + later + at, s))
        total = add_product(total, load(ring + later + at, s), real, -imag)
    return total


@triton.jit
def add_gram(total: Tile, x: Tile, channel: StoredTaps, s: tl.constexpr) -> Tile:
    """total + HᴴHx"""
    send(x, channel, s)
    for antenna in range(s.antennas):
        total += matched(heard_at(antenna, channel, s), antenna, channel, s)
    return total


@triton.jit
def gram_diagonal(channel: StoredTaps, s: tl.constexpr) -> Tile:
    scratch, total = channel.scratch, zeros(s)
    for antenna in range(s.antennas):
        for index in range(channel.count):
            later = 2 * tl.load(delay_list(scratch, s) + index)
            tap = load(tap_ring(scratch, antenna, index, s) + later + places(s.pitch, s), s)
            total += tap * tap
    real, imag = parts(total * channel.scale * channel.scale)
    return tl.interleave(real + imag, real + imag)
