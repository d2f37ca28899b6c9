"""The channel that a reading makes of a file's paths or taps."""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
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
from .readings import Reading, Readings


class StoredChannel(NamedTuple):
    """A channel for the received samples once they are moved earlier by `shift`, cyclically.

    `rest` holds the lags, if any, that are past the M which a detector takes.
    """

    channel: AnyChannel
    rest: Taps | None = None
    shift: int = 0


def guard_of(reading: Reading) -> Guard:
    kind, tail = reading.guard
    return Guard("slot-cp", 0) if kind == "ideal" else Guard(kind, reading.length, tail)


def waveform_of(reading: Reading) -> Waveform:
    if reading.chirps:
        return Waveform(reading.waveform, reading.chirps.values)
    if reading.waveform.startswith("afdm"):
        raise OtfsError("waveform: afdm needs the numbers c1 and c2; see --var")
    return Waveform(reading.waveform)


def centring(reading: Reading, lags: Array) -> Array:
    """The phase that centred subcarriers have gained after that many samples."""
    size = reading.place.grid[0]
    return np.exp(-2j * np.pi * (size // 2) * (reading.subcarriers == "centred") * lags / size)


def read_medium(readings: Readings, reading: Reading, part: slice) -> tuple[Medium, int]:
    """The channel of some frames, and the `shift` that it needs of their samples."""
    (size, slots), source = reading.place.grid, reading.source
    shape, frames = (reading.place.size("A"), slots, size), range(reading.place.size("B"))[part]
    if source.form == "matrix":
        for frame in frames[: source.variant.frames]:
            if not np.isfinite(source.variant.energies[frame % source.variant.frames]).all():
                raise OtfsError(f"matrix: {source.names[0]} holds NaN or infinity")
        streams = reading.sent.size("A") if reading.sent else 1
        return MatrixMedium(
            shape, source.variant, frames, streams if streams <= MAX_STREAMS else 1
        ), 0
    waveform = waveform_of(reading)
    if waveform.is_afdm:
        return TapMedium(shape, _afdm_taps(readings, reading, part), None, None, waveform), 0
    channel, rest, shift = _read_channel(readings, reading, part)
    check_channel(channel, (len(frames) * source.streams, slots, size), shape[0])
    if reading.subcarriers == "centred":
        channel, rest = _centred(channel, rest, shift, reading)
    is_plain = waveform.kind == "otfs" and source.streams == 1
    taps = channel._taps(slots, size)
    return TapMedium(
        shape, taps, channel if is_plain else None, rest, waveform, source.streams
    ), shift


def _centred(
    channel: AnyChannel, rest: Taps | None, shift: int, reading: Reading
) -> tuple[AnyChannel, Taps | None]:
    """The channel as it looks once both ends have moved their subcarriers back to start at zero."""
    if isinstance(channel, Channel):
        gains = channel.gains * centring(reading, -channel.delays.astype(int))
        return Channel(gains, channel.delays, channel.dopplers), None
    lags = channel.first_lag + shift + np.arange(channel.taps.shape[-2])
    taps = channel.taps * centring(reading, -lags)[:, None]
    if rest:
        rest = rest._replace(values=rest.values * centring(reading, -rest.delays - shift)[:, None])
    return TapChannel(taps, channel.wrap, first_lag=channel.first_lag), rest


def _some(array: Array, reading: Reading, part: slice) -> Array:
    """[B, S, A, ...] as [B·S, ...], with an antenna axis only if there are several."""
    picked = array[part, :, slice(None) if reading.place.size("A") > 1 else 0]
    return picked.reshape(-1, *picked.shape[2:])


def _read_paths(readings: Readings, reading: Reading, part: slice) -> tuple[Array, Array, Array]:
    """Gains, delays and Dopplers under this package's conventions."""
    gains, _, stated = (_some(each, reading, part) for each in readings.paths(reading))
    delays = _some(readings.delays(reading), reading, part) - reading.first_delay
    delays = delays.round() if reading.pulse == "nearest" else delays
    if delays.min() < 0:
        raise OtfsError(f"delays: must not be negative, got {delays.min():g}")
    dopplers = _in_bins(stated.astype(float), readings, reading)
    lead = (delays if reading.doppler_phase == "received" else 0) + (
        guard_of(reading).length if reading.time_origin == "prefix" else 0
    )
    turns = dopplers * lead / math.prod(reading.place.grid)
    return gains * np.exp(2j * np.pi * turns), delays, dopplers


def _afdm_taps(readings: Readings, reading: Reading, part: slice) -> Taps:
    count, band, modem = reading.place.grid[0], reading.source.band, waveform_of(reading)
    if band:
        values = _some(readings.paths(reading)[0], reading, part)[..., -count:]
        taps = Taps(values, band.first_lag + np.arange(values.shape[-2]), count)
        return taps if band.wrap else modem.behind_prefix(taps)
    gains, delays, dopplers = _read_paths(readings, reading, part)
    if (delays % 1).any() or delays.max() >= count or gains.shape[-1] * count > MAX_TAP_VALUES:
        raise OtfsError(
            "delays: must be whole samples within the frame for AFDM; or store its matrix"
        )
    sent = np.arange(count) - delays[..., None]
    turns = dopplers[..., None] * (sent % count if reading.guard[1] == "added" else sent) / count
    values = gains[..., None] * np.exp(2j * np.pi * turns)
    return modem.behind_prefix(Taps(values, delays.astype(int), count))


def _read_channel(readings: Readings, reading: Reading, part: slice) -> StoredChannel:
    if reading.source.form == "taps":
        return StoredChannel(_from_taps(_some(readings.paths(reading)[0], reading, part), reading))
    (size, slots), kind, guard = reading.place.grid, reading.guard[0], guard_of(reading)
    gains, delays, dopplers = _read_paths(readings, reading, part)
    is_whole = not (delays % 1).any()
    if kind == "frame-cp" and is_whole and gains.shape[-1] <= MAX_PATHS:
        return StoredChannel(Channel(gains, delays, dopplers))
    if reading.pulse == "slot-dft" and not is_whole:
        return _through_slot_dft(gains, delays, dopplers, reading)
    # A prefix of no length stands for slots that wrap, with no time between them.
    is_bare = kind == "frame-cp" or (kind == "slot-cp" and not guard.length)
    channel = TapChannel.from_paths(
        gains,
        delays,
        dopplers,
        (size, slots),
        None if is_bare else "ideal" if kind == "ideal" else guard,
        pulse=None if is_whole else reading.pulse,
        rolloff=next(iter(readings.workspace.numbers("rolloff")), 0.25),
    )
    if is_bare:
        channel = TapChannel(channel.taps, guard.wrap, first_lag=channel.first_lag)
    return StoredChannel(channel)


def _in_bins(dopplers: Array, readings: Readings, reading: Reading) -> Array:
    size, slots = reading.place.grid
    if reading.doppler_unit == "hz":
        spacing = readings.workspace.rates(size)[0]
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


def _from_taps(taps: Array, reading: Reading) -> TapChannel:
    (size, slots), guard = reading.place.grid, guard_of(reading)
    if taps.shape[-1] == size * slots and guard.tail is None:
        return TapChannel(taps, guard.wrap, first_lag=reading.first_lag)
    response = taps.swapaxes(-1, -2)
    return TapChannel.from_sionna(response, (size, slots), guard, skipped=-reading.first_lag)


def _through_slot_dft(
    gains: Array, delays: Array, dopplers: Array, reading: Reading
) -> StoredChannel:
    """Each path delays by a whole shift, and the rest by a ramp over bins 0 to M − 1 of each slot.

    Where the shift wraps around the frame and the ramp around the slot, that makes 2M − 1 lags,
    unless all paths share one shift, which can be undone.
    """
    (size, slots), kind = reading.place.grid, reading.guard[0]
    guard = "ideal" if kind == "ideal" else guard_of(reading) if kind == "slot-cp" else None
    at_zero = gains * np.exp(-2j * np.pi * dopplers * delays / (size * slots))
    columns = (each.reshape(-1, 1) for each in (at_zero, 0 * delays, dopplers))
    tones = TapChannel.from_paths(next(columns), next(columns), next(columns), (size, slots), guard)
    by_path = tones.taps.reshape(*gains.shape, -1)
    shifts = np.ceil(delays).astype(int) * (guard is None)
    kernels = np.fft.ifft(
        np.exp(-2j * np.pi * (delays - shifts)[..., None] * np.arange(size) / size)
    )
    if shifts.min() == shifts.max():
        common = int(shifts.max())
        taps = kernels.swapaxes(-1, -2) @ np.roll(by_path, -common, -1)
        return StoredChannel(TapChannel(taps, "slot"), shift=common)
    lags = np.arange(shifts.min() - size + 1, shifts.max() + size)
    taps = np.zeros((*gains.shape[:-1], len(lags), slots, size), complex)
    for path in range(gains.shape[-1]):
        shift = shifts[..., path, None]
        source = ((np.arange(size) - shift) % size)[..., None, :] - (lags - shift)[..., None]
        weights = np.take_along_axis(kernels[..., path, :], (lags - shift) % size, -1)[..., None]
        in_slot = weights * ((source >= 0) & (source < size))
        taps += in_slot[..., None, :] * by_path[..., path, :].reshape(*shift.shape, slots, size)
    taps = taps.reshape(*taps.shape[:-2], -1)
    first = int(shifts.mean()) - size // 2
    kept = (lags >= first) & (lags < first + size)
    rest = Taps(taps[..., ~kept, :], lags[~kept], size * slots)
    return StoredChannel(TapChannel(taps[..., kept, :], first_lag=first), rest)
