"""The neighbour table of the paper's pair-wise Markov random field."""

import numpy as np
import torch
from torch import Tensor

from .forms import (
    as_index,
    fusing,
    gather_rows,
    lengths,
    nearest,
    row_starts,
    short_factors,
    sum_terms,
)
from .frame import Frame, paths_of, same
from .operators import wrap


class Neighbours:
    """Averages node features over each node's neighbours in H̃ᵀH̃.

    Two symbols are neighbours when they reach one received sample, so their offset is the
    difference of two paths' bins. The table walks out along each of the P paths and back along
    each, which gathers 2P rows a symbol where listing the offsets would gather P(P − 1). A P × P
    weight between the two legs masks padding and counts an offset that several pairs share once.
    The real and imaginary node of a symbol have the same neighbours.

    With `whole_columns`, every Doppler bin of a delay is reached, as when all taps make edges.
    """

    def __init__(self, frame: Frame, whole_columns: bool = False) -> None:
        basis = frame.basis
        self._size, self._slots = basis.delay_bins, basis.doppler_bins
        self._paths, self._whole_columns = int(frame.delays.shape[1]), whole_columns
        size, slots, paths = self._size, self._slots, self._paths
        bins = nearest(paths_of(frame).dopplers) * (0 if whole_columns else 1)

        def between(values: Tensor, period: int) -> Tensor:
            return wrap(values[:, :, None] - values[:, None, :], period).reshape(-1, paths**2)

        offset = between(frame.delays, size) * slots + between(bins, slots)
        active = active_paths(frame)
        used = (active[:, :, None] * active[:, None, :]).reshape(-1, paths**2)
        if not whole_columns:
            used = used * (offset != 0).float()
        weight = used / (same(offset) * used[:, None, :]).sum(2).clamp(min=1)
        degree = 2 * weight.sum(1, keepdim=True)
        self._weight = (weight / degree.clamp(min=1)).reshape(-1, paths, paths)

        self._pairs = None
        if fusing() and short_factors(paths**2) and not whole_columns:
            # One gather for each pair of paths reads more, but needs no matrix product.
            lag, shift = between(frame.delays, size), between(bins, slots)
            row = wrap(basis.constant(np.arange(size)) + lag[:, :, None], size)
            column = wrap(basis.constant(np.arange(slots)) + shift[:, :, None], slots)
            self._pairs = as_index(row[..., None] * slots + column[:, :, None]).reshape(
                -1, 1, paths**2 * size * slots
            )

        def leg(sign: int) -> Tensor:
            row = wrap(basis.constant(np.arange(size)) + sign * frame.delays[:, :, None], size)
            column = wrap(basis.constant(np.arange(slots)) + sign * bins[:, :, None], slots)
            return as_index(row[..., None] * slots + column[:, :, None]).reshape(
                -1, paths, size * slots
            )

        self._both = basis.constant(np.tile(np.eye(slots), (2, 1)))
        # Sums are written as matrix products, which ONNX Runtime runs faster at these shapes.
        self._every_path = basis.constant(np.ones((1, paths)))
        self._inward = leg(-1) + row_starts(bins, 1, size * slots)[..., None]
        self._outward = leg(1) + row_starts(bins, paths, size * slots)[..., None]

    def mean(self, nodes: Tensor) -> Tensor:
        """[B, C, nodes] → the neighbours' mean, of the same shape."""
        channels, size, slots, paths = int(nodes.shape[1]), self._size, self._slots, self._paths
        if self._pairs is not None:
            return self._mean_by_pairs(nodes, self._pairs)
        cells = nodes.reshape(-1, channels * size, 2 * slots) @ self._both.to(nodes.dtype)
        if self._whole_columns:
            cells = cells.mean(2, keepdim=True).repeat(1, 1, slots)
        rows = cells.reshape(-1, channels, size * slots).transpose(1, 2)
        samples = gather_rows(rows, channels, self._inward)
        mixed = self._weight.to(nodes.dtype) @ samples.reshape(-1, paths, size * slots * channels)
        legs = gather_rows(mixed, channels, self._outward).reshape(
            -1, paths, size * slots * channels
        )
        total = (self._every_path.to(nodes.dtype) @ legs).reshape(-1, size * slots, channels)
        mean = total.transpose(1, 2).reshape(-1, channels * size, slots)
        return (mean @ self._both.t().to(nodes.dtype)).reshape(-1, channels, 2 * size * slots)

    def _mean_by_pairs(self, nodes: Tensor, pairs: Tensor) -> Tensor:
        channels, size, slots, count = lengths(nodes)[0], self._size, self._slots, self._paths**2
        cells = (
            nodes.reshape(-1, channels, size, 2, slots).sum(3).reshape(-1, channels, size * slots)
        )
        found = cells.gather(2, pairs + torch.tensor([[0]] * channels).to(pairs))
        weight = self._weight.to(nodes.dtype).reshape(-1, 1, count, 1)
        terms = found.reshape(-1, channels, count, size * slots) * weight
        mean = sum_terms(terms, [channels], count, [size, slots])
        return torch.cat([mean, mean], -1).reshape(-1, channels, 2 * size * slots)


def active_paths(frame: Frame) -> Tensor:
    """[B, P]: one for a path and zero for padding."""
    return (paths_of(frame).gains.abs().sum(2) > 0).float()
