"""Channels and faulty radios for the receiver's tests, and a count of what it gets right."""

import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import signal

from otfs_runtime import Link, Receiver, Transmitter
from otfs_runtime._radio import load_for, simulate_bursts

# Gain, delay in symbols, and Doppler in turns per 1,024 symbols.
ECHOES = ((0.8, 0, 0.3), (0.45j, 2, -0.6), (-0.3 + 0.25j, 3, 0.9))

_SLACK = 32  # samples by which a frame's start may be off

detector_for = functools.cache(load_for)


class Sent(NamedTuple):
    samples: np.ndarray
    bits: np.ndarray
    starts: np.ndarray


class Score(NamedTuple):
    """`ber` is over the frames that were found and not marked as damaged."""

    lost: int
    false: int
    ber: float


def send(frame_format, frames, echoes=ECHOES, max_gap=200, seed=0):
    """Frames with random gaps, after the echoes and without noise."""
    rng, step = np.random.default_rng(seed), frame_format.samples_per_symbol
    bits = rng.integers(0, 2, (frames, frame_format.bits_per_frame), dtype=np.uint8)
    transmitter, gaps = Transmitter(frame_format), rng.integers(0, max_gap + 1, frames)
    bursts = [
        np.pad(transmitter.transmit(each, tails=True), (gap, 0))
        for each, gap in zip(bits, gaps, strict=True)
    ]
    rise = (len(bursts[0]) - gaps[0] - frame_format.samples_per_frame) // 2
    starts = np.cumsum([len(each) for each in bursts]) - rise - frame_format.samples_per_frame
    sent = np.pad(np.concatenate(bursts), (0, 100 * step))
    samples = sum(
        gain * tuned(delayed(sent, delay * step), doppler / 1024 / step)
        for gain, delay, doppler in echoes
    )
    return Sent(samples, bits, starts)


def delayed(samples, delay):
    if delay == int(delay):
        return np.roll(samples, int(delay))
    return np.fft.ifft(
        np.fft.fft(samples) * np.exp(-2j * np.pi * delay * np.fft.fftfreq(len(samples)))
    )


def tuned(samples, turns):
    return samples * np.exp(2j * np.pi * turns * np.arange(len(samples)))


def noisy(samples, snr_db, samples_per_symbol=1, seed=1):
    """`snr_db` is Es/N0, for a signal of unit power."""
    noise = np.random.default_rng(seed).standard_normal(2 * len(samples)).view(complex)
    return samples + noise * (samples_per_symbol / 2 / 10 ** (snr_db / 10)) ** 0.5


def resampled(sent, ratio):
    """`ratio` must be a simple fraction. The filter passes nearly all of the band."""
    up, down = Fraction(ratio).limit_denominator(1000).as_integer_ratio()
    taps = signal.firwin(128 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 6))
    samples = signal.resample_poly(sent.samples, up, down, window=taps)
    return Sent(samples, sent.bits, sent.starts * ratio)


def drifted(sent, ppm):
    """As a clock that is so much too fast samples it."""
    ratio = 1 + 1e-6 * ppm
    spectrum = np.fft.fftshift(
        np.fft.fft(sent.samples, size := 1 << len(sent.samples).bit_length())
    )
    count = int(len(sent.samples) * ratio)
    values = signal.czt(spectrum, count, np.exp(2j * np.pi / size / ratio)) / size
    return Sent(tuned(values, -0.5 / ratio), sent.bits, sent.starts * ratio)


def skewed(samples, gain_db, degrees):
    """With IQ imbalance."""
    angle = np.radians(degrees)
    return samples.real + 1j * 10 ** (gain_db / 20) * (samples * np.exp(1j * angle)).imag


def receiver_for(frame_format, threads=1, **options):
    return Receiver(frame_format, detector_for(frame_format, threads=threads), **options)


def receive(frame_format, samples, **options):
    return list(receiver_for(frame_format, **options).receive(samples))


def score(frames, sent):
    """Frames are paired with those sent by where they start."""
    nearest = [abs(sent.starts - frame.start).argmin() for frame in frames]
    paired = [
        (frame, index)
        for frame, index in zip(frames, nearest, strict=True)
        if abs(sent.starts[index] - frame.start) <= _SLACK
    ]
    rates = [
        (frame.bits != sent.bits[index]).mean() for frame, index in paired if not frame.damaged
    ]
    ber = float(np.mean(rates)) if rates else 0.5
    return Score(len(sent.bits) - len(rates), len(frames) - len(paired), ber)


def zadoff_chu(length, root=1):
    index = np.arange(length)
    return np.exp(-1j * np.pi * root * index * (index + length % 2) / length)


def random_qpsk(length):
    return 1j ** np.random.default_rng(length).integers(0, 4, length)


def m_sequence(order):
    return 1.0 - 2 * signal.max_len_seq(order)[0]


def simulated(frame_format, frames, carrier_offset=3e3, **link):
    """From the package's simulator. Returns the bursts too."""
    grid = {key: getattr(frame_format, key) for key in ("modulation", "delay_bins", "doppler_bins")}
    options = {"seed": 1, "carrier_offset": carrier_offset, "max_gap": 200}
    bursts = list(simulate_bursts(frame_format, Link(**grid, **link), frames, **options))
    firsts = np.cumsum([0] + [len(each.samples) for each in bursts[:-1]])
    samples, bits = (
        np.concatenate([each.samples for each in bursts]),
        np.stack([each.bits for each in bursts]),
    )
    return Sent(samples, bits, firsts + [each.start for each in bursts]), bursts
