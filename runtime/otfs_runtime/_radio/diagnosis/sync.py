"""Find preambles, and the carrier offset at each."""

from itertools import pairwise

import numpy as np

from ..._arrays import Array
from ..air.format import PREAMBLE_SIGNS, FrameFormat

# The match is about SNR/(1 + SNR) at a preamble, and about 0.05 on noise or data.
_THRESHOLD = 0.35
SURE_MATCH = (
    0.6  # data passes the threshold about once in a thousand frames, and falls far short of this
)


class PreambleFinder:
    """Correlates with one segment, and multiplies each segment's result by the last one's.

    Those products add up over the delay spread whatever the paths' phases, and their angle is the
    carrier offset, unambiguous within half a turn a segment.

    Attributes:
        reach: how many samples to either side of a position decide whether a preamble is there.
    """

    def __init__(self, frame_format: FrameFormat) -> None:
        self._length = len(frame_format.preamble)
        self._segment = frame_format.preamble[: self._length // len(PREAMBLE_SIGNS)].astype(
            np.complex64
        )
        self._spread = frame_format.max_delay + 1
        self.reach = 2 * (self._length + self._spread)

    def find(self, samples: Array) -> tuple[Array, Array, Array]:
        """Each preamble's start on its strongest path, offset in turns a sample, and match."""
        step = len(self._segment)
        matched = np.correlate(samples, self._segment, "valid")
        pairs = matched[step:] * matched[:-step].conj()
        signs = [a * b for a, b in pairwise(PREAMBLE_SIGNS)]
        count = len(pairs) - (len(signs) - 1) * step
        by_delay = np.sum([sign * pairs[i * step :][:count] for i, sign in enumerate(signs)], 0)
        total = _moving_sum(by_delay, self._spread)
        energy = _moving_sum(samples.real**2 + samples.imag**2, self._length + self._spread - 1)
        match = abs(total) / (step * len(signs) / len(PREAMBLE_SIGNS) * energy + 1e-35)

        above, peaks = np.flatnonzero(match > _THRESHOLD), []
        for run in np.split(above, np.flatnonzero(np.diff(above) > 1) + 1) if len(above) else []:
            peak = int(run[match[run].argmax()])
            first = max(peak - self._length, 0)
            if first + match[first : peak + self._length].argmax() == peak:
                peaks.append(peak)
        places = np.array(peaks, int)
        strongest = abs(by_delay[places[:, None] + np.arange(self._spread)]).argmax(1)
        offsets = np.angle(total[places].astype(complex)) / (2 * np.pi * step)
        return places + strongest, offsets, match[places]


def _moving_sum(values: Array, width: int) -> Array:
    """Sums of `width` neighbours. Built by doubling, so a loud burst leaves no rounding behind."""
    count = len(values) - width + 1
    total, used = np.zeros(count, values.dtype), 0
    for bit in range(width.bit_length()):
        if bit:
            values = values[: -(1 << bit - 1)] + values[1 << bit - 1 :]
        if width >> bit & 1:
            total += values[used : used + count]
            used += 1 << bit
    return total
