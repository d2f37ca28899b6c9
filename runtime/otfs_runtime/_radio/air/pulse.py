"""The root-raised-cosine pulse that shapes symbols."""

import numpy as np

from ..._arrays import Array


def pulse_reach(rolloff: float) -> int:
    """The symbols kept to each side of the peak. What is cut off is about 50 dB down."""
    return max(int(np.ceil(2 / rolloff)), 5)


def root_raised_cosine(times: Array, rolloff: float) -> Array:
    """At `times` in symbols. Its energy and its area are 1."""
    edge = rolloff * times
    rising = np.cos(np.pi * (times + 0.25)) * np.sinc(edge + 0.25)
    falling = np.cos(np.pi * (times - 0.25)) * np.sinc(edge - 0.25)
    values = (1 - rolloff) * np.sinc((1 - rolloff) * times) + rolloff * (rising + falling)
    return np.asarray(values * (abs(times) <= pulse_reach(rolloff)))


def shape(symbols: Array, samples_per_symbol: int, rolloff: float) -> Array:
    """Samples of the symbols' power, with `pulse_reach` symbols' worth more at each end."""
    reach = pulse_reach(rolloff)
    samples = np.zeros((len(symbols) + 2 * reach, samples_per_symbol), complex)
    for phase in range(samples_per_symbol * bool(len(symbols))):
        times = np.arange(-reach, reach + 1) + phase / samples_per_symbol
        samples[:, phase] = np.convolve(symbols, root_raised_cosine(times, rolloff))
    return samples.ravel()
