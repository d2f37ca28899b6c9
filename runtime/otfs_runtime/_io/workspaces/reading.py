"""A reading: which variable plays each role, and one choice for each convention."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..._arrays import Array
from .axes import Placement

_TRIAL_SAMPLES = 2048  # a proof takes as many of the first frames as hold this many samples


@dataclass(frozen=True, eq=False)
class StoredLink:
    """The received frames, and the channel that they came through.

    Attributes:
        form: "paths", "taps", a "matrix" on the symbols, or "estimated" from pilots.
        names: the channel's variable in each of its roles.
        arrays: gains, delays and Dopplers, each [B, S, A, P]; taps [B, S, A, L, T]; or a matrix,
            which is [B, R, K] or sparse. The B of taps and matrices may be 1.
        layout: the axes of the stored paths.
        wrap, first_lag: those of the taps. Without a wrap, the guard gives it.
        is_turned: the matrix is stored transposed.
        needs_symbols: only stored symbols can tell this link from a more usual one.
    """

    place: Placement
    form: str
    names: dict[str, str] = field(default_factory=dict)
    arrays: tuple[Any, ...] = ()
    layout: str | None = None
    wrap: str | None = None
    first_lag: int = 0
    is_turned: bool = False
    needs_symbols: bool = False

    @property
    def roles(self) -> dict[str, str]:
        return {"samples" if self.place.is_samples else "y": self.place.name} | self.names

    @property
    def streams(self) -> int:
        return int(self.arrays[0].shape[1]) if self.form in ("paths", "taps") else 1

    @property
    def is_afdm(self) -> bool:
        """Its frame is one row of symbols."""
        return self.form != "matrix" and self.place.grid[1] == 1

    @property
    def shape(self) -> tuple[int, int]:
        """Of one frame's symbols: [S·N, M], or [1, K] for a matrix."""
        size, slots = self.place.grid
        is_matrix = self.form == "matrix"
        return (1, self.arrays[0].shape[-1]) if is_matrix else (self.streams * slots, size)

    @property
    def samples(self) -> int:
        """In one frame, over all antennas and without guards."""
        return math.prod(self.place.grid) * self.place.size("A")

    @property
    def trial_part(self) -> slice:
        return slice(min(max(_TRIAL_SAMPLES // self.samples, 1), self.place.size("B")))


@dataclass(frozen=True, eq=False)
class Cells:
    """What the file says was sent. Arrays are [B or 1, *StoredLink.shape], before any `isfft`.

    Attributes:
        names: the variable in each role.
        mask: true where there is data.
        pilots: what was sent beside the data or was added to it, times `amplitude`.
        data: gives some frames' data symbols at unit energy, if the file holds them.
        amplitude: that of the stored symbols. Without one, `pilots` are on the scale of y.
        place: that of the stored symbols.
        labels, order: those of the stored bits, if `data` comes from bits.
    """

    names: dict[str, str]
    mask: Array
    pilots: Array | None = None
    data: Callable[[slice], Array] | None = None
    modulation: str | None = None
    amplitude: float | None = None
    place: Placement | None = None
    labels: str | None = None
    order: str = ""


class Noise(NamedTuple):
    """A noise level that a variable or a flag states, as one variance or one for each frame.

    Attributes:
        per: what the variance is a share of. That is the energy of a "symbol" or a "bit", the power
            of the received "signal", or the square of the "gain" from the stored symbols to y. If
            it is None, the variance is in the units of y.
        flags: what says this level, beside the variable's name.
        is_guess: the file does not quite say so, and therefore the residual must match it closely.
    """

    role: str
    name: str | None
    variances: tuple[float, ...]
    per: str | None = None
    flags: tuple[tuple[str, str], ...] = ()
    is_guess: bool = False


class Chirps(NamedTuple):
    """AFDM's c1 and c2."""

    names: tuple[str, str]
    values: tuple[float, float]


class Reading(NamedTuple):
    """The choices for a field may depend on the fields before it.

    Attributes:
        guard, length: the guard's kind and tail, and its length.
        scale: the amplitude of y against unit-energy symbols, or None until it is measured.
        noise: None if the file states none, which only an estimated channel allows.
    """

    link: StoredLink
    cells: Cells
    modulation: str
    waveform: str
    chirps: Chirps | None
    isfft: str
    subcarriers: str
    delay_unit: str
    first_delay: int
    guard: tuple[str, str | None]
    length: int
    pulse: str | None
    doppler_unit: str
    doppler_sign: str
    doppler_phase: str
    time_origin: str
    scale: float | None
    noise: Noise | None

    @property
    def roles(self) -> dict[str, str]:
        """The variable in each role."""
        found = self.link.roles | self.cells.names
        found |= zip(("c1", "c2"), self.chirps.names if self.chirps else (), strict=False)
        return found | (
            {self.noise.role: self.noise.name} if self.noise and self.noise.name else {}
        )
