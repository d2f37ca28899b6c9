"""A user's file of channels, as taps or as paths. docs/training.md describes it."""

import functools
import hashlib
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from otfs_runtime import Channel, Guard, OtfsError, TapChannel
from otfs_runtime.internal import (
    MAX_ANTENNAS,
    MAX_PATHS,
    WRAPS,
    AnyChannel,
    Array,
    StrPath,
    Variables,
    as_grid,
    check_choice,
    check_count,
    check_number,
    finite,
)

Grid = tuple[int, int]

_WANTED = "taps [B, L, N·M] with M and N, or gains, delays and dopplers [B, P]"
_SHORTEST_SPREAD = 0.1  # in samples; delays that are all shorter are in seconds
_ROUNDING = 1e-4  # of a sample: what seconds in single precision may be off by


@dataclass(frozen=True)
class _FileTaps:
    """[B, L, N·M] or [B, A, L, N·M]. The last axis is 1 if the taps do not change."""

    values: Array
    wrap: str
    first_lag: int

    def energies(self) -> Array:
        return np.array([(abs(each.astype(complex)) ** 2).mean(-1).sum(-1) for each in self.values])

    def channel(self, which: Array, scale: float, grid: Grid) -> TapChannel:
        taps = self.values[which].astype(complex) * scale
        taps = np.broadcast_to(taps, (*taps.shape[:-1], math.prod(grid)))
        return TapChannel(taps, self.wrap, first_lag=self.first_lag)


@dataclass(frozen=True)
class _FilePaths:
    """[B, P] or [B, A, P], with `Channel`'s units."""

    gains: Array
    delays: Array
    dopplers: Array
    wrap: str
    rolloff: float

    def energies(self) -> Array:
        return np.asarray((abs(self.gains) ** 2).sum(-1))

    @functools.cached_property
    def _is_whole(self) -> bool:
        return not (self.delays % 1).any()

    @functools.cached_property
    def _extremes(self) -> list[float]:
        return [self.delays.min(), self.delays.max()]

    def channel(self, which: Array, scale: float, grid: Grid) -> AnyChannel:
        gains, delays, dopplers = (
            self.gains[which] * scale,
            self.delays[which],
            self.dopplers[which],
        )
        if self._is_whole and self.wrap == "frame" and gains.shape[-1] <= MAX_PATHS:
            return Channel(gains, delays, dopplers)
        # Two more paths with no gain give every batch the same taps.
        ends = [(0, 0)] * (gains.ndim - 1) + [(1, 1)]
        delays = np.pad(delays, ends)
        delays[..., [0, -1]] = self._extremes
        return TapChannel.from_paths(
            np.pad(gains, ends),
            delays,
            np.pad(dopplers, ends),
            grid,
            Guard("slot-cp", math.ceil(self._extremes[1])) if self.wrap == "slot" else None,
            pulse=None if self._is_whole else "raised-cosine",
            rolloff=self.rolloff,
        )


