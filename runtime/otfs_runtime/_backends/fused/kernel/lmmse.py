"""VAMP's linear stage: (HᴴH + ρ)x = Hᴴy + ρa by conjugate gradients, in time.

The torch model's `LmmseStage` gives the reasons for each step.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .arithmetic import parts, reciprocal
from .channel import add_gram, heard_at, matched, send
from .channel_inputs import LATTICE_POINTS
from .frame import ScaledFrame, received
from .interference import copies_of
from .tiles import Pointer, Scalar, Tile, frame_mean, node_index, row_index, zeros
from .transforms import from_frequency, to_doppler, to_frequency, to_time

_TINY = tl.constexpr(1e-20)


class Solve(NamedTuple):
    """x, and Hᴴ(y − Hx). Neither depends on the prior, so a change of prior costs no product."""

    solution: Tile
    pull: Tile


@triton.jit
def ridge_for(frame: ScaledFrame, variance: Scalar, floor: Scalar, hardness: Scalar) -> Scalar:
    return frame.noise_var / variance + floor * tl.clamp(hardness, 1e-4, 1.0)


@triton.jit
def misfit_of(x: Tile, frame: ScaledFrame, s: tl.constexpr) -> tuple[Tile, Scalar]:
    """Hᴴ(y − Hx) and the mean square of y − Hx."""
    channel, pull, squares = frame.channel, zeros(s), zeros(s)
    send(x, channel, s)
    for antenna in range(s.antennas):
        error = tl.load(received(antenna, channel.scratch, s)) - heard_at(antenna, channel, s)
        pull += matched(error, antenna, channel, s)
        squares += error * error
    return pull, frame_mean(squares, s) * (1 / s.antennas)


@triton.jit
def open_solve(
    mean: Tile, ridge: Scalar, products: Tile, frame: ScaledFrame, tables: Pointer, s: tl.constexpr
) -> Solve:
    """One step from the prior's mean, by the inverse of HᴴH averaged between two wraps."""
    scratch = frame.channel.scratch
    steady = products * copies_of(node_index(s) // 2, s)
    if not s.wraps_in_slot:
        average = tl.sum(steady, 0, keep_dims=True) * s.doppler_bins**-0.5
        steady = tl.where(row_index(s) == 0, average, 0.0)
    spectrum, _ = parts(to_frequency(steady, scratch, tables, s))
    inverse = reciprocal(tl.maximum(spectrum, 0.0) + ridge)

    start = to_time(mean, tables, s)
    residual = misfit_of(start, frame, s)[0]
    divided = to_frequency(residual, scratch, tables, s) * tl.interleave(inverse, inverse)
    direction = from_frequency(divided, scratch, tables, s)
    energy = frame_mean(residual * direction, s)
    step, residual = _descend(direction, energy, residual, ridge, frame, s)
    return Solve(start + step, residual + ridge * step)


@triton.jit
def _descend(
    direction: Tile,
    energy: Scalar,
    residual: Tile,
    ridge: Scalar,
    frame: ScaledFrame,
    s: tl.constexpr,
) -> tuple[Tile, Tile]:
    """The step to the lowest point along `direction`, and the residual there."""
    image = add_gram(ridge * direction, direction, frame.channel, s)
    length = energy / (frame_mean(direction * image, s) + _TINY)
    return length * direction, residual - length * image


@triton.jit
def solve_for(
    prior: Tile, ridge: Scalar, last: Solve, diagonal: Tile, frame: ScaledFrame, s: tl.constexpr
) -> tuple[Solve, Scalar]:
    """Go on from the `last` solve. Also returns the mean square of the final step."""
    solution, inverse = last.solution, reciprocal(diagonal + ridge)
    residual = last.pull + ridge * (prior - solution)
    direction, step, energy = zeros(s), zeros(s), 1.0
    for _ in range(s.cg_steps):
        last_energy, energy = energy, frame_mean(residual * residual * inverse, s)
        direction = residual * inverse + energy / (last_energy + _TINY) * direction
        step, residual = _descend(direction, energy, residual, ridge, frame, s)
        solution += step
    return Solve(solution, residual - ridge * (prior - solution)), frame_mean(step * step, s)


@triton.jit
def extrinsic_estimate(
    solve: Solve,
    mean: Tile,
    variance: Scalar,
    ridge: Scalar,
    frame: ScaledFrame,
    tables: Pointer,
    s: tl.constexpr,
) -> tuple[Tile, Scalar]:
    """The estimate r and its variance, from the filter's mean response, its ripple about that, and
    the noise that it lets through."""
    inverse = reciprocal(frame.power + ridge)
    gain = tl.sum(frame.power * inverse) * (1 / LATTICE_POINTS)
    relative = frame.power * inverse * (1 / gain)
    ripple = tl.sum((relative - 1) * (relative - 1)) * (1 / LATTICE_POINTS)
    noise = frame.noise_var * tl.sum(relative * inverse) * (1 / LATTICE_POINTS) / gain
    move = tl.clamp((to_doppler(solve.solution, tables, s) - mean) * (1 / gain), -1e3, 1e3)
    observed = (frame_mean(move * move, s) - noise) / (1 + ripple)
    return mean + move, tl.maximum(variance, observed) * ripple + noise
