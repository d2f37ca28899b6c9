"""A frame's inputs, brought to the scale that the models work in."""

from typing import NamedTuple

import triton
import triton.language as tl

from .arithmetic import parts
from .channel import StoredTaps
from .channel_inputs import power_samples, read_channel
from .tensors import load_pairs
from .tiles import Pointer, Scalar, Several, Tile, places, zeros
from .transforms import to_time

# The torch model's bounds. They keep every later step finite in fp32.
_MIN_NOISE, _MAX_NOISE, _MAX_AMPLITUDE = tl.constexpr(1e-5), tl.constexpr(1e6), tl.constexpr(1e4)


class ScaledFrame(NamedTuple):
    """The channel has unit energy over all its antennas. What they received is in scratch memory.

    Attributes:
        power: see `power_samples`.
        noise_var: of one real node.
        mask: one where a node carries data.
    """

    channel: StoredTaps
    power: Tile
    noise_var: Scalar
    mask: Tile


@triton.jit
def received(antenna: Scalar, scratch: Pointer, s: tl.constexpr) -> Pointer:
    """Where one antenna's y is, in time."""
    return scratch + s.scratch.y + antenna * s.tile + places(s.columns, s)


@triton.jit
def read_frame(
    y: Pointer,
    given: Several,
    noise_var: Scalar,
    mask: Pointer,
    tables: Pointer,
    scratch: Pointer,
    s: tl.constexpr,
) -> ScaledFrame:
    """A frame with no channel carries no data. Nor does one with a value that is not valid."""
    channel, strength = read_channel(given, scratch, s)
    sizes = zeros(s)
    for antenna in range(s.antennas):
        grid = load_pairs(y + antenna * (2 * s.symbols), s)
        sizes += tl.abs(grid)
        grid = tl.clamp(grid * channel.scale, -_MAX_AMPLITUDE, _MAX_AMPLITUDE)
        tl.store(received(antenna, scratch, s), to_time(grid, tables, s))
    is_valid = (noise_var >= 0) & (tl.sum(sizes) + strength + noise_var < float("inf"))
    data, nothing = parts(tl.where(is_valid & (strength > 0), load_pairs(mask, s, 1), 0.0))
    return ScaledFrame(
        channel,
        power_samples(given, channel, s),
        tl.clamp(noise_var * channel.scale * channel.scale, _MIN_NOISE, _MAX_NOISE) / 2,
        tl.interleave(data, data if s.bits > 1 else nothing),
    )
