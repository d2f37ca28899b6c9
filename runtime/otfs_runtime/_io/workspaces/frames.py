"""Frames as one reading sees them, brought to this package's conventions."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, finite
from ..._detector import Detector
from ..._errors import OtfsError
from ..._radio import estimate_taps
from ..._signal import (
    MODULATIONS,
    AnyChannel,
    Taps,
    check_channel,
    check_noise_var,
    to_grid,
    to_samples,
)
from .cells import read_cells, stated_pilots
from .channels import guard_of, read_channel
from .readings import ESTIMATED, Reading, Readings
from .sent import integer_amplitude
from .workspace import UNKNOWN_NOISE

Loader = Callable[..., Detector]
_ESTIMATE_FLOOR = 1e-3  # of y's power: so much may be left by an estimate, whatever the noise


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Frames on the scale of unit-energy symbols.

    Attributes:
        y: [B, A, N, M], divided by `scale`.
        taps, rest: `channel` as taps, and the lags that it leaves out.
        noise_var: [B].
        mask: [B, N, M], true where there is data.
        pilots: [B, N, M], what was sent elsewhere, or None if the file does not say.
        sent: [B, N, M], the stored sent grid, or None.
        channel_nats: what it takes to describe `channel`, if the file does not hold it.
        excess: [B], what such an estimate leaves beyond `noise_var`. The detector allows for it.
    """

    y: Array
    channel: AnyChannel
    taps: Taps
    rest: Taps | None
    noise_var: Array
    modulation: str
    scale: float
    mask: Array
    pilots: Array | None
    sent: Array | None
    channel_nats: float = 0.0
    excess: Array | float = 0.0

    def through(self, symbols: Array, taps: Taps | None = None) -> Array:
        """Symbols [B, N, M] as received without noise, through the whole channel or `taps`."""
        samples = to_samples(symbols)
        samples = samples[:, None] if self.y.shape[1] > 1 else samples
        parts = [self.taps, self.rest] if taps is None else [taps]
        received = sum(each.forward(samples) for each in parts if each is not None)
        return to_grid(received, self.y.shape[-1]).reshape(self.y.shape)

    def matched(self, error: Array) -> Array:
        """The change of each symbol, [B, N, M], that would on its own best explain `error`."""
        samples = to_samples(error if error.shape[1] > 1 else error[:, 0])
        grids = to_grid(self.taps.adjoint(samples), error.shape[-1]).reshape(error.shape)
        return np.asarray(grids.sum(1) / (self.energy[:, None, None] + 1e-300))

    @functools.cached_property
    def energy(self) -> Array:
        """[B]: what arrives of a symbol's energy, over all antennas."""
        values = self.taps.values.reshape(len(self.y), -1)
        return np.asarray((values.real**2 + values.imag**2).sum(1) / self.mask[0].size)


def read_frames(
    load: Loader, readings: Readings, reading: Reading, part: slice, scale: float | None = None
) -> StoredFrames:
    """Some of the frames. `scale` is one that was found on others."""
    place, (size, slots) = reading.place, reading.place.grid
    gain = size * slots**0.5 if reading.transform == "mathworks" else 1.0
    stored = place.arrange(readings.workspace.arrays[place.name])[part]
    y = finite("samples" if "T" in place.layout else "y", stored, allow_complex=True)
    y = y.astype(np.complex128)
    if "T" in place.layout:
        y = gain * _demodulate(y, reading)
    shape = (len(y), slots, size)
    noise, is_relative = _noise(reading, part, shape)
    noise = noise if is_relative else noise * gain**2
    if scale is None:
        _check_power(float(np.mean(abs(y) ** 2)), 0 if is_relative else float(noise.mean()))
    if reading.source == ESTIMATED:
        scale = scale or _stated_scale(readings, reading)
        noise = noise / (1 if is_relative else scale**2)
        return _estimated(load, readings, reading, part, y / scale, noise, scale)
    channel, rest, shift = read_channel(readings, reading, part)
    if shift:
        y = to_grid(np.roll(to_samples(y), -shift, -1), size)
    check_channel(channel, shape, y.shape[1])
    mask, pilots, sent = read_cells(readings, reading, part, shape)
    taps = channel._taps(slots, size)
    frames = StoredFrames(y, channel, taps, rest, noise, reading.modulation, 1, mask, pilots, sent)
    if scale is None:
        measured = _measured_scale(frames, is_relative)
        scale = readings.workspace.given.scale or _choose_scale(readings, reading, frames, measured)
    return replace(
        frames, y=y / scale, noise_var=noise / (1 if is_relative else scale**2), scale=scale
    )


def _check_power(power: float, noise: float) -> None:
    if not power:
        raise OtfsError("y: is all zero")
    if noise > 2 * power:
        raise OtfsError(
            f"noise_var: {noise:g} is more than the power of y, {power:.3g}; if it is "
            "an SNR in dB, give --snr-db or --var snr_db=NAME"
        )


