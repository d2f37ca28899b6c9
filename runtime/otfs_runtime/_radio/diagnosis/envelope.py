"""Read a frame's geometry from its power alone: every slot has one pilot between two guards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array

_LEAST_SLOTS = 8
_WIDEST = 1024  # the most delay bins that are searched for


@dataclass(frozen=True)
class Geometry:
    """`lead` counts the samples from the preamble's end to the first pilot."""

    delay_bins: int
    doppler_bins: int
    max_delay: int
    lead: int


def geometries(power: Array, echoes: Array, guards: Sequence[int], usual: int) -> list[Geometry]:
    """The few likeliest geometries, the best first.

    Args:
        power: of the samples from the preamble's end on its strongest path, to the next preamble.
        echoes: the channel's power by delay, with that path in the middle.
        guards: the values of `max_delay` that the preamble allows.
        usual: a number of delay bins to try in any case.
    """
    sizes = {size for size in (usual, *_periods(power)) if size * _LEAST_SLOTS <= len(power)}
    fits = [fit for size in sorted(sizes) for fit in _fits(power, echoes, guards, size)]
    return [geometry for _, geometry in sorted(fits, key=lambda fit: -fit[0])[:3]]


def _periods(power: Array) -> list[int]:
    """Lags at which the envelope repeats. Multiples of the slot do too, so divisors come along."""
    periods = []
    for length in (400, 1600, 6400):
        head = power[:length]
        levels = np.log(head + 0.1 * head.mean() + 1e-300)
        spectrum = abs(np.fft.rfft(levels - levels.mean(), 2 * length)) ** 2
        likeness, sizes = np.fft.irfft(spectrum), np.arange(8, min(length // 5, _WIDEST) + 1)
        best = int(sizes[likeness[sizes[:, None] * np.arange(1, 5)].sum(1).argmax()])
        periods += [best // part for part in (1, 2, 3) if best % part == 0 and best >= 4 * part]
    return periods


def _fits(
    power: Array, echoes: Array, guards: Sequence[int], size: int
) -> Iterator[tuple[float, Geometry]]:
    """For slots of `size` samples: the best guards, and their nats over a flat envelope."""
    widths = np.array([guard for guard in guards if guard < size // 2])
    if not len(widths):
        return
    folded = power[size : _LEAST_SLOTS * size].reshape(-1, size).mean(0)
    folded = folded / (folded.mean() + 1e-300)
    delays = (np.arange(len(echoes)) - len(echoes) // 2) % size
    channel = np.fft.fft(np.bincount(delays, echoes / echoes.sum(), size))
    # One model of a slot for each guard, each share of the pilot in its energy, and each noise.
    away = np.minimum(np.arange(size), size - np.arange(size))
    data = away > widths[:, None]
    data = data / data.sum(1, keepdims=True)
    shares = 1 / (1 + np.geomspace(1e-3, 100, 16))[:, None]
    sent = size * (shares * (away == 0) + (1 - shares) * data[:, None])
    heard = np.fft.ifft(np.fft.fft(sent) * channel).real.clip(0)
    floors = np.array([0.01, 0.04, 0.16])[:, None, None] * (1 - shares)
    models = (heard[:, None] + floors).reshape(len(widths), -1, size)
    ratios = np.fft.irfft(np.fft.rfft(folded) * np.fft.rfft(1 / models).conj(), size)
    nats = (size - ratios - np.log(models).sum(-1, keepdims=True)).reshape(len(widths), -1)
    for row in np.argsort(-nats.max(1))[:3]:
        model, place = divmod(int(nats[row].argmax()), size)
        yield from _extents(power, models[row, model], place, int(widths[row]))


def _extents(
    power: Array, model: Array, place: int, guard: int
) -> Iterator[tuple[float, Geometry]]:
    """The run of slots that follow `model`, whose first value is a pilot at sample `place`."""
    size = len(model)
    first = (place - guard) % size
    slots = power[first:][: (len(power) - first) // size * size].reshape(-1, size) + 1e-300
    model = np.roll(model, guard)
    nats = size * np.log(slots.mean(1) / (slots / model).mean(1)) - np.log(model).sum()
    usual = np.median(nats[: _LEAST_SLOTS - 1])
    # A slot too many costs what a true slot gains, however badly it fits.
    count = int(np.clip(nats - 0.25 * usual, -abs(usual), None).cumsum().argmax()) + 1
    count, total = max(count, _LEAST_SLOTS), float(nats[:count].sum())
    yield total, Geometry(size, count, guard, first + guard)
    if first == 0:  # a prefix as long as a slot looks like one more slot
        yield total, Geometry(size, count - 1, guard, size + guard)
