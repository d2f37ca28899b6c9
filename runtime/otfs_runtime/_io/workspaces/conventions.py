"""The ways in which a file of frames can differ from this package's conventions."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, check_choice, check_number
from ..._signal import MODULATIONS, WAVEFORMS, Guard, check_grid


def _orders(*groups: str) -> tuple[str, ...]:
    """Every order of these axes, with or without a batch B and antennas A."""
    orders = [
        "".join(order)
        for more in ((), ("B",), ("A",), ("B", "A"))
        for group in groups
        for order in itertools.permutations((*more, group))
    ]
    return tuple(orders)


LAYOUTS = _orders("NM", "MN")
SAMPLE_LAYOUTS = _orders("T")
PATH_LAYOUTS = _orders("P")
STREAM_LAYOUTS = tuple(
    each[:at] + "S" + each[at:] for each in PATH_LAYOUTS for at in range(len(each), -1, -1)
)
# The axes of grids [B, N, M] that an ISFFT with other signs mirrors.
MIRRORS: dict[str, tuple[int, ...]] = {"usual": (), "doppler": (1,), "delay": (2,), "both": (1, 2)}
PULSES = ("raised-cosine", "sinc", "dirichlet", "slot-dft", "nearest")
CHOICES = {
    "modulation": tuple(MODULATIONS),
    "layout": LAYOUTS,
    "path_layout": PATH_LAYOUTS + STREAM_LAYOUTS,
    "waveform": WAVEFORMS,
    "isfft": tuple(MIRRORS),
    "subcarriers": ("from-zero", "centred"),
    "transform": ("unitary", "mathworks"),
    "doppler_unit": ("bins", "hz", "frame", "sample"),
    "delay_unit": ("samples", "seconds"),
    "pulse": PULSES,
    "time_origin": ("data", "prefix"),
    "doppler_sign": ("plus", "minus"),
    "doppler_phase": ("sent", "received"),
    "labels": ("3gpp", "matlab"),
    "llr_sign": ("matlab", "sionna"),
}
# The flags that say something of a channel in time, and so rule out a matrix on the symbols.
TIME_FLAGS = (
    *("guard", "waveform", "isfft", "subcarriers", "path_layout", "pulse", "first_delay"),
    *("delay_unit", "doppler_unit", "doppler_sign", "doppler_phase", "time_origin"),
)


class _UsualText(str):
    """A default, from which the file may depart. The same text given by the user is binding."""


class _UsualNumber(int):
    """As `_UsualText`."""


_UNITARY, _PLUS, _ZERO = _UsualText("unitary"), _UsualText("plus"), _UsualNumber(0)


def is_given(value: object) -> bool:
    return value is not None and not isinstance(value, _UsualText | _UsualNumber)


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How to read a file. What is given is binding, and the rest is left to the proof.

    docs/files.md explains each field.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    modulation: str | None = None
    grid: tuple[int, int] | None = None
    layout: str | None = None
    path_layout: str | None = None
    scale: float | None = None
    transform: str = _UNITARY
    noise_var: float | None = None
    snr_db: float | None = None
    doppler_unit: str | None = None
    subcarrier_spacing: float | None = None
    doppler_sign: str = _PLUS
    doppler_phase: str | None = None
    first_delay: int = _ZERO
    labels: str | None = None
    llr_sign: str = "matlab"
    guard: str | None = None
    pulse: str | None = None
    time_origin: str | None = None
    delay_unit: str | None = None
    sample_rate: float | None = None
    waveform: str | None = None
    isfft: str | None = None
    subcarriers: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        ranges = {
            "scale": (1e-300, 1e300),
            "noise_var": (0, 1e300),
            "snr_db": (-100, 300),
            "subcarrier_spacing": (1e-9, 1e12),
            "sample_rate": (1e-9, 1e15),
            "first_delay": (0, 1),
        }
        for name, (low, high) in ranges.items():
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), low, high)
        if self.grid is not None:
            check_grid(*self.grid)
        if self.guard is not None:
            parse_guard(self.guard)


def parse_guard(text: str) -> tuple[str, int | None, str | None]:
    """KIND, KIND:LENGTH or KIND:LENGTH:TAIL, as its three parts."""
    kind, length, tail, *more = [*str(text).split(":"), "", ""]
    if any(more) or (length and not length.isdecimal()) or (kind == "ideal" and (length or tail)):
        raise OtfsError(f"guard: {text!r} is not ideal or KIND[:LENGTH[:TAIL]], such as slot-cp:8")
    if kind != "ideal":
        Guard(kind, int(length or 0), tail or None)
    return kind, int(length) if length else None, tail or None


def mirrored(grids: Array, isfft: str) -> Array:
    """Grids [B, N, M, ...] between a file's ISFFT and ours, in either direction."""
    axes = MIRRORS[isfft]
    return np.roll(np.flip(grids, axes), 1, axes) if axes else grids


def relabel(llr: Array, labels: str) -> Array:
    """LLRs [..., bits] of TS 38.211's bits, as LLRs of the same symbols' bits under `labels`.

    MATLAB's `qammod` is Gray too. It gives I all its bits first, counting from the left, and Q the
    rest, counting from the top. So its bits are ours reordered, and all but Q's sign inverted.
    """
    if labels == "3gpp":
        return llr
    if llr.shape[-1] == 1:
        return -llr
    reordered = -np.concatenate([llr[..., 0::2], llr[..., 1::2]], axis=-1)
    reordered[..., llr.shape[-1] // 2] *= -1
    return np.asarray(reordered)
