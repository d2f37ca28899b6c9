"""A batch of frames brought to the scale and layout that the models work in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .operators import Basis, path_taps
from .shifts import Shifts, shifts

# The native kernel repeats these bounds. They keep every later step finite in fp32.
MIN_NOISE, MAX_NOISE = 1e-5, 1e6
MAX_AMPLITUDE = 1e4


class PathTensors(NamedTuple):
    gains: Tensor  # [B, A·P, 2]
    dopplers: Tensor  # [B, A·P]


@dataclass(frozen=True)
class Frame:
    """The detector's inputs, scaled so that the channel has unit energy over all its antennas.

    Attributes:
        y: [B, A, M, 2N], in the delay-Doppler domain.
        mask: [B, 1, M, 2N], one where a node carries data.
        noise_var: [B, 1, 1, 1], per complex sample.
        taps: [B, A·P, M, 2N] in time, at `delays` [B, A·P], which are floats.
        paths: what the taps were made from, if anything. Only then may two taps share a delay.
            Otherwise each antenna's delays are 0 to P − 1.
        forwards, backwards: the shift tables of H and of its transpose.
        prior: [B, bits per axis, M, 2N], or None.
    """

    basis: Basis
    antennas: int
    wrap: str
    y: Tensor
    mask: Tensor
    noise_var: Tensor
    taps: Tensor
    delays: Tensor
    paths: PathTensors | None
    forwards: Shifts
    backwards: Shifts
    prior: Tensor | None


def normalise(inputs: Mapping[str, Tensor], wrap: str = "frame", axes: int = 2) -> Frame:
    """Build a `Frame` from the graph's inputs, by name. With one of `axes`, symbols are real."""
    y, mask = inputs["y"], inputs["mask"]
    antennas = int(y.shape[1]) if y.dim() == 5 else 1
    slots, size = int(mask.shape[1]), int(mask.shape[2])
    basis = Basis(size, slots, y.device)
    if "taps" in inputs:
        count = int(inputs["taps"].shape[-3])
        taps, paths = _as_rows(inputs["taps"], antennas * count, slots, size), None
        delays = 0 * inputs["noise_var"][:, None].clamp(max=1) + basis.constant(
            np.tile(np.arange(count), antennas)
        )
        strength = (taps * taps).sum((1, 2, 3)).reshape(-1, 1, 1) / (size * slots)
        energy = strength
    else:
        count = int(inputs["delays"].shape[-1])
        gains = inputs["gains"].reshape(-1, antennas * count, 2)
        delays, dopplers = (
            inputs[name].float().reshape(-1, antennas * count) for name in ("delays", "dopplers")
        )
        taps = path_taps(basis, gains, delays, dopplers)
        # PathTensors on one delay interfere, so the energy is not the sum of the squared gains.
        flat = taps.reshape(-1, count, 2 * size * slots)
        overlap = (flat @ flat.transpose(1, 2)) * same(delays.reshape(-1, count))
        energy = overlap.reshape(-1, antennas, count**2).sum((1, 2), keepdim=True).abs()
        energy, strength = energy / (size * slots), (gains * gains).sum((1, 2), keepdim=True)
    scale = torch.maximum(energy, 1e-4 * strength + 1e-30).sqrt().reciprocal()
    if "taps" not in inputs:
        paths = PathTensors(gains * scale, dopplers)
    scale = scale[..., None]
    # With no channel at all there is nothing to detect, and every output is zero.
    data = (mask * (strength > 0).float()).transpose(1, 2)[:, None]
    noise_var = inputs["noise_var"].reshape(-1, 1, 1, 1)
    return Frame(
        basis=basis,
        antennas=antennas,
        wrap=wrap,
        y=(_as_rows(y, antennas, slots, size) * scale).clamp(-MAX_AMPLITUDE, MAX_AMPLITUDE),
        mask=torch.cat([data, data if axes == 2 else 0 * data], -1),
        noise_var=(noise_var * scale * scale).clamp(MIN_NOISE, MAX_NOISE),
        taps=taps * scale,
        delays=delays,
        paths=paths,
        forwards=shifts(basis, delays, 1, antennas, wrap),
        backwards=shifts(basis, delays, -1, antennas, wrap),
        prior=_as_nodes(inputs["prior"], axes) if "prior" in inputs else None,
    )


def _as_rows(pairs: Tensor, channels: int, slots: int, size: int) -> Tensor:
    """Complex values in sample order → [B, C, M, 2N]."""
    rows = pairs.reshape(-1, slots, size, 2).permute(0, 2, 3, 1)
    return rows.reshape(-1, channels, size, 2 * slots)


def _as_nodes(llrs: Tensor, axes: int) -> Tensor:
    """The inverse of `to_grid_layout`."""
    slots, size, bits = (int(length) for length in llrs.shape[1:])
    pairs = llrs if axes == 2 else torch.cat([llrs, 0 * llrs], -1)
    parts = pairs.reshape(-1, slots, size, bits // axes, 2).permute(0, 3, 2, 4, 1)
    return parts.reshape(-1, bits // axes, size, 2 * slots)


def paths_of(frame: Frame) -> PathTensors:
    assert frame.paths is not None, "the spec refuses taps for a family that needs paths"
    return frame.paths


def frame_mean(x: Tensor) -> Tensor:
    return x.mean((1, 2, 3), keepdim=True)


def same(values: Tensor) -> Tensor:
    """[B, K] → [B, K, K]: one where two entries are equal."""
    return (values[:, :, None] == values[:, None, :]).float()


def to_grid_layout(x: Tensor) -> Tensor:
    """[B, C, M, 2N] → [B, N, M, 2C], with the real and imaginary node of each channel adjacent."""
    channels, size, width = (int(length) for length in x.shape[1:])
    parts = x.reshape(-1, channels, size, 2, width // 2).permute(0, 4, 2, 1, 3)
    return parts.reshape(-1, width // 2, size, 2 * channels)
