"""The matrices that AMP-GNN needs: H, its main taps H̃, and their element-wise squares."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .forms import cut_channels, fusing, lengths, nearest
from .frame import Frame, paths_of, same
from .neighbours import active_paths
from .operators import wrap
from .shifts import FusedShifts, Shifts

_WRAP_SLOTS = (1, 0, 2)  # of H, |H|² and H∘H; see `Shifts`


class AmpOperators:
    """Products with the real-valued H and H̃, stacked on the channel axis as (H, H̃).

    A row of the delay-Doppler matrix holds the DFT of each delay's time-varying tap. Truncating,
    picking the main taps and squaring all act on that kernel and keep H's shift structure.
    """

    def __init__(self, frame: Frame, idi_taps: int | None, all_main: bool) -> None:
        self._frame = frame
        basis = frame.basis
        slots = basis.doppler_bins
        full, main = _kernels(frame, idi_taps)
        kernels = (full, full if all_main else main)

        def both_ways(parts: list[Tensor], wrap_slots: int) -> tuple[Tensor, Tensor]:
            taps = [part @ basis.to_time * slots**0.5 for part in parts]
            there = [frame.forwards.weights(each) for each in taps]
            home = [
                frame.backwards.weights(frame.backwards.adjoint(each, wrap_slots)) for each in taps
            ]
            return torch.cat(there, 1), torch.cat(home, 1)

        pairs = [kernel.split(slots, -1) for kernel in kernels]
        power = [torch.cat([re * re + im * im, 0 * re], -1) for re, im in pairs]
        square = [torch.cat([re * re - im * im, 2 * re * im], -1) for re, im in pairs]
        operators = zip((list(kernels), power, square), _WRAP_SLOTS, strict=True)
        self._there, (back, *others) = zip(*(both_ways(*each) for each in operators), strict=True)
        self._home = [torch.cat([back, back[:, 1:]], 1), *others]

    def row_sums(self) -> Tensor:
        """H̃ times a vector of ones."""
        shifts, ones = self._frame.forwards, 0 * self._frame.y + 1
        result = shifts.apply(ones, self._there[0], from_doppler=True)
        return shifts.finish(result, shifts.basis.dft)[:, 1:]

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Two of [B, 1, M, 2N] → (Hx, H̃x), and the same with every entry squared."""
        if fusing():
            mean, variance = torch.cat([mean] * 2, 1), torch.cat([variance] * 2, 1)
        return self._both(self._frame.forwards, self._there, mean, variance)

    def backward(self, values: Tensor, precisions: Tensor) -> tuple[Tensor, Tensor]:
        """(a, b, c) → (Hᵀa, H̃ᵀb, H̃ᵀc), and (d, e) → (Hᵀd, H̃ᵀe) with every entry squared."""
        return self._both(self._frame.backwards, self._home, values, precisions)

    def _both(
        self, shifts: Shifts, weights: Sequence[Tensor], values: Tensor, variances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The squared entries are Re²h = (|h|² + Re h²)/2 and Im²h = (|h|² − Re h²)/2, so |H|² acts
        on the sum of a symbol's two nodes and Re H∘H on their difference."""
        basis = shifts.basis
        if isinstance(shifts, FusedShifts):  # all three operators share their kernels
            real, imag = variances.split(basis.doppler_bins, -1)
            mixes = torch.cat([real + imag, real - imag], 1)
            counts = [lengths(values)[0], 2, 2]
            every = torch.cat([values, torch.cat([mixes, 0 * mixes], -1)], 1)
            slots = tuple(np.repeat(_WRAP_SLOTS, counts).tolist())
            result = shifts.apply_each(every, torch.cat(list(weights), 1), True, slots)
            products, squares = cut_channels(shifts.finish(result, basis.dft), counts[0])
            even, odd = squares[..., : basis.doppler_bins].split(2, 1)
            return products, (torch.cat([even + odd, even - odd], -1) / 2).clamp(min=0)
        identity = np.eye(basis.doppler_bins)
        total, difference = (np.kron([[1, 0], [sign, 0]], identity) for sign in (1, -1))
        products, even, odd = (
            shifts.finish(shifts.apply(x, each, from_doppler=True, slots=slots), basis.dft @ back)
            for x, each, slots, back in zip(
                (values, variances @ basis.constant(total), variances @ basis.constant(difference)),
                weights,
                _WRAP_SLOTS,
                (np.eye(len(total)), total.T / 2, difference.T / 2),
                strict=True,
            )
        )
        return products, (even + odd).clamp(min=0)


def _kernels(frame: Frame, idi_taps: int | None) -> tuple[Tensor, Tensor]:
    """The entries of H and of H̃, [B, P, M, 2N], by delay row and Doppler offset.

    Paths that share a delay are summed into the first of them, and the rest are zero.
    """
    basis, paths = frame.basis, int(frame.delays.shape[1])
    size, slots = basis.delay_bins, basis.doppler_bins
    kernel = frame.taps @ basis.to_doppler / slots**0.5
    bins = basis.constant(np.tile(np.arange(slots), 2))
    offset = wrap(bins - nearest(paths_of(frame).dopplers)[:, :, None], slots)
    if idi_taps is not None:
        kept = torch.minimum(offset, slots - offset) <= idi_taps
        kernel = kernel * kept.float()[:, :, None]
    shared = same(frame.delays)
    earlier = (shared * basis.constant(np.tri(paths, k=-1))).sum(2, keepdim=True)
    merge = shared * (earlier == 0).float()
    full = (merge @ kernel.reshape(-1, paths, 2 * size * slots)).reshape(-1, paths, size, 2 * slots)
    is_main = (merge @ ((offset == 0).float() * active_paths(frame)[:, :, None])).clamp(max=1)
    return full, full * is_main[:, :, None]
