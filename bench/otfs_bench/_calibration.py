"""Do the LLRs mean what they say?"""

from collections.abc import Callable

import numpy as np

from otfs_runtime import Link
from otfs_runtime.internal import check_count

from ._report import Row
from ._sweep import ChunkDetector, chunk_frames

_BINS = 8


def calibration(
    detector: ChunkDetector,
    link: Link,
    frames: int,
    seed: int = 0,
    advance: Callable[[int], object] = lambda _: None,
) -> list[Row]:
    """For each unit bin of |LLR| up to 8: the error rate claimed, and the one observed.

    `advance` is told how many more frames are done.
    """
    check_count("frames", frames, 1, 10**9)
    totals, chunk = np.zeros((3, _BINS)), 0
    while frames > 0:
        llr, sent = detector(chunk_frames(link, seed, chunk), frames)
        inside = abs(llr) < _BINS
        size, wrong = abs(llr[inside]), ((llr < 0) != sent)[inside]
        for total, weights in zip(totals, (None, 1 / (1 + np.exp(size)), wrong), strict=True):
            total += np.bincount(size.astype(int), weights, _BINS)
        advance(len(llr))
        frames, chunk = frames - len(llr), chunk + 1
    return [
        {
            "llr": f"{index} to {index + 1}",
            "bits": int(bits),
            "errors": int(errors),
            "claimed": float(claimed / bits),
            "observed": float(errors / bits),
            "ratio": float(errors / claimed),
        }
        for index, (bits, claimed, errors) in enumerate(totals.T)
        if bits
    ]
