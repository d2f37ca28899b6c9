"""HᴴH as one operator in time, so that a solver's step needs one gather and not two."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .forms import fusable_count, short_factors, sum_terms
from .frame import Frame
from .shifts import shifts

# Products of two taps' values, for one frame. Beyond this, arithmetic outweighs kernel launches.
_MOST_PRODUCTS = 1 << 23


class Band:
    """An entry for each pair of paths on one antenna, or for each lag between taps."""

    def __init__(self, frame: Frame, back_taps: Tensor) -> None:
        """`back_taps` are those of Hᴴ."""
        basis, (first, second, exists) = frame.basis, _pairs(frame)
        (entries, each), slots = first.shape, basis.doppler_bins

        def pick(values: Tensor, index: NDArray[np.int64]) -> Tensor:
            return values.index_select(1, basis.constant(index.ravel(), torch.int32))

        lags = pick(frame.delays, second) - pick(frame.delays, first)
        real, imag = pick(back_taps, first).split(slots, -1)
        others = shifts(basis, lags, 1, 1, frame.wrap).adjoint(pick(back_taps, second))
        other_real, other_imag = others.split(slots, -1)
        parts = [real * other_real - imag * other_imag, real * other_imag + imag * other_real]
        taps = torch.cat(parts, -1)
        if each > 1:
            taps = taps * basis.constant(exists.reshape(-1, 1, 1))
            taps = sum_terms(taps, [entries], each, [basis.delay_bins, 2 * slots])
            lags = pick(lags, each * np.arange(entries))
        self._shifts = shifts(basis, lags, 1, 1, frame.wrap)
        self._weights = self._shifts.weights(taps)

    def __call__(self, x: Tensor) -> Tensor:
        return self._shifts.apply(x, self._weights)

    @staticmethod
    def suits(frame: Frame) -> bool:
        entries, each = _pairs(frame)[0].shape
        symbols = frame.basis.delay_bins * frame.basis.doppler_bins
        is_short = short_factors(2 * fusable_count(entries)) is not None
        return is_short and entries * each * symbols <= _MOST_PRODUCTS


def _pairs(frame: Frame) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.bool_]]:
    """[entries, pairs in each]: the two taps of each pair, and whether it is more than padding."""
    count = int(frame.delays.shape[1]) // frame.antennas
    starts = count * np.arange(frame.antennas)[:, None]
    if frame.paths is not None:
        first, second = (starts + own for own in np.divmod(np.arange(count**2), count))
        return first.reshape(-1, 1), second.reshape(-1, 1), np.ones((first.size, 1), bool)
    lags = np.arange(1 - count, count)[:, None]
    antenna, place = np.divmod(np.arange(fusable_count(frame.antennas * count)), count)
    exists = (place < count - abs(lags)) & (antenna < frame.antennas)
    first = np.maximum(-lags, 0) + (count * antenna + place) * exists
    return first, first + lags, exists
