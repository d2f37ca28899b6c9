"""Cut frames out of a stream, given their preambles."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._arrays import Array
from ..air.format import PREAMBLE_SIGNS, FrameFormat
from ..paths.tones import strongest_tone


def extract(samples: Array, starts: Array, offsets: Array, frame_format: FrameFormat) -> Array:
    """Each frame's samples [B, N, M], at zero offset.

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
    first = _align(samples[places] * by_slot[:, None], power, frame_format)
    starts = starts + delays[first]
    slots = bodies[starts + lead].reshape(-1, length, size) * by_slot[..., None]
    slots *= np.exp(turn * np.arange(size))[:, None]
    return np.asarray(slots)


def _align(echoes: Array, power: Array, frame_format: FrameFormat) -> Array:
    """Choose the `max_delay` + 1 neighbouring delays that hold the channel, by their first.

    Args:
        echoes: [B, C, N], the samples at C delays around the pilot's strongest echo.
        power: [B], each frame's mean received power.
    """
    length, width = echoes.shape[-1], frame_format.max_delay + 1
    peak, _ = strongest_tone(echoes)
    energy = (abs(echoes) ** 2).sum(-1) + 1e-300
    # A delay holds a path if it is louder than data, or if it is nearly a pure tone.
    purity = -length * np.log(np.maximum(1 - peak / energy, 1e-3))
    loudness = energy / (power[:, None] + 1e-30 * energy + 1e-300) - 2.5 * length
    evidence = np.maximum(purity - 10, 0) + np.maximum(loudness, 0)
    covered = np.lib.stride_tricks.sliding_window_view(evidence, width, axis=1).sum(-1)
    # Of the windows that cover them all, the middle one leaves most room for paths too weak to see.
    best = covered >= covered.max(1, keepdims=True) - 1e-6
    rank = best.cumsum(1)
    return np.asarray((rank > rank[:, -1:] // 2).argmax(1))


def preamble_profile(samples: Array, firsts: Array, offsets: Array, segment: int) -> Array:
    """[B, segment]: the power of the preamble's echo at each delay from `firsts` on."""
    span = np.arange((len(PREAMBLE_SIGNS) + 1) * segment - 1)
    windows = samples[firsts[:, None] + span] * np.exp(-2j * np.pi * offsets[:, None] * span)
    pieces = sliding_window_view(windows, 2 * segment - 1, axis=1)[:, ::segment]
    matched = pieces.reshape(-1, 2 * segment - 1) @ _shifted_chirps(segment)
    return np.asarray((abs(matched.reshape(len(firsts), -1, segment)) ** 2).mean(1))


@functools.lru_cache(maxsize=8)
def _shifted_chirps(segment: int) -> Array:
    index = np.arange(2 * segment - 1)[:, None] - np.arange(segment)
    return np.asarray(np.exp(-1j * np.pi * index**2 / segment) * (index >= 0) * (index < segment))
