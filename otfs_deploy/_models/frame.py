"""A batch of frames brought to the scale and layout that the models work in."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .operators import Basis, Shifts, path_taps

# The native kernel repeats these bounds. They keep every later step finite in fp32.
MIN_NOISE, MAX_NOISE = 1e-5, 1e6
MAX_AMPLITUDE = 1e4


@dataclass(frozen=True)
class Frame:
    """The detector's inputs, scaled so that the channel has unit energy.

    Attributes:
        y: [B, 1, M, 2N], in the delay-Doppler domain.
        mask: [B, 1, M, 2N], one where a node carries data.
        noise_var: [B, 1, 1, 1], per complex sample.
        gains: [B, P, 2]. `delays` and `dopplers` are [B, P] floats.
        taps: [B, P, M, 2N], from `path_taps`.
        forwards, backwards: the shift tables of H and of its transpose.
    """

    basis: Basis
    y: Tensor
    mask: Tensor
    noise_var: Tensor
    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    taps: Tensor
    forwards: Shifts
    backwards: Shifts


def normalise(
    y: Tensor, gains: Tensor, delays: Tensor, dopplers: Tensor, noise_var: Tensor, mask: Tensor
) -> Frame:
    """Build a `Frame` from the graph's inputs."""
    slots, size, paths = int(y.shape[1]), int(y.shape[2]), int(gains.shape[1])
    basis = Basis(size, slots, y.device)
    delays = delays.float()
    taps = path_taps(basis, gains, delays, dopplers)
    # Paths on one delay interfere, so the energy is not the sum of the squared gains.
    flat = taps.reshape(-1, paths, 2 * size * slots)
    overlap = (flat @ flat.transpose(1, 2)) * same(delays)
    energy = overlap.sum((1, 2), keepdim=True).abs() / (size * slots)
    strength = (gains * gains).sum((1, 2), keepdim=True)
    scale = (1 / torch.sqrt(torch.maximum(energy, 1e-4 * strength + 1e-30)))[..., None]
    rows = y.permute(0, 2, 3, 1).reshape(-1, 1, size, 2 * slots)
    # With no path at all there is nothing to detect, and every output is zero.
    data = (mask * (strength > 0).float()).transpose(1, 2)[:, None]
    return Frame(
        basis=basis,
        y=(rows * scale).clamp(-MAX_AMPLITUDE, MAX_AMPLITUDE),
        mask=torch.cat([data, data], -1),
        noise_var=(noise_var.reshape(-1, 1, 1, 1) * scale * scale).clamp(MIN_NOISE, MAX_NOISE),
        gains=gains * scale[..., 0],
        delays=delays,
        dopplers=dopplers,
        taps=taps * scale,
        forwards=Shifts(basis, delays, 1),
        backwards=Shifts(basis, delays, -1),
    )


def frame_mean(x: Tensor) -> Tensor:
    return x.mean((2, 3), keepdim=True)


def same(values: Tensor) -> Tensor:
    """[B, K] → [B, K, K]: one where two entries are equal."""
    return (values[:, :, None] == values[:, None, :]).float()


def to_grid_layout(x: Tensor) -> Tensor:
    """[B, C, M, 2N] → [B, N, M, 2C], with the real and imaginary node of each channel adjacent."""
    channels, size, width = (int(length) for length in x.shape[1:])
    parts = x.reshape(-1, channels, size, 2, width // 2).permute(0, 4, 2, 1, 3)
    return parts.reshape(-1, width // 2, size, 2 * channels)
