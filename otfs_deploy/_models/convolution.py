"""Three ways to the circular convolutions over the grid that `Interference` is.

All take weights [B, 2, K, N], by entry and Doppler offset, and each entry's lag in delay [B, K].
The first channel acts on the sum of a symbol's two nodes, and the second on their difference.
A call takes [B, 1, M, 2N] to [B, 2, M, 2N].
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .forms import as_index, fusable_count, gather_rows, row_starts, sum_terms
from .operators import Basis, as_real, wrap


def _to_nodes(slots: int) -> NDArray[np.float64]:
    """[2, N, 2N]: each channel's share in a symbol's two nodes."""
    return np.asarray(np.kron([[[1, 1]], [[1, -1]]], np.eye(slots)), np.float64)


class ByTable:
    """Gathers the K rows at each entry's lag, and multiplies by a circulant matrix for each."""

    def __init__(self, basis: Basis, weights: Tensor, lags: Tensor) -> None:
        size, slots, entries = basis.delay_bins, basis.doppler_bins, int(lags.shape[1])
        bins = np.arange(slots)
        offsets = basis.constant((bins - bins[:, None]).ravel() % slots, torch.int64)
        self._edges = weights.index_select(3, offsets).reshape(-1, 2, entries * slots, slots)
        rows = as_index(wrap(basis.constant(np.arange(size)[:, None]) - lags[:, None], size))
        self._table = rows[:, None] + row_starts(lags, 2, size)[..., None, None]
        self._to_nodes = basis.constant(_to_nodes(slots))
        self._to_symbols = basis.constant(_to_nodes(slots).transpose(0, 2, 1))
        self._shape = (size, slots, entries)

    def __call__(self, values: Tensor) -> Tensor:
        size, slots, entries = self._shape
        neighbours = gather_rows(values @ self._to_symbols, slots, self._table)
        return neighbours.reshape(-1, 2, size, entries * slots) @ self._edges @ self._to_nodes


class ByProduct:
    """Multiplies each row by every entry's circulant matrix, and then gathers and sums the results.
    That is one matrix product, with the rest fused into whatever reads it."""

    def __init__(self, basis: Basis, weights: Tensor, lags: Tensor) -> None:
        size, slots, entries = basis.delay_bins, basis.doppler_bins, int(lags.shape[1])
        count, bins = fusable_count(entries), np.arange(slots)
        own = np.minimum(np.arange(count), entries - 1)
        # [2N, channel, K, N]: where an edge is in `weights`, and its factor.
        by_entry = entries * np.arange(2)[:, None] + own
        offsets = np.tile((bins - bins[:, None]) % slots, (2, 1))
        signs = np.repeat([[1, 1], [1, -1]], slots, 0)
        places = basis.constant(slots * by_entry[..., None]) + basis.constant(
            offsets[:, None, None]
        )
        factors = basis.constant(signs[..., None, None] * (np.arange(count) < entries)[:, None])
        edges = weights.reshape(-1, 2 * entries * slots).index_select(
            1, as_index(places).reshape(-1)
        )
        self._edges = (edges.reshape(-1, 2 * slots, 2, count, slots) * factors).reshape(
            -1, 2 * slots, 2 * count * slots
        )
        lags = lags.index_select(1, basis.constant(own, torch.int32))
        rows = wrap(basis.constant(np.arange(size)) - lags[:, None, :, None], size)
        within = basis.constant(np.arange(2 * count).reshape(2, count, 1))
        self._table = (
            as_index(rows * (2 * count) + within)
            + row_starts(lags, 1, 2 * count * size)[..., None, None]
        )
        self._signs = basis.constant(signs.T[:, None])
        self._shape = (size, slots, count)

    def __call__(self, values: Tensor) -> Tensor:
        size, slots, count = self._shape
        terms = gather_rows(values.reshape(-1, size, 2 * slots) @ self._edges, slots, self._table)
        sums = sum_terms(terms, [2], count, [size, slots])
        return torch.cat([sums, sums], -1) * self._signs


class ByDft:
    """Multiplies by the weights' two-dimensional spectrum.

    An edge weighs the same from both ends, so that spectrum is real. The values are real, so the
    F = M/2 + 1 lowest frequencies along the delay axis are enough.
    """

    def __init__(self, basis: Basis, weights: Tensor, lags: Tensor) -> None:
        size, slots = basis.delay_bins, basis.doppler_bins
        frequency = np.arange(size // 2 + 1)[:, None]
        # Along the delay axis: [2F, M], with each frequency's real row before its imaginary row.
        angle = 2 * np.pi * (frequency * np.arange(size) % size) / size
        down = np.stack([np.cos(angle), -np.sin(angle)], 1).reshape(-1, size)
        copies = np.repeat(np.where(2 * frequency % size, 2, 1), 2)
        self._down, self._up = basis.constant(down), basis.constant(down.T * copies / size)
        # Along the Doppler axis: from both of those rows to both channels' complex spectra.
        to_channels = np.vstack(list(_to_nodes(slots))).T
        across = np.kron(np.eye(2), to_channels)
        dft = np.fft.fft(np.eye(slots), norm="ortho")
        each_dft = as_real(np.kron(np.eye(2), dft))
        own_half = np.kron([[[1], [0]], [[0], [1]]], np.eye(slots))
        to_nodes = np.kron(np.eye(2), (own_half @ _to_nodes(slots)).sum(0))
        self._across = basis.constant(across @ each_dft)
        self._back = basis.constant(each_dft.T @ to_nodes)

        turned = wrap(basis.constant(frequency) * lags[:, None], size) * (2 * math.pi / size)
        side_by_side = weights.transpose(1, 2).reshape(-1, int(lags.shape[1]), 2 * slots)
        real, imag = (
            side_by_side @ basis.constant(np.tile(np.kron(np.eye(2), part * slots**0.5), 2))
            for part in (dft.real, dft.imag)
        )
        # Each channel keeps its own part of the spectrum, so one matrix takes both back.
        is_own = basis.constant(np.tile(np.repeat(np.eye(2), slots, 1), 2)[:, None])
        self._spectrum = (turned.cos() @ real + turned.sin() @ imag)[:, None] * is_own

    def __call__(self, values: Tensor) -> Tensor:
        rows, width = int(self._down.shape[0]), int(values.shape[-1])
        spectrum = (self._down @ values).reshape(-1, 1, rows // 2, 2 * width) @ self._across
        return self._up @ (spectrum * self._spectrum @ self._back).reshape(-1, 2, rows, width)
