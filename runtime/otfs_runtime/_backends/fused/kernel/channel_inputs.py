"""The graph's paths or taps, read into scratch memory. Paths on one delay become one tap, and
delays that hold nothing are left out, so padding costs nothing later."""

import triton
import triton.language as tl

from .arithmetic import rotated
from .channel import StoredTaps, delay_list, tap_ring
from .tensors import load_pairs
from .tiles import (
    Pointer,
    Scalar,
    Several,
    Tile,
    delay_index,
    list_true,
    on_grid,
    places,
    row_index,
    store_ring,
    zeros,
)

# The channel's power is sampled on a rank-1 lattice over time and frequency, whatever the grid.
LATTICE_POINTS, _LATTICE_STEP = tl.constexpr(512), tl.constexpr(189)


@triton.jit
def read_channel(given: Several, scratch: Pointer, s: tl.constexpr) -> tuple[StoredTaps, Scalar]:
    """`given` is (gains, delays, dopplers) or (taps,). Also returns the channel's raw strength,
    which is not finite if a value is not valid."""
    if s.max_taps:
        is_used, strength = _survey_taps(given[0], s)
    else:
        is_used, strength = _survey_paths(given, s)
    count = list_true(is_used, delay_list(scratch, s))
    tl.debug_barrier()
    energies = zeros(s)
    for antenna in range(s.antennas):
        for index in range(count):
            delay = tl.load(delay_list(scratch, s) + index)
            if s.max_taps:
                tap = load_pairs(_given_tap(given[0], antenna, delay, s), s)
            else:
                tap = _tap_of_paths(given, antenna, delay, s)
            store_ring(tap_ring(scratch, antenna, index, s) + places(s.pitch, s), tap, s.period, s)
            energies += tap * tap
    tl.debug_barrier()
    # Paths on one delay interfere, so the energy is not the sum of the squared gains.
    energy = tl.maximum(tl.sum(energies) / s.symbols, 1e-4 * strength + 1e-30)
    return StoredTaps(scratch, count, tl.rsqrt(energy)), strength


@triton.jit
def _given_tap(taps: Pointer, antenna: Scalar, delay: Scalar, s: tl.constexpr) -> Pointer:
    return taps + (antenna * s.max_taps + delay) * (2 * s.symbols)


@triton.jit
def _survey_taps(taps: Pointer, s: tl.constexpr) -> tuple[Tile, Scalar]:
    delay = tl.arange(0, s.columns)
    energies = tl.zeros([s.columns], tl.float32)
    for each in range(s.antennas * s.max_taps):
        tap = load_pairs(taps + each * (2 * s.symbols), s)
        energies += tl.where(delay == each % s.max_taps, tl.sum(tap * tap), 0.0)
    return energies != 0, tl.sum(energies) / s.symbols


@triton.jit
def _survey_paths(given: Several, s: tl.constexpr) -> tuple[Tile, Scalar]:
    is_used, strength = tl.zeros([s.columns], tl.int1), 0.0
    for path in range(s.antennas * s.max_paths):
        real, imag, delay, doppler = _path(given, path)
        power = real * real + imag * imag
        is_inside = (delay >= 0) & (delay < s.delay_bins)
        is_used |= tl.arange(0, s.columns) == tl.where(is_inside & (power != 0), delay, -1)
        strength += tl.where(is_inside & (tl.abs(doppler) < float("inf")), power, float("inf"))
    return is_used, strength


@triton.jit
def _path(given: Several, path: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    gains, delays, dopplers = given
    real, imag = tl.load(gains + 2 * path), tl.load(gains + 2 * path + 1)
    return real, imag, tl.load(delays + path), tl.load(dopplers + path)


@triton.jit
def _tap_of_paths(given: Several, antenna: Scalar, delay: Scalar, s: tl.constexpr) -> Tile:
    """A path's gain at a sample is a gain for the slot times a phase for the place within it."""
    tap = zeros(s)
    for path in range(s.max_paths):
        real, imag, own_delay, doppler = _path(given, antenna * s.max_paths + path)
        if own_delay == delay:
            by_slot = rotated(real, imag, doppler * (row_index(s) * (1 / s.doppler_bins)))
            cos, sin = rotated(1.0, 0.0, doppler * (delay_index(s) - delay) * (1 / s.symbols))
            tap += tl.interleave(
                by_slot[0] * cos - by_slot[1] * sin, by_slot[0] * sin + by_slot[1] * cos
            )
    return tl.where(on_grid(s), tap, 0.0)


@triton.jit
def power_samples(given: Several, channel: StoredTaps, s: tl.constexpr) -> Tile:
    """|H(t, f)|² over all antennas, in place of the eigenvalues of HᴴH."""
    point = tl.arange(0, LATTICE_POINTS)
    power = tl.full([LATTICE_POINTS], 1e-6, tl.float32)
    for antenna in range(s.antennas):
        total_real, total_imag = tl.zeros_like(power), tl.zeros_like(power)
        for index in range(channel.count if s.max_taps else s.max_paths):
            if s.max_taps:
                delay = tl.load(delay_list(channel.scratch, s) + index)
                sample = (2 * point + 1) * s.symbols // (2 * LATTICE_POINTS)
                at = _given_tap(given[0], antenna, delay, s) + 2 * sample
                real, imag, turns = tl.load(at), tl.load(at + 1), 0.0
            else:  # paths have a value between samples too
                real, imag, delay, doppler = _path(given, antenna * s.max_paths + index)
                turns = doppler * ((point + 0.5) * (1 / LATTICE_POINTS) - delay * (1 / s.symbols))
            lag = delay * point * _LATTICE_STEP & (LATTICE_POINTS - 1)
            response = rotated(real, imag, turns - lag * (1 / LATTICE_POINTS))
            total_real += response[0] * channel.scale
            total_imag += response[1] * channel.scale
        power += total_real * total_real + total_imag * total_imag
    return power