def _stated_scale(readings: Readings, reading: Reading) -> float:
    space = readings.workspace
    usual = space.sent[reading.sent.name].amplitude if reading.sent else 1.0
    chosen = integer_amplitude(reading.modulation) if reading.scale == "integer" else usual
    return space.given.scale or chosen


def _estimated(
    load: Loader,
    readings: Readings,
    reading: Reading,
    part: slice,
    y: Array,
    noise: Array,
    scale: float,
) -> StoredFrames:
    """With a channel that is estimated from the pilots and the decisions, never the stored data."""
    shape = (len(y), *y.shape[2:])
    mask, pilots, sent = read_cells(readings, reading, part, shape)
    pilots = stated_pilots(readings, reading, part, mask, pilots, scale)
    guard = None if reading.guard[0] == "ideal" else guard_of(reading)
    found = estimate_taps(load(reading.modulation, shape[:0:-1], 1, 1), y, pilots, mask, guard)
    allowed = np.maximum(2 * noise, _ESTIMATE_FLOOR * np.mean(abs(y) ** 2, (1, 2, 3)))
    noise = found.noise if reading.noise == UNKNOWN_NOISE else np.clip(found.noise, noise, allowed)
    channel, taps = found.channel, found.channel._taps(*shape[1:])
    frames = StoredFrames(
        y, channel, taps, None, noise, reading.modulation, scale, mask, pilots, sent
    )
    return replace(frames, channel_nats=found.nats, excess=np.maximum(found.noise - noise, 0))


def _demodulate(samples: Array, reading: Reading) -> Array:
    size, slots = reading.place.grid
    if samples.shape[-1] == size * slots:
        return to_grid(samples, size)
    guard = guard_of(reading)
    length = len(guard._timeline(slots, size).sent)
    if not 0 <= samples.shape[-1] - length < size:
        raise OtfsError(
            f"samples: frames of {samples.shape[-1]} samples are not {size}x{slots} with a guard; "
            "give --grid and --guard, or use `otfs-deploy receive` for a recording"
        )
    return to_grid(samples[..., :length], size, guard)


def _noise(reading: Reading, part: slice, shape: tuple[int, ...]) -> tuple[Array, bool]:
    """The noise variance [B], and whether it is relative to Es rather than in y's units."""
    if reading.noise == UNKNOWN_NOISE:
        return np.zeros(shape[0]), True
    role, values = reading.noise.role, finite(reading.noise.role, reading.noise.values)
    values = np.broadcast_to(values[part] if len(values) > 1 else values, shape[0]).astype(float)
    if role.startswith("noise"):
        return check_noise_var(values, shape) ** (2 if role == "noise_std" else 1), False
    per_symbol = MODULATIONS[reading.modulation] if role == "ebn0_db" else 1
    return 10 ** (-values.clip(-100, 300) / 10) / per_symbol, True


def _measured_scale(frames: StoredFrames, is_relative: bool) -> float:
    """The symbols' amplitude by y's power, or NaN where the noise hides it."""
    power, noise = float(np.mean(abs(frames.y) ** 2)), float(frames.noise_var.mean())
    if not frames.energy.any():
        raise OtfsError("gains: are all zero")
    if frames.sent is not None:
        energy = float(np.mean(abs(frames.through(frames.sent)) ** 2))
    else:
        energy = float(frames.energy.mean() * frames.mask.mean()) / frames.y.shape[1]
        if not frames.mask.all():  # pilots of unknown size must not count, so take typical cells
            cells = abs(frames.matched(frames.y)) ** 2 * frames.energy[:, None, None]
            loud = ~frames.mask & (cells > 10 * cells[frames.mask].mean())
            peaks = (cells * loud).max((1, 2)).sum()
            power = max(power - float(peaks) / frames.y.size, power / 10)
    if is_relative:
        return math.sqrt(power / (energy + noise))
    if power - noise < 3 * power / math.sqrt(frames.y.size) or not energy:
        return math.nan
    return math.sqrt((power - noise) / energy)


def _choose_scale(
    readings: Readings, reading: Reading, frames: StoredFrames, measured: float
) -> float:
    """That of unit energy, odd integers or the sent grid; or else the measured one."""
    usual = [1.0, integer_amplitude(reading.modulation)]
    if reading.sent:
        usual.insert(0, readings.workspace.sent[reading.sent.name].amplitude)
    nearest = usual[0]
    if measured > 0:
        nearest = min(usual, key=lambda each: abs(math.log(each / measured)))
    if reading.scale == "usual":
        return nearest
    if not abs(math.log(measured / nearest)) > 0.05 + 2 / math.sqrt(frames.y.size):
        return nearest
    # A transform that is not unitary leaves a factor of M, N or their roots.
    size, slots = reading.place.grid
    powers = (-1, -0.5, 0, 0.5, 1)
    factors = [each * size**m * slots**n for each in usual for m in powers for n in powers]
    best = min(factors, key=lambda each: abs(math.log(each / measured)))
    return float(best if abs(math.log(best / measured)) < 0.02 else f"{measured:.4g}")
