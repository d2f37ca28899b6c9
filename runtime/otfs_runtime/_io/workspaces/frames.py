"""Frames as one reading sees them, brought to this package's conventions."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, finite, mean_power
from ..._errors import OtfsError
from ..._radio import estimate_taps
from ..._signal import MODULATIONS, check_noise_var, to_grid, to_samples
from .cells import read_added, read_cells, stated_pilots
from .channels import centring, guard_of, read_medium, waveform_of
from .conventions import mirrored
from .loader import DetectorStore
from .media import Medium, TapMedium
from .readings import Reading, Readings
from .sent import integer_amplitude
from .sources import ESTIMATED
from .workspace import UNKNOWN_NOISE

_ESTIMATE_FLOOR = 1e-3  # of y's power: so much may be left by an estimate, whatever the noise
_FAR_OFF = 4  # a usual scale that misses y's by this factor would only switch the channel off
# How far a reading got. A guard is the search's own guess, and a file's values are facts.
_GUARD, _CHANNEL, _VALUES, DETECTION = range(4)


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Frames on the scale of unit-energy symbols.

    Attributes:
        y: [B, A, N, M], divided by `scale`, and without the pilots that were added to the data.
        noise_var: [B].
        mask: [B, S·N, M] for S streams, or [B, 1, K] for a matrix; true where there is data.
        pilots: of the same shape, what was sent elsewhere, or None if the file does not say.
        sent: of the same shape, the stored sent grid, or None.
        channel_nats: what it takes to describe the channel, if the file does not hold it.
        excess: [B], what such an estimate leaves beyond `noise_var`. The detector allows for it.
    """

    y: Array
    medium: Medium
    noise_var: Array
    modulation: str
    scale: float
    mask: Array
    pilots: Array | None
    sent: Array | None
    channel_nats: float = 0.0
    excess: Array | float = 0.0

    def through(self, symbols: Array) -> Array:
        """Symbols as received without noise."""
        return self.medium.through(symbols)

    def matched(self, error: Array) -> Array:
        """The change of each symbol that would on its own best explain `error`."""
        return np.asarray(self.medium.adjoint(error) / (self.energy[:, None, None] + 1e-300))

    @property
    def energy(self) -> Array:
        return self.medium.energy

    @property
    def samples_per_symbol(self) -> float:
        return float(self.y[0].size / self.mask[0].size)


class Misreading(OtfsError):
    """A reading that cannot be carried out. The further it got, the likelier it was meant."""

    progress = 0


@contextmanager
def reading_step(progress: int) -> Iterator[None]:
    try:
        yield
    except Misreading:
        raise
    except OtfsError as error:
        failure = Misreading(str(error))
        failure.progress = progress
        raise failure from error


def read_frames(
    load: DetectorStore,
    readings: Readings,
    reading: Reading,
    part: slice,
    scale: float | None = None,
) -> StoredFrames:
    """Some of the frames. `scale` is one that was found on others."""
    place, (size, slots) = reading.place, reading.place.grid
    gain = size * slots**0.5 if reading.transform == "mathworks" else 1.0
    stored = place.arrange(readings.workspace.arrays[place.name])[part]
    with reading_step(_VALUES):
        y = finite("samples" if "T" in place.layout else "y", stored, allow_complex=True)
        y = y.astype(np.complex128)
        noise, is_relative = _noise(reading, part, (len(y), slots, size))
        noise = noise if is_relative else noise * gain**2
    with reading_step(_GUARD):
        y = gain * _demodulate(y, reading) if "T" in place.layout else _unmirrored(y, reading)
    if reading.source != ESTIMATED:
        with reading_step(_CHANNEL):
            medium, shift = read_medium(readings, reading, part)
        shape = (len(y), reading.source.streams * slots, size)
        if reading.source.form == "matrix":
            shape = (len(y), 1, reading.source.variant.shape[1])
        with reading_step(_GUARD):
            mask, pilots, sent = read_cells(readings, reading, part, shape)
    with reading_step(_VALUES):
        if scale is None:
            _check_power(mean_power(y), 0 if is_relative else float(noise.mean()))
        if reading.source == ESTIMATED:
            scale = scale or _stated_scale(readings, reading)
            noise = noise / (1 if is_relative else scale**2)
            return _estimated(load, readings, reading, part, y / scale, noise, scale)
        if shift:
            modem = waveform_of(reading)
            y = modem.to_grid(np.roll(modem.to_samples(y), -shift, -1), size)
        added = read_added(readings, reading, part, shape)
        y = y if added is None else y - medium.through(added)
        frames = StoredFrames(y, medium, noise, reading.modulation, 1, mask, pilots, sent)
        if scale is None:
            measured = _measured_scale(frames, is_relative)
            scale = readings.workspace.given.scale or _choose_scale(
                readings, reading, frames, measured, added
            )
    return replace(
        frames, y=y / scale, noise_var=noise / (1 if is_relative else scale**2), scale=scale
    )


