"""The variables of a file that could play each role, by their names, types and sizes."""

import functools
import math
import re
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._model import ModelSpec
from ..._signal import check_grid
from ..containers.variables import Variables
from .axes import Placement, grid_placements, sample_placements, squeezed
from .conventions import LAYOUTS, Conventions
from .sent import recognise

UNUSUAL = 15.0  # the nats of evidence that it takes to leave the usual or the stated
_ORDERS = {"2": "bpsk", "4": "qpsk", "16": "16qam", "64": "64qam"}
_ESTIMATE = re.compile("est|hat|clean|noiseless", re.IGNORECASE)


class Noise(NamedTuple):
    """A source of the noise level: a variable or a flag, and its one value or one per frame."""

    role: str
    name: str | None
    values: tuple[float, ...]
    is_picked: bool = False  # from a sweep


UNKNOWN_NOISE = Noise("unknown", None, (0,))


class Workspace:
    def __init__(self, variables: Variables, given: Conventions, model: ModelSpec | None) -> None:
        self.variables, self.given, self.model = variables, given, model
        self.arrays = variables.arrays
        self.numbers = functools.cache(variables.numbers)
        self.usable = functools.cache(self._usable)
        self.placements = functools.cache(self._placements)
        self.sent = {
            name: grid for name in self.usable("x") if (grid := recognise(self.arrays[name]))
        }
        self.bits = self._binary("bits")
        self.masks = [name for name in self._binary("mask") if self.arrays[name].any()]
        if variables.is_mapped("mask") and not self.masks:
            raise OtfsError("mask: must hold 1 where there is data, and 0 elsewhere")

    def _usable(self, role: str) -> list[str]:
        """The candidates that hold numbers, with one name for each distinct array."""
        found: list[str] = []
        for name in self.variables.candidates(role):
            array = self.arrays[name]
            is_new = not any(np.array_equal(array, self.arrays[other]) for other in found)
            if array.size and array.dtype.kind in "biufc" and is_new:
                found.append(name)
        return found

    def _binary(self, role: str) -> list[str]:
        arrays = {name: self.arrays[name] for name in self.usable(role)}
        return [k for k, v in arrays.items() if v.size > 1 and ((v == 0) | (v == 1)).all()]

    def unnamed(self, size: int) -> list[str]:
        """Complex variables of that many values, for a role that no name suggests."""
        pilots = self.variables.candidates("pilots")
        names = [k for k in self.variables.unmapped() if not (_ESTIMATE.search(k) or k in pilots)]
        return [
            k for k in names if self.arrays[k].dtype.kind == "c" and self.arrays[k].size == size
        ]

    @functools.cached_property
    def grids(self) -> list[tuple[int, int]]:
        """The grids (M, N) that a flag or the file states, or else the usual one."""
        if self.given.grid:
            return [(self.given.grid[0], self.given.grid[1])]
        stated = [(int(m), int(n)) for m in self.numbers("M") for n in self.numbers("N")]
        usual = self.model or ModelSpec()
        return [each for each in stated if min(each) > 1] or [
            (usual.delay_bins, usual.doppler_bins)
        ]

    @functools.cached_property
    def stated_layout(self) -> str | None:
        texts = self.variables.texts("layout")
        return self.given.layout or next((each for each in texts if each in LAYOUTS), None)

    def _placements(self, as_samples: bool) -> dict[Placement, float]:
        """The ways to see the received frames, as grids or as samples, and their costs."""
        roles = ["samples", *["y"] * (not self.stated_layout)] if as_samples else ["y"]
        roles = [role for role in ("samples", "y") if self.variables.is_mapped(role)][:1] or roles
        if roles == ["y" if as_samples else "samples"] and self.variables.is_mapped(roles[0]):
            return {}
        found: dict[Placement, float] = {}
        for name in (name for role in roles for name in self.usable(role)):
            array = self.arrays[name]
            if array.dtype.kind != "c":
                continue
            if as_samples:
                places = list(sample_placements(name, squeezed(array.shape), self.grids))
            else:
                places = self._as_grids(name, array)
            found |= {
                each: UNUSUAL * ((each.grid not in self.grids) + ("A" in each.layout))
                for each in places
            }
        return found

    def _as_grids(self, name: str, array: Array) -> list[Placement]:
        layout, grids = self.stated_layout, self.grids
        shape = squeezed(array.shape)
        if layout and len(layout) == array.ndim:
            is_vector = 1 in (array.shape[layout.index(axis)] for axis in "NM")
            shape = shape if is_vector else array.shape
        if not self.given.grid:  # some simulators call the delay bins N
            grids = list(dict.fromkeys([*grids, *(each[::-1] for each in grids)]))
        places = [each for each in grid_placements(name, shape, grids) if _is_grid(each.grid)]
        if any(math.prod(each.grid) == math.prod(grids[0]) for each in places):
            places = [each for each in places if sorted(each.grid) in map(sorted, grids)] or places
        return [
            each
            for each in places
            if layout in (None, each.layout) and (not self.given.grid or each.grid in grids)
        ]

    def no_frames(self) -> OtfsError:
        """Why there are no placements."""
        for role in ("samples", "y")[:: 1 if self.variables.is_mapped("samples") else -1]:
            if self.variables.unreadable(role):
                return self.variables.missing(role)
            for name in self.variables.candidates(role):
                array, (size, slots) = self.arrays[name], self.grids[0]
                shape = list(array.shape)
                if array.dtype.kind != "c":
                    return OtfsError(f"{role}: must be complex, got {array.dtype} of shape {shape}")
                if not array.size:
                    return OtfsError(f"{self.variables.path}: holds no frames")
                if role == "y" and self.given.layout:
                    return OtfsError(
                        f"--layout: {self.given.layout} does not fit y of shape {shape}; check it "
                        "and --grid MxN"
                    )
                return OtfsError(
                    f"{role}: {name} of shape {shape} does not hold frames of {size}x{slots}; give "
                    "--grid MxN, or use `otfs-deploy receive` for a recording"
                )
        return self.variables.missing("y")

    @functools.cached_property
    def modulations(self) -> list[str]:
        """Those that a flag, the file or the model states."""
        if self.given.modulation:
            return [self.given.modulation]
        texts = [*self.variables.texts("modulation")]
        texts += [f"{each:g}" for each in self.numbers("modulation")]
        found = [grid.modulation for grid in self.sent.values()]
        refused = []
        for text in map(str.lower, texts):
            digits = "2" if "bpsk" in text else "4" if "qpsk" in text else re.sub(r"\D", "", text)
            if digits in _ORDERS and not ("psk" in text and int(digits) > 4):
                found += [] if self.sent else [_ORDERS[digits]]
            elif digits:
                refused.append(text)
        if refused and not found:
            raise OtfsError(
                f"modulation: the file's {refused[0]!r} is not BPSK, QPSK, 16-QAM or 64-QAM"
            )
        return list(dict.fromkeys(found)) or ([self.model.modulation] if self.model else [])

    def noises(self, frames: int, can_estimate: bool) -> dict[Noise, float]:
        given = self.given
        if given.noise_var is not None and given.snr_db is not None:
            raise OtfsError("give --noise-var or --snr-db, not both")
        for role, value in (("noise_var", given.noise_var), ("snr_db", given.snr_db)):
            if value is not None:
                return {Noise(role, None, (value,)): 0}
        roles = ["noise_var", "noise_std", "snr_db", "ebn0_db"]
        found: dict[Noise, float] = {}
        for role in [each for each in roles if self.variables.is_mapped(each)] or roles:
            names = [name for name in self.usable(role) if self.arrays[name].dtype.kind in "iuf"]
            in_db = [name for name in names if "db" in name.lower()]
            cost = UNUSUAL * bool(found)
            may_be_linear = role == "snr_db" and not (found or in_db)
            for name in in_db or names:
                for noise in self._levels(role, name, frames):
                    found[noise] = cost
                    if may_be_linear and min(noise.values) > 0 and len(noise.values) == 1:
                        decibels = (10 * math.log10(noise.values[0]),)
                        found.setdefault(Noise(role, name, decibels, True), UNUSUAL)
        if not (found or can_estimate):
            raise self.variables.missing("noise_var", ", or give --noise-var or --snr-db")
        return found or {UNKNOWN_NOISE: 0}

    def _levels(self, role: str, name: str, frames: int) -> list[Noise]:
        values = tuple(self.arrays[name].astype(float).ravel().tolist())
        if len(values) == 1:
            return [Noise(role, name, values)]
        each_frame = [Noise(role, name, values)] * (len(values) == frames)
        indices = [int(each) - self.variables.from_matlab for each in self.numbers("sweep_index")]
        picked = [values[index] for index in indices if 0 <= index < len(values)]
        sweep = picked or ([] if each_frame else list(values[:-65:-1]))
        return each_frame + [Noise(role, name, (each,), True) for each in sweep]

    def rates(self, size: int) -> tuple[float | None, float | None]:
        """The subcarrier spacing and the sample rate, in Hz. Each is M times from the other."""
        spacing, rate = self.given.subcarrier_spacing, self.given.sample_rate
        if not (spacing or rate):
            spacing, rate = (
                next((each for each in self.numbers(role) if each > 0), None)
                for role in ("subcarrier_spacing", "sample_rate")
            )
        return spacing or (rate and rate / size), rate or (spacing and spacing * size)


def _is_grid(grid: tuple[int, int]) -> bool:
    try:
        check_grid(*grid)
    except OtfsError:
        return False
    return True
