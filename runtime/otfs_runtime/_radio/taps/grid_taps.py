"""Estimate the taps of grids that are already cut out, from their pilots and then their data."""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._backends import kernel
from ..._detector import Detector
from ..._errors import OtfsError
from ..._signal import Guard, TapChannel, to_samples
from .detectors import connect, tables_for
from .pilot_paths import PathFinder, guards_of
from .tables import PULSE_TAILS, describe_frame

_PASSES = 20


class GridTaps(NamedTuple):
    """A channel, which has an axis for antennas only if there are several.

    Attributes:
        noise: [B], its variance, with that of the channel's error.
        nats: what it takes to describe the channel.
    """

    channel: TapChannel
    noise: Array
    nats: float


def estimate_taps(
    detector: Detector, y: Array, pilots: Array, mask: Array, guard: Guard | None
) -> GridTaps:
    """For y [B, A, N, M], and `pilots` and `mask` [B, N, M]. No guard stands for ideal pulses."""
    if detector._abilities.runner is None:
        raise OtfsError(
            "the channel is estimated from pilots by the native back end, which is not available; "
            "see `otfs-deploy info`"
        )
    found, frame = [], None
    for index, antennas in enumerate(y):
        if frame is None or not frame.matches(pilots[index], mask[index]):
            frame = _CyclicFrame(detector, pilots[index], mask[index], guard)
        found += [frame.estimate(grid) for grid in antennas]
    lags = [lag for each in found for lag in each.taps] or [0]
    taps = np.zeros((len(found), max(lags) - min(lags) + 1, mask[0].size), complex)
    for row, each in zip(taps, found, strict=True):
        for lag, values in each.taps.items():
            row[lag - min(lags)] = values
    outer = y.shape[: 1 + (y.shape[1] > 1)]
    wrap = guard.wrap if guard else "slot"
    channel = TapChannel(taps.reshape(*outer, *taps.shape[1:]), wrap, first_lag=min(lags))
    noise, nats = np.array([each[1:] for each in found]).T.reshape(2, len(y), -1)
    return GridTaps(channel, noise.mean(1), float(nats.sum()))


class _Estimate(NamedTuple):
    taps: dict[int, Array]
    noise: float
    nats: float


class _CyclicFrame:
    """Each block that wraps, with what its echoes bring in from before and after laid beside it."""

    def __init__(self, detector: Detector, pilots: Array, mask: Array, guard: Guard | None) -> None:
        self._pilots, self._mask = pilots, mask
        slots, size = mask.shape
        self._reach = reach = min(
            max(guards_of(pilots, mask)[0], size // 8) + PULSE_TAILS, (size - 1) // 2
        )
        width = size * slots if guard and guard.wrap == "frame" else size
        starts, offsets = np.arange(0, mask.size, width)[:, None], np.arange(-reach, width + reach)
        tail = guard.tail if guard else None
        prefix, suffix = reach * (tail != "dropped"), reach * (tail in (None, "kept"))
        is_sent = (offsets >= -prefix) & (offsets < width + suffix)
        sources = np.where(is_sent, starts + offsets % width, -1)
        if guard is None:
            times = starts + 0 * offsets
        else:  # an added tail holds the echoes of the block's own end
            begins = guard._timeline(slots, size).window[starts]
            times = begins + (offsets % width if tail == "added" else offsets)
        heard = np.tile((offsets >= 0) & (offsets < width), len(starts))
        self._window, self._is_sent = np.flatnonzero(heard), sources.ravel() >= 0
        described = describe_frame(
            pilots,
            mask,
            sources=sources.ravel(),
            times=times.ravel(),
            blocks=self._window[::width],
            reach=reach,
            prefix=prefix,
            suffix=suffix,
            heard=heard,
        )
        self._detector = connect(tables_for(described, detector), described, detector)
        self._finder = PathFinder(described, self._window, pilots, mask)

    def matches(self, pilots: Array, mask: Array) -> bool:
        return np.array_equal(pilots, self._pilots) and np.array_equal(mask, self._mask)

    def estimate(self, grid: Array) -> _Estimate:
        power = float(np.mean(abs(grid) ** 2))
        unit = grid / (power**0.5 or 1)
        symbols = np.zeros(len(self._is_sent) + 2 * self._reach, np.complex64)
        symbols[self._reach + self._window] = to_samples(unit)
        # The kernel's own start takes data for white noise, which hides a weak pilot.
        paths, left = self._finder.find(unit)
        tried = [
            kernel().estimate_gains(self._detector, symbols, start, left, _PASSES)
            for start in [[], paths][: 1 + bool(paths)]
        ]
        if not any(tried):
            return _Estimate({}, power, 0)
        values, lags, noise, nats = min(
            filter(None, tried), key=lambda each: grid.size * math.log(each[2]) + each[3]
        )
        gains = np.frombuffer(values, np.complex64).reshape(len(lags), -1) * self._is_sent
        taps = {
            lag: row[self._window - lag].astype(complex) * power**0.5
            for lag, row in zip(lags, gains, strict=True)
        }
        return _Estimate(taps, noise * power, nats)