def _unmirrored(y: Array, reading: Reading) -> Array:
    return mirrored(y.reshape(-1, *y.shape[2:]), reading.isfft).reshape(y.shape)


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
    load: DetectorStore,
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
    found = estimate_taps(
        load.for_grids(reading.modulation, shape[:0:-1], 1, 1), y, pilots, mask, guard
    )
    allowed = np.maximum(2 * noise, _ESTIMATE_FLOOR * np.mean(abs(y) ** 2, (1, 2, 3)))
    noise = found.noise if reading.noise == UNKNOWN_NOISE else np.clip(found.noise, noise, allowed)
    medium = TapMedium(y.shape[1:], found.channel._taps(*shape[1:]), found.channel)
    frames = StoredFrames(y, medium, noise, reading.modulation, scale, mask, pilots, sent)
    return replace(frames, channel_nats=found.nats, excess=np.maximum(found.noise - noise, 0))


def _demodulate(samples: Array, reading: Reading) -> Array:
    size, modem = reading.place.grid[0], waveform_of(reading)
    if modem.is_afdm:
        return modem.to_grid(samples[..., -size:], size)
    grids = _without_guards(samples, reading)
    grids = grids if modem.kind == "otfs" else modem.to_grid(to_samples(grids), size)
    return np.asarray(grids * centring(reading, -np.arange(size)))


def _without_guards(samples: Array, reading: Reading) -> Array:
    """As OTFS's grids."""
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
    power, noise = mean_power(frames.y), float(frames.noise_var.mean())
    if not frames.energy.any():
        raise OtfsError("gains: are all zero")
    if frames.sent is not None:
        energy = mean_power(frames.through(frames.sent))
    else:
        energy = float(frames.energy.mean() * frames.mask.mean()) / frames.samples_per_symbol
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
    readings: Readings, reading: Reading, frames: StoredFrames, measured: float, added: Array | None
) -> float:
    """That of unit energy, odd integers or the sent grid; or else the measured one."""
    usual = [1.0, integer_amplitude(reading.modulation)]
    if reading.scale == "shared" and added is not None:
        left = [each**2 - mean_power(added) for each in usual]
        usual = [math.sqrt(each) for each in left if each > 0] or usual
    if reading.sent:
        usual.insert(0, readings.workspace.sent[reading.sent.name].amplitude)
    nearest = usual[0]
    if measured > 0:
        nearest = min(usual, key=lambda each: abs(math.log(each / measured)))
    size, slots = reading.place.grid
    gains = [1.0, *[size * slots**0.5] * ("T" in reading.place.layout)]  # of the known transforms
    misses = [abs(math.log(measured * gain / each)) for gain in gains for each in usual]
    if reading.scale != "measured" and not min(misses) > math.log(_FAR_OFF):
        return nearest
    if not abs(math.log(measured / nearest)) > 0.05 + 2 / math.sqrt(frames.y.size):
        return nearest
    # A transform that is not unitary leaves a factor of M, N or their roots.
    powers = (-1, -0.5, 0, 0.5, 1)
    factors = [each * size**m * slots**n for each in usual for m in powers for n in powers]
    best = min(factors, key=lambda each: abs(math.log(each / measured)))
    return float(best if abs(math.log(best / measured)) < 0.02 else f"{measured:.4g}")
