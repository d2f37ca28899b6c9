"""Describe a frame to the kernel's estimator of taps: what is sent when, and how taps may vary."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._arrays import Array
from ..._signal import to_samples
from ..air.format import FrameFormat

PULSE_TAILS = 7  # taps are sought this far beyond `max_delay`, to each side of the strongest
# The Doppler spreads to choose from, in turns over the whole frame. The narrowest still follows a
# clock's drift, and the widest fills the kernel's 32 terms.
_SPREADS = 0.06 * 1.33 ** np.arange(20)
_MOST_TERMS, _KNOTS = 32, 513
_NEAR_LAGS = 24


class Spread(NamedTuple):
    """As in the kernel's radio/tables.h."""

    turns: float
    strengths: Array
    knots: Array


@dataclass(frozen=True, eq=False)
class FrameDescription:
    """As in the kernel's radio/tables.h, which reads these by name."""

    delay_bins: int
    doppler_bins: int
    mask: Array
    known: Array
    unknown: Array
    sources: Array
    times: Array
    heard: Array
    preamble: int
    max_delay: int
    reach: int
    blocks: Array
    prefix: int
    suffix: int
    tail: int
    spreads: list[Spread]


def wrap_of(frame_format: FrameFormat) -> str:
    return "slot" if frame_format.guard == "slot-cp" else "frame"


def reach_of(frame_format: FrameFormat) -> int:
    """How far to each side of the strongest tap others are sought."""
    return min(frame_format.max_delay + PULSE_TAILS, frame_format.delay_bins - 1)


def describe_air_frame(frame_format: FrameFormat, *, preamble: bool = True) -> FrameDescription:
    """Without `preamble`, that counts as unknown data, and only the pilot tells the channel."""
    size, slots, guard = frame_format.delay_bins, frame_format.doppler_bins, frame_format._guard
    if frame_format.guard == "slot-zp":  # its zeros are in the grid
        sources, blocks = np.arange(size * slots), np.zeros(1, int)
    else:
        timeline = guard._timeline(slots, size)
        sources = timeline.sent
        blocks = timeline.window[:: size if guard.wrap == "slot" else size * slots]
    chirps = frame_format.preamble
    described = describe_frame(
        frame_format.pilots,
        frame_format.data_mask,
        sources=np.concatenate([np.full(len(chirps), -1), sources]),
        times=np.arange(len(chirps) + len(sources)),
        blocks=len(chirps) + blocks,
        preamble=len(chirps) * preamble,
        max_delay=frame_format.max_delay,
        reach=reach_of(frame_format),
        prefix=guard.length * guard._is_prefix,
        tail=guard.length * (frame_format.guard == "frame-zp"),
    )
    described.known[: len(chirps)] = chirps * preamble
    described.unknown[: len(chirps)] = _cross_talk(chirps) if preamble else 1
    return described


def _cross_talk(preamble: Array) -> float:
    """A variance to give its symbols, if its quarters cannot tell neighbouring taps apart.

    Taps are fitted one by one, and would then take each other's echoes for their own. That is so
    for one long chirp, and for a short pattern that repeats.
    """
    quarters = np.linspace(0, len(preamble), 5).astype(int)[:-1]
    padded = np.pad(preamble, (0, _NEAR_LAGS))
    products = sliding_window_view(padded, len(preamble)) * preamble.conj()
    likeness = (abs(np.add.reduceat(products, quarters, axis=1)) ** 2).sum(1)
    return 1.5 * float(np.mean(abs(preamble) ** 2)) * bool(likeness[1:].max() > 0.4 * likeness[0])


def describe_frame(
    pilots: Array,
    mask: Array,
    *,
    sources: Array,
    times: Array,
    blocks: Array,
    reach: int,
    prefix: int,
    preamble: int = 0,
    max_delay: int = 0,
    suffix: int = 0,
    tail: int = 0,
    heard: Array | None = None,
) -> FrameDescription:
    """For a grid's `pilots` and `mask` [N, M], whose samples go out in the order of `sources`."""
    (slots, size), sent = mask.shape, sources >= 0
    duration = max(float(np.ptp(times)), 1.0)
    # Pilots, which come once per slot, cannot follow a wider spread.
    count = max(int(np.searchsorted(_SPREADS, 0.6 * duration / size)), 1)
    return FrameDescription(
        delay_bins=size,
        doppler_bins=slots,
        mask=mask.astype(np.float32),
        known=(to_samples(pilots)[sources] * sent).astype(np.complex64),
        unknown=(mask.mean(0)[sources % size] * sent).astype(np.float32),
        sources=sources.astype(np.int32),
        times=(times - times.min() - duration / 2).astype(np.float32),
        heard=np.asarray([] if heard is None else heard, np.float32),
        preamble=preamble,
        max_delay=max_delay,
        reach=reach,
        blocks=blocks.astype(np.int32),
        prefix=prefix,
        suffix=suffix,
        tail=tail,
        spreads=[Spread(turns / duration, *_smooth_terms(turns)) for turns in _SPREADS[:count]],
    )


@functools.cache
def _smooth_terms(turns: float) -> tuple[Array, Array]:
    """The strengths and shapes of the Karhunen-Loève terms of a process of unit power whose
    Dopplers fill ±`turns` evenly. They are Slepian's functions."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * int(2 * turns + 5))
    angles = 2 * np.pi * turns * np.outer(nodes[nodes > 0], np.linspace(-0.5, 0.5, _KNOTS))
    waves = np.vstack([np.cos(angles), np.sin(angles)])
    waves *= np.tile(weights[nodes > 0], 2)[:, None] ** 0.5
    strengths, mixes = np.linalg.eigh(waves @ waves.T / _KNOTS)
    kept = np.flatnonzero(strengths > 1e-9)[::-1][:_MOST_TERMS]
    return strengths[kept].astype(np.float32), (mixes[:, kept].T @ waves).astype(np.float32)
