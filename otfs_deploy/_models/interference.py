"""VAMP-GNN's message passing: how much of its neighbours' doubt leaks into each node."""

import numpy as np
import torch
from torch import Tensor

from .convolution import ByDft, ByProduct, ByTable
from .forms import as_nodes, fusing, with_lengths
from .frame import Frame, same
from .operators import wrap

_MOST_FUSED_ENTRIES = 128  # beyond that, the DFT saves more arithmetic than its kernels cost


class Interference:
    """Sums a value over each node's neighbours, weighted by the squared edges of HᴴH.

    An edge J joins real nodes with weight Re²J or Im²J, that is (|J|² ± Re J²)/2. The two terms
    come out as two channels, both doubled. The table has K entries, one for each pair of paths or
    each lag between taps. An entry is a shift in delay and a circulant matrix in Doppler. Edges are
    taken at the middle delay row.

    Attributes:
        strength: [B, 1, 1, 1], a node's total edge weight. `across_delay` is the part that joins
            different delays, and `across_doppler` the part that joins different Doppler bins.
        peak: the root of the sum of the weights' squares, which is large if few edges dominate.
        lags: [B, K], each entry's difference in delay.
        steady: the real and imaginary parts of each entry's share of the edge at its lag. That is
            its mean over the frame, [B, K, 1], or in a slot wrap each slot's value, [B, K, N].
    """

    def __init__(self, frame: Frame) -> None:
        basis = frame.basis
        size, slots = basis.delay_bins, basis.doppler_bins
        products, lags = _by_lag(frame) if frame.paths is None else _by_pair(frame)
        if frame.wrap == "slot":
            lags = wrap(lags, size)
        # Pairs with one lag add up before squaring, and then share the result.
        shared, pairs = same(lags), int(lags.shape[1])
        in_time = shared @ products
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
        if frame.wrap == "slot":
            self.steady = (in_time / shared.sum(2, keepdim=True)).split(slots, -1)

        # A DFT costs M per node, and a table of neighbours K·N.
        convolution: type[ByDft | ByProduct | ByTable] = ByDft if size <= pairs * slots else ByTable
        if fusing() and pairs <= _MOST_FUSED_ENTRIES:
            convolution = ByProduct
        self._grid = [1, size, 2 * slots]
        self._convolve = convolution(basis, weights, lags)

    def __call__(self, values: Tensor, mean: Tensor) -> Tensor:
        """For `values` [B, 1, M, 2N] less a frame's `mean`. Returns [B, 2, M, 2N]."""
        if not fusing():
            return self._convolve(values - mean)
        # The product then need not wait for the mean, which reaches only the first channel.
        sums = self._convolve(with_lengths(values, self._grid))
        return as_nodes(sums) - mean * torch.cat([2 * self.strength, 0 * self.strength], 1)


def _by_pair(frame: Frame) -> tuple[Tensor, Tensor]:
    """For each pair of paths on one antenna: their product in each slot [B, K, 2N], and lag."""
    paths = int(frame.delays.shape[1]) // frame.antennas
    real, imag = _middle_row(frame, paths)
    products = _product(real[:, :, None], imag[:, :, None], real[:, None], imag[:, None])
    delays, pairs = frame.delays.reshape(-1, paths), frame.antennas * paths * paths
    lags = (delays[:, None, :] - delays[:, :, None]).reshape(-1, pairs)
    return products.reshape(-1, pairs, 2 * frame.basis.doppler_bins), lags


def _by_lag(frame: Frame) -> tuple[Tensor, Tensor]:
    """The same for taps, summed over the antennas and over the pairs that have one lag."""
    basis, count = frame.basis, int(frame.delays.shape[1]) // frame.antennas
    real, imag = _middle_row(frame, count)
    lags = np.arange(1 - count, count)
    partner = np.arange(count)[:, None] + lags
    exists = basis.constant(((partner >= 0) & (partner < count)).reshape(-1, 1))
    index = basis.constant(partner.clip(0, count - 1).ravel(), torch.int64)
    shape = (-1, count, len(lags), basis.doppler_bins)
    others = [(part.index_select(1, index) * exists).reshape(shape) for part in (real, imag)]
    products = _product(real[:, :, None], imag[:, :, None], *others)
    total = products.reshape(-1, frame.antennas * count, len(lags), 2 * basis.doppler_bins).sum(1)
    return total, frame.delays[:, :1] + basis.constant(lags)


def _middle_row(frame: Frame, count: int) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts [B·A, P, N]."""
    slots = frame.basis.doppler_bins
    row = frame.taps[:, :, frame.basis.delay_bins // 2].reshape(-1, count, 2 * slots)
    real, imag = row.split(slots, -1)
    return real, imag


def _product(real: Tensor, imag: Tensor, other_real: Tensor, other_imag: Tensor) -> Tensor:
    """The conjugate of one value times the other."""
    parts = [real * other_real + imag * other_imag, real * other_imag - imag * other_real]
    return torch.cat(parts, -1)
