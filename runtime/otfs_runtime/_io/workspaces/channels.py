"""The channel that a reading makes of a file's paths, taps or matrix."""

import math

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from ..._signal import (
    MAX_PATHS,
    MAX_STREAMS,
    MAX_TAP_VALUES,
    AnyChannel,
    Channel,
    Guard,
    TapChannel,
    Taps,
    Waveform,
    check_channel,
)
from .media import MatrixMedium, Medium, TapMedium
from .reading import Reading
from .workspace import Workspace, frames_of


def guard_of(reading: Reading) -> Guard:
    kind, tail = reading.guard
    return Guard("slot-cp", 0) if kind == "ideal" else Guard(kind, reading.length, tail)


def waveform_of(reading: Reading) -> Waveform:
    return Waveform(reading.waveform, reading.chirps.values if reading.chirps else (0, 0))


def centring(reading: Reading, lags: Array) -> Array:
    """The phase that centred subcarriers have gained after that many samples."""
    size = reading.link.place.grid[0]
    return np.exp(-2j * np.pi * (size // 2) * (reading.subcarriers == "centred") * lags / size)


def read_medium(space: Workspace, reading: Reading, part: slice) -> Medium:
    link, (size, slots) = reading.link, reading.link.place.grid
    shape = (link.place.size("A"), slots, size)
    if link.form == "matrix":
        (matrix,), sent = link.arrays, reading.cells.place
        streams = sent.size("A") if sent and sent.size("A") <= MAX_STREAMS else 1
        return MatrixMedium(shape, frames_of(matrix, part) if matrix.ndim == 3 else matrix, streams)
    waveform = waveform_of(reading)
    found = _afdm_taps(space, reading, part) if link.is_afdm else _channel(space, reading, part)
    if isinstance(found, Taps):
        values = found.values * centring(reading, -found.delays)[..., None]
        return TapMedium(shape, found._replace(values=values), None, waveform, link.streams)
    frames = len(range(link.place.size("B"))[part])
    check_channel(found, (frames * link.streams, slots, size), shape[0])
    channel = _centred(found, reading) if reading.subcarriers == "centred" else found
    is_plain = waveform.kind == "otfs" and link.streams == 1
    taps = channel._taps(slots, size)
    return TapMedium(shape, taps, channel if is_plain else None, waveform, link.streams)


def _centred(channel: AnyChannel, reading: Reading) -> AnyChannel:
    """The channel as it looks once both ends have moved their subcarriers back to start at zero."""
    if isinstance(channel, Channel):
        gains = channel.gains * centring(reading, -channel.delays.astype(int))
        return Channel(gains, channel.delays, channel.dopplers)
    lags = channel.first_lag + np.arange(channel.taps.shape[-2])
    taps = channel.taps * centring(reading, -lags)[:, None]
    return TapChannel(taps, channel.wrap, first_lag=channel.first_lag)


def _some(array: Array, reading: Reading, part: slice) -> Array:
    """[B or 1, S, A, ...] as [B·S, ...], with an antenna axis only if there are several."""
    place = reading.link.place
    whole = np.broadcast_to(array, (place.size("B"), *array.shape[1:]))
    picked = whole[part, :, slice(None) if place.size("A") > 1 else 0]
    return picked.reshape(-1, *picked.shape[2:])


def stored_delays(space: Workspace, reading: Reading) -> Array:
    """[B, S, A, P] in samples, counted from zero."""
    delays = finite("delays", reading.link.arrays[1].astype(float))
    if reading.delay_unit == "seconds":
        rate = space.rates(reading.link.place.grid[0])[1]
        if rate is None:
            raise OtfsError("delays: are in seconds, so give the --sample-rate in Hz too")
        delays = delays * rate
    delays = delays - reading.first_delay
    return np.where(abs(delays - delays.round()) < 1e-4, delays.round(), delays)


def _paths(space: Workspace, reading: Reading, part: slice) -> tuple[Array, Array, Array]:
    """Gains, delays and Dopplers under this package's conventions."""
    gains, _, stated = (_some(each, reading, part) for each in reading.link.arrays)
    delays = _some(stored_delays(space, reading), reading, part)
    delays = delays.round() if reading.pulse == "nearest" else delays
    if delays.min() < 0:
        raise OtfsError(f"delays: must not be negative, got {delays.min():g}")
    dopplers = _in_bins(finite("dopplers", stated.astype(float)), space, reading)
    lead = (delays if reading.doppler_phase == "received" else 0) + (
        reading.length if reading.time_origin == "prefix" else 0
    )
    turns = dopplers * lead / math.prod(reading.link.place.grid)
    return finite("gains", gains * np.exp(2j * np.pi * turns), allow_complex=True), delays, dopplers


def _in_bins(dopplers: Array, space: Workspace, reading: Reading) -> Array:
    size, slots = reading.link.place.grid
    if reading.doppler_unit == "hz":
        spacing = space.rates(size)[0]
        if spacing is None:
            raise OtfsError("dopplers: are in Hz, so give the --subcarrier-spacing in Hz too")
        dopplers = dopplers * slots / spacing
    elif reading.doppler_unit == "sample":
        dopplers = dopplers * size * slots
    elif abs(dopplers).max() > slots > 1:
        raise OtfsError(
            f"dopplers: {abs(dopplers).max():g} is beyond ±{slots} bins; if they are in Hz, give "
            "--doppler-unit hz and --subcarrier-spacing"
        )
    elif reading.doppler_unit == "frame":
        span = size if reading.guard[0].startswith("slot") else size * slots
        dopplers = dopplers * span / (span + reading.length)
    return dopplers if reading.doppler_sign == "plus" else -dopplers


def _afdm_taps(space: Workspace, reading: Reading, part: slice) -> Taps:
    link, count, modem = reading.link, reading.link.place.grid[0], waveform_of(reading)
    if link.form == "taps":
        values = _some(link.arrays[0], reading, part)[..., -count:]
        taps = Taps(values, link.first_lag + np.arange(values.shape[-2]), count)
        return taps if link.wrap else modem.behind_prefix(taps)
    gains, delays, dopplers = _paths(space, reading, part)
    if (delays % 1).any() or delays.max() >= count or gains.shape[-1] * count > MAX_TAP_VALUES:
        raise OtfsError(
            "delays: must be whole samples within the frame for AFDM; or store its matrix"
        )
    sent = np.arange(count) - delays[..., None]
    turns = dopplers[..., None] * (sent % count if reading.guard[1] == "added" else sent) / count
    values = gains[..., None] * np.exp(2j * np.pi * turns)
    return modem.behind_prefix(Taps(values, delays.astype(int), count))


def _channel(space: Workspace, reading: Reading, part: slice) -> AnyChannel | Taps:
    """Plain `Taps` are those that no `Detector` takes."""
    link, kind, guard = reading.link, reading.guard[0], guard_of(reading)
    grid = link.place.grid
    if link.form == "taps":
        taps = _some(link.arrays[0], reading, part)
        if taps.shape[-1] == math.prod(grid) and (link.wrap or guard.tail is None):
            return TapChannel(taps, link.wrap or guard.wrap, first_lag=link.first_lag)
        return TapChannel.from_sionna(taps.swapaxes(-1, -2), grid, guard, skipped=-link.first_lag)
    gains, delays, dopplers = _paths(space, reading, part)
    is_whole = not (delays % 1).any()
    if kind == "frame-cp" and is_whole and gains.shape[-1] <= MAX_PATHS:
        return Channel(gains, delays, dopplers)
    if reading.pulse == "slot-dft" and not is_whole:
        return _through_slot_dft(gains, delays, dopplers, reading)
    # A prefix of no length stands for slots that wrap, with no time between them.
    is_bare = kind == "frame-cp" or (kind == "slot-cp" and not guard.length)
    channel = TapChannel.from_paths(
        gains,
        delays,
        dopplers,
        grid,
        None if is_bare else "ideal" if kind == "ideal" else guard,
        pulse=None if is_whole else reading.pulse,
        rolloff=next(iter(space.numbers("rolloff")), 0.25),
    )
    return TapChannel(channel.taps, guard.wrap, first_lag=channel.first_lag) if is_bare else channel


def _through_slot_dft(
    gains: Array, delays: Array, dopplers: Array, reading: Reading
) -> TapChannel | Taps:
    """Each path delays by a whole shift, and the rest by a ramp over bins 0 to M − 1 of each slot.

    Where the shift wraps around the frame and the ramp around the slot, that makes 2M − 1 lags.
    """
    (size, slots), kind = reading.link.place.grid, reading.guard[0]
    guard = "ideal" if kind == "ideal" else guard_of(reading) if kind == "slot-cp" else None
    at_zero = gains * np.exp(-2j * np.pi * dopplers * delays / (size * slots))
    columns = (each.reshape(-1, 1) for each in (at_zero, 0 * delays, dopplers))
    tones = TapChannel.from_paths(next(columns), next(columns), next(columns), (size, slots), guard)
    by_path = tones.taps.reshape(*gains.shape, -1)
    shifts = np.ceil(delays).astype(int) * (guard is None)
    kernels = np.fft.ifft(
        np.exp(-2j * np.pi * (delays - shifts)[..., None] * np.arange(size) / size)
    )
    if guard is not None:
        return TapChannel(kernels.swapaxes(-1, -2) @ by_path, "slot")
    lags = np.arange(shifts.min() - size + 1, shifts.max() + size)
    taps = np.zeros((*gains.shape[:-1], len(lags), slots, size), complex)
    for path in range(gains.shape[-1]):
        shift = shifts[..., path, None]
        source = ((np.arange(size) - shift) % size)[..., None, :] - (lags - shift)[..., None]
        weights = np.take_along_axis(kernels[..., path, :], (lags - shift) % size, -1)[..., None]
        in_slot = weights * ((source >= 0) & (source < size))
        taps += in_slot[..., None, :] * by_path[..., path, :].reshape(*shift.shape, slots, size)
    return Taps(taps.reshape(*taps.shape[:-2], -1), lags, size * slots)