@dataclass(frozen=True)
class ChannelFile:
    """The channels of a file, on one grid (M, N). Workers read the file for themselves.

    Attributes:
        digest: changes when the channels do.
        scale: brings their mean energy on each antenna to 1.
    """

    path: Path
    digest: str
    grid: Grid
    count: int
    antennas: int
    scale: float
    stored: _FileTaps | _FilePaths = field(repr=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return read_channels, (self.path, self.grid)

    def pick(self, which: Array) -> AnyChannel:
        """Some channels, by index. Taps start at lag zero, as a graph takes them."""
        channel = self.stored.channel(which, self.scale, self.grid)
        channel._check_grid(*self.grid[::-1])
        if isinstance(channel, Channel):
            return channel
        _, taps = channel._from_lag_zero(np.zeros(self.grid[::-1]), channel.taps)
        return TapChannel(taps.astype(np.complex64), channel.wrap)

    @functools.cached_property
    def first(self) -> AnyChannel:
        """A batch of one, whose form all the channels share."""
        return self.pick(np.arange(1))

    @functools.cached_property
    def tap_count(self) -> int:
        """The most delays that a channel spans."""
        if isinstance(self.first, TapChannel):
            return int(self.first.taps.shape[-2])
        assert isinstance(self.stored, _FilePaths)
        return int(self.stored.delays.max()) + 1


def read_channels(path: StrPath, grid: Grid | None = None, usual: Grid = (64, 16)) -> ChannelFile:
    """Read and check a file. Its own grid must be `grid`, if both are known. If neither is, its
    channels go on the `usual` one."""
    file = Path(path).absolute()
    if not file.is_file():
        raise OtfsError(f"data: {path} {'is not a file' if file.exists() else 'does not exist'}")
    status = file.stat()
    try:
        return _read(file, grid and as_grid(grid), usual, (status.st_mtime_ns, status.st_size))
    except OtfsError as error:
        cause = str(error).removeprefix(f"{file}: ")
        raise OtfsError(f"data: {path}: {cause}") from error


@functools.lru_cache(maxsize=1)
def _variables(path: Path, _version: object) -> Variables:
    return Variables(path)


@functools.lru_cache(maxsize=4)
def _read(path: Path, asked: Grid | None, usual: Grid, version: object) -> ChannelFile:
    variables = _variables(path, version)
    own = _stated_grid(variables)
    if own and asked and own != asked:
        raise OtfsError("its channels are for a {}x{} grid, not {}x{}".format(*own, *asked))
    grid = own or asked or usual
    wrap = str(variables.scalar("wrap")) if _name(variables, "wrap") else "frame"
    check_choice("wrap", wrap, WRAPS)
    is_paths = "taps" not in variables.arrays and _name(variables, "delays")
    stored = _paths(variables, grid, wrap) if is_paths else _taps(variables, own, wrap)

    energies = stored.energies()
    count, antennas = len(energies), math.prod(energies.shape[1:])
    check_count("antennas (the axis after the channels')", antennas, 1, MAX_ANTENNAS)
    if len(empty := np.flatnonzero(~energies.reshape(count, -1).any(1))):
        raise OtfsError(
            f"{len(empty)} of its {count} channels are all zero, first that at index {empty[0]}; "
            "leave those out"
        )
    digest = hashlib.sha256()
    for value in vars(stored).values():
        digest.update(np.ascontiguousarray(value).data)
    scale = float(energies.mean() ** -0.5)
    channels = ChannelFile(path, digest.hexdigest(), grid, count, antennas, scale, stored)
    channels.first  # noqa: B018  (it checks the taps against the grid)
    return channels


def _name(variables: Variables, role: str) -> str | None:
    found = variables.candidates(role)
    if not found and (unreadable := variables.unreadable(role)):
        raise OtfsError(unreadable[0])
    if len(found) > 1 and found[0] != role:
        raise OtfsError(f"{' and '.join(found)} could each be the {role}; name that one {role}")
    return found[0] if found else None


def _array(variables: Variables, role: str, allow_complex: bool = False) -> Array:
    if (name := _name(variables, role)) is None:
        found = ", ".join(variables.arrays) or "no arrays"
        raise OtfsError(f"has no {role} among {found}; it must hold {_WANTED}")
    values = finite(name, variables.arrays[name], allow_complex=allow_complex)
    if not values.size:
        raise OtfsError(f"{name}: is empty")
    return values


def _number(variables: Variables, role: str) -> float | None:
    if (name := _name(variables, role)) is None:
        return None
    if (values := _array(variables, role)).size != 1:
        raise OtfsError(f"{name}: must be one number, got shape {list(values.shape)}")
    value = float(values.item())
    return int(value) if value.is_integer() else value


def _stated_grid(variables: Variables) -> Grid | None:
    sizes = _number(variables, "M"), _number(variables, "N")
    if sizes.count(None) == 1:
        raise OtfsError("holds only one of M and N; save both")
    return None if None in sizes else as_grid(sizes)


def _taps(variables: Variables, grid: Grid | None, wrap: str) -> _FileTaps:
    taps = _array(variables, "taps", allow_complex=True)
    shape = list(taps.shape)
    if grid is None:
        raise OtfsError("taps: need the grid; save M (delay bins) and N (Doppler bins) with them")
    samples = math.prod(grid)
    if taps.ndim == 2:  # one channel, or an impulse response for each
        taps = taps[None] if shape[1] == samples else taps[..., None]
    if taps.ndim not in (3, 4) or taps.shape[-1] not in (1, samples) or taps.shape[-2] > grid[0]:
        advice = "leave out the guards, and check M and N"
        if taps.ndim == 7:
            advice = "for Sionna's h_time, save the taps and wrap of TapChannel.from_sionna"
        elif shape[-2:] == [samples, 2]:
            advice = "save them as complex numbers"
        elif samples in shape[:-1]:
            advice = "put the axes in that order"
        raise OtfsError(
            f"taps: must be [B, L, N·M], or [B, A, L, N·M] with antennas, with N·M = {samples} "
            f"and L at most M = {grid[0]}; got {shape}; {advice}"
        )
    first_lag: Any = _number(variables, "first_lag") or 0
    return _FileTaps(taps[:, 0] if taps.ndim == 4 and shape[1] == 1 else taps, wrap, first_lag)


def _paths(variables: Variables, grid: Grid, wrap: str) -> _FilePaths:
    size, slots = grid
    doppler_role = next((k for k in ("dopplers_hz", "dopplers") if _name(variables, k)), None)
    arrays = {
        "gains": _array(variables, "gains", allow_complex=True).astype(complex),
        "delays": _array(variables, "delays").astype(float),
    }
    if doppler_role:
        arrays["dopplers"] = _array(variables, doppler_role).astype(float)
    elif unknown := [k for k in variables.nameless() if variables.arrays[k].size > 1]:
        raise OtfsError(
            f"has no dopplers, and {', '.join(unknown)} has no known name; save dopplers, as "
            "zeros if nothing moves"
        )
    arrays.setdefault("dopplers", 0 * arrays["delays"])
    gains, delays, dopplers = _path_axes(arrays, variables.from_matlab)
    # A path with no gain only pads its channel, whatever its delay. Sionna RT gives those −1.
    delays, dopplers = np.where(gains, delays, 0), np.where(gains, dopplers, 0)

    spacing = _number(variables, "subcarrier_spacing")
    rate = _number(variables, "sample_rate") or (spacing and spacing * size)
    longest = delays.max()
    in_seconds = 0 < longest < _SHORTEST_SPREAD or bool(rate and 0 < longest < min(1, size / rate))
    in_hz = doppler_role == "dopplers_hz" or bool(rate and abs(dopplers).max() > slots)
    if in_seconds or in_hz:
        if not rate:
            what = f"delays: the longest is {longest:.3g}, so they look like seconds"
            raise OtfsError(
                f"{what if in_seconds else 'dopplers: are in Hz'}; save sample_rate or "
                "subcarrier_spacing too, in Hz"
            )
        check_number("sample_rate", rate, 1e-3, 1e15)
        if not in_hz and dopplers.any():
            raise OtfsError(
                "dopplers: may be in Hz or in bins, as the delays are in seconds; name them "
                "dopplers_hz, or give the delays in samples"
            )
        delays = delays * rate if in_seconds else delays
        dopplers = dopplers * slots * size / rate
    delays = np.where(abs(delays - delays.round()) < _ROUNDING, delays.round(), delays)
    if delays.min() < 0:
        raise OtfsError(f"delays: must not be negative, got {delays.min():g}")
    Channel(gains, np.ceil(delays), dopplers)._check_grid(slots, size)
    rolloff = _number(variables, "rolloff")
    return _FilePaths(gains, delays, dopplers, wrap, 0.25 if rolloff is None else rolloff)


def _path_axes(arrays: dict[str, Array], from_matlab: bool) -> list[Array]:
    """Gains, delays and Dopplers as [B, P] or [B, A, P]. Channels may share their delays and
    Dopplers, and so may antennas."""
    shapes = ", ".join(f"{name} {list(values.shape)}" for name, values in arrays.items())
    misfit = OtfsError(f"the paths must be [B, P], or [B, A, P] with antennas; got {shapes}")
    # MATLAB keeps a vector as a row or a column.
    found = [k.ravel() if from_matlab and k.size == max(k.shape) else k for k in arrays.values()]
    gains, *others = (np.atleast_2d(each) for each in found)
    if gains.ndim > 3 or any(each.shape[-1] != gains.shape[-1] for each in others):
        raise misfit
    if gains.shape[-1] > max(MAX_PATHS, len(gains)) and min(each.ndim for each in found) > 1:
        raise OtfsError(
            f"{shapes} have more paths than channels, so they look transposed; save them as "
            "[B, P], or else as the taps of TapChannel.from_paths"
        )
    others = [each[:, None] if each.ndim < gains.ndim else each for each in others]
    try:
        whole = [np.broadcast_to(each, gains.shape) for each in (gains, *others)]
    except ValueError as error:
        raise misfit from error
    return [each[:, 0] if each.ndim == 3 and each.shape[1] == 1 else each for each in whole]
