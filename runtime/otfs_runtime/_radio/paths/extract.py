"""Cut frames out of a stream, given their preambles."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._arrays import Array
from ..air.format import PREAMBLE_SIGNS, FrameFormat
from .estimate import align


def extract(
    samples: Array, starts: Array, offsets: Array, frame_format: FrameFormat
) -> tuple[Array, Array, Array]:
    """Each frame's exact start, its samples [B, N, M] at zero offset, and if it has a pilot.

    `starts` are those of the strongest paths, and `offsets` are in turns per sample.
    """
    size, length, spread = (
        frame_format.delay_bins,
        frame_format.doppler_bins,
        frame_format.max_delay,
    )
    lead, turn = frame_format.samples_per_frame - size * length, -2j * np.pi * offsets[:, None]
    by_slot = np.exp(turn * size * np.arange(length))
    bodies = sliding_window_view(samples, size * length)
    # A carrier offset moves a chirp's peak by up to a sample, hence the extra delay each side.
    delays = np.arange(-spread - 1, spread + 2)
    places = (starts + lead + spread)[:, None, None] + delays[:, None] + size * np.arange(length)
    power = (abs(bodies[starts + lead]) ** 2).mean(1, dtype=float)
    first, has_pilot = align(samples[places] * by_slot[:, None], power, frame_format)
    starts = starts + delays[first]
    slots = bodies[starts + lead].reshape(-1, length, size) * by_slot[..., None]
    slots *= np.exp(turn * np.arange(size))[:, None]
    return starts, slots, has_pilot


def extract_preambles(
    samples: Array, starts: Array, offsets: Array, frame_format: FrameFormat
) -> Array:
    """[B, length], for the exact starts and in the phase that `extract` gives."""
    times = np.arange(len(PREAMBLE_SIGNS) * frame_format.segment_length)
    before = times - len(times) - frame_format.prefix_length
    return np.asarray(
        samples[starts[:, None] + times] * np.exp(-2j * np.pi * offsets[:, None] * before)
    )


def preamble_profile(samples: Array, firsts: Array, offsets: Array, segment: int) -> Array:
    """[B, segment]: the power of the preamble's echo at each delay from `firsts` on."""
    span = np.arange((len(PREAMBLE_SIGNS) + 1) * segment - 1)
    windows = samples[firsts[:, None] + span] * np.exp(-2j * np.pi * offsets[:, None] * span)
    pieces = sliding_window_view(windows, 2 * segment - 1, axis=1)[:, ::segment]
    matched = pieces.reshape(-1, 2 * segment - 1) @ _shifted_chirps(segment)
    return np.asarray((abs(matched.reshape(len(firsts), -1, segment)) ** 2).mean(1))


def pilot_lags(
    samples: Array, starts: Array, offsets: Array, slots: Array, frame_format: FrameFormat
) -> Array:
    """By how many samples each frame's pilot comes later than its preamble foretells.

    Another prefix or guard gives a lag. So does a carrier offset that is wrong by k turns per
    segment, because that brings a chirp k samples forward.
    """
    segment, spread = frame_format.segment_length, frame_format.max_delay
    most = (segment - spread - 1) // 2
    early = preamble_profile(samples, starts - most, offsets, segment)
    echoes = (abs(slots[:, :4, spread : 2 * spread + 1]) ** 2).sum(1)
    overlap = (sliding_window_view(early, spread + 1, axis=1) * echoes[:, None]).sum(-1)
    clear = overlap.max(1) > 1.1 * overlap[:, most]
    return np.where(clear, most - overlap.argmax(1), 0)


@functools.lru_cache(maxsize=8)
def _shifted_chirps(segment: int) -> Array:
    index = np.arange(2 * segment - 1)[:, None] - np.arange(segment)
    return np.asarray(np.exp(-1j * np.pi * index**2 / segment) * (index >= 0) * (index < segment))
