"""A link whose channels come from a user's file."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from otfs_runtime import Channel, Link, OtfsError, TapChannel
from otfs_runtime.internal import AnyChannel, StrPath

from ._channel_file import ChannelFile, Grid, read_channels


@dataclass(frozen=True, kw_only=True)
class DataLink(Link):
    """Draws channels from `part` of a file, and symbols and noise afresh. Its profile is the file's
    name."""

    file: ChannelFile
    part: range

    def only(self, part: range) -> "DataLink":
        return dataclasses.replace(self, part=part)

    def _check_profile(self) -> None:
        """The file has been checked."""

    def _draw(self, frames: int, rng: np.random.Generator) -> tuple[AnyChannel, None]:
        distinct = rng.choice(len(self.part), min(frames, len(self.part)), replace=False)
        return self.file.pick(self.part.start + np.resize(distinct, frames)), None

    @property
    def _fading(self) -> None:
        return None

    @property
    def _has_taps(self) -> bool:
        return isinstance(self.file.first, TapChannel)

    @property
    def _tap_count(self) -> int:
        return self.file.tap_count

    @property
    def _unused(self) -> tuple[str, ...]:
        return (*super()._unused, *["paths"] * self._has_taps)


def data_links(
    path: StrPath,
    grid: Sequence[Grid] | None,
    modulation: Sequence[str],
    snr_db: Sequence[float],
    **others: Any,
) -> list[Link]:
    """A link on a file's channels for each of these values. With no `grid`, it is the file's."""
    refuse_beside_data(name for name, value in others.items() if value is not None)
    files = [read_channels(path, each) for each in grid] if grid else [read_channels(path)]
    return [data_link(*values) for values in product(files, modulation, snr_db)]


def refuse_beside_data(settings: Iterable[str]) -> None:
    """`settings` are those of a simulated channel that a user gave."""
    for name in settings:
        raise OtfsError(f"{name}: has no effect with --data, whose file gives the channels")


def data_link(file: ChannelFile, modulation: str, snr_db: float = Link.snr_db) -> DataLink:
    """A link on all of a file's channels."""
    first = file.first
    return DataLink(
        file=file,
        part=range(file.count),
        profile=file.path.name,
        modulation=modulation,
        snr_db=snr_db,
        delay_bins=file.grid[0],
        doppler_bins=file.grid[1],
        antennas=file.antennas,
        paths=first.gains.shape[-1] if isinstance(first, Channel) else 1,
        guard="frame-cp" if isinstance(first, Channel) else f"{first.wrap}-cp",
    )
