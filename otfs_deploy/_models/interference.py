"""VAMP-GNN's message passing: how much of its neighbours' doubt leaks into each node."""

import numpy as np
import torch
from torch import Tensor

from .frame import Frame, same
from .operators import gather_rows, row_starts, wrap


class Interference:
    """Sums a value over each node's neighbours, weighted by the squared edges of HᴴH.

    An edge J joins real nodes with weight Re²J or Im²J, that is (|J|² ± Re J²)/2. The two terms
    come out as two channels. The table has one entry for each pair of paths, which is a shift in
    delay and a circulant matrix in Doppler. Edges are taken at the middle delay row.

    Attributes:
        strength: [B, 1, 1, 1], a node's total edge weight. `across_delay` is the part that joins
            different delays, and `across_doppler` the part that joins different Doppler bins.
        peak: the root of the sum of the weights' squares, which is large if few edges dominate.
        lags: [B, P²], each pair's difference in delay.
        steady: the real and imaginary parts, [B, P², 1], of each pair's share of the mean edge at
            its lag.
    """

    def __init__(self, frame: Frame) -> None:
        basis, paths = frame.basis, int(frame.delays.shape[1])
        size, slots, pairs = basis.delay_bins, basis.doppler_bins, paths * paths
        real, imag = frame.taps[:, :, size // 2].split(slots, -1)
        products = [
            real[:, :, None] * real[:, None] + imag[:, :, None] * imag[:, None],
            real[:, :, None] * imag[:, None] - imag[:, :, None] * real[:, None],
        ]
        lags = (frame.delays[:, None, :] - frame.delays[:, :, None]).reshape(-1, pairs)
        # Pairs with one lag add up before squaring, and then share the result.
        shared = same(lags)
        in_time = shared @ torch.cat(products, -1).reshape(-1, pairs, 2 * slots)
        real, imag = (in_time @ basis.to_doppler).split(slots, -1)
        is_edge = (lags.abs()[..., None] + basis.constant(np.arange(slots))).clamp(max=1)
        share = is_edge / (slots * shared.sum(2, keepdim=True))
        weights = torch.stack([real * real + imag * imag, real * real - imag * imag], 1)
        weights = weights * share[:, None]
        power, mean = weights[:, :1], slots**-0.5 / shared.sum(2, keepdim=True)
        self.strength = power.sum((2, 3), keepdim=True)
        self.across_delay = (power * (lags != 0).float()[:, None, :, None]).sum(
            (2, 3), keepdim=True
        )
        self.across_doppler = power[..., 1:].sum((2, 3), keepdim=True)
        self.peak = (
            (power * power * shared.sum(2)[:, None, :, None]).sum((2, 3), keepdim=True).sqrt()
        )
        self.lags, self.steady = lags, (real[..., :1] * mean, imag[..., :1] * mean)

        bins = np.arange(slots)
        offsets = basis.constant((bins - bins[:, None]).ravel() % slots, torch.int64)
        self._edges = weights.index_select(3, offsets).reshape(-1, 2, pairs * slots, slots)
        rows = wrap(basis.constant(np.arange(size)[:, None]) - lags[:, None], size).long()
        self._table = rows[:, None] + row_starts(lags, 2, size)[..., None, None]
        to_nodes = np.kron([[[1, 1]], [[1, -1]]], np.eye(slots))
        self._to_nodes = basis.constant(to_nodes)
        self._to_symbols = basis.constant(to_nodes.transpose(0, 2, 1) / 2)
        self._shape = (size, slots, pairs)

    def __call__(self, values: Tensor) -> Tensor:
        """[B, 1, M, 2N] → [B, 2, M, 2N]."""
        size, slots, pairs = self._shape
        neighbours = gather_rows(values @ self._to_symbols, slots, self._table)
        return neighbours.reshape(-1, 2, size, pairs * slots) @ self._edges @ self._to_nodes
