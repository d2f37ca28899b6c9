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
from .guesses import DERIVED, guess, guess_grids, sent_grids
from .sent import recognise

UNUSUAL = 15.0  # the nats of evidence that it takes to leave the usual or the stated
_ORDERS = {"2": "bpsk", "4": "qpsk", "16": "16qam", "64": "64qam"}
_GUESSED = ("y", "samples", "gains", "delays", "dopplers", "taps", "response", "c1", "c2")
_NOISES = ("noise_var", "noise_std", "snr_db", "ebn0_db")
_USUAL_SNR_DB = 20


class Noise(NamedTuple):
    """A source of the noise level: a variable or a flag, and its one value or one per frame."""

    role: str
    name: str | None
    values: tuple[float, ...]
    is_picked: bool = False  # from a sweep, or worked out
    is_rescaled: bool = False  # it is an SNR that was worked out from a variance


UNKNOWN_NOISE = Noise("unknown", None, (0,))


class Workspace:
    """Variables are found by their names. Those that only their shape suggests are added for what
    was sent if it `guesses_truth`, and for the other roles if it `guesses`."""

    def __init__(
        self,
        variables: Variables,
        given: Conventions,
        model: ModelSpec | None,
        guesses_truth: bool = False,
        guesses: bool = False,
    ) -> None:
        self.variables, self.given, self.model, self.guesses = variables, given, model, guesses
        self.is_free = False  # of the modulation that the file states
        self.given_grids = [given.grid] if given.grid else []
        self.arrays = variables.arrays
        self.numbers = functools.cache(variables.numbers)
        self.usable = functools.cache(self._usable)
        self.placements = functools.cache(self._placements)
        pilots = self.usable("added_pilots") + self.usable("pilots")
        self.sent, in_sent = sent_grids(variables, self.usable("x"), pilots, guesses_truth)
        self.sent = {
            name: grid
            for name, grid in self.sent.items()
            if name in self.usable("x") or given.modulation in (None, grid.modulation)
        }
        # The grids that may be added to the data, and their costs.
        self.added = {
            name: 3.0 if recognise(self.arrays[name]) else UNUSUAL
            for name in guess(variables, "added_pilots")
            if guesses_truth or recognise(self.arrays[name])
        }
        self.added |= dict.fromkeys([*pilots, *in_sent], 1.0)
        self.bits = self._binary("bits")
        self.masks = [name for name in self._binary("mask") if self.arrays[name].any()]
        if variables.is_mapped("mask") and not self.masks:
            raise OtfsError("mask: must hold 1 where there is data, and 0 elsewhere")

    def _usable(self, role: str) -> list[str]:
        """The candidates that hold numbers, with one name for each distinct array."""
        found: list[str] = []
        names = [name for name in self.variables.candidates(role) if name in self.arrays]
        if self.guesses and role in _GUESSED + _NOISES * self.lacks_noise:
            names += guess(self.variables, role)
        if role == "bits" and not names:
            names = [name for name in guess(self.variables, role) if not DERIVED.search(name)]
        for name in names:
            array = self.arrays[name]
            is_new = not any(np.array_equal(array, self.arrays[other]) for other in found)
            if array.size and array.dtype.kind in "biufc" and is_new:
                found.append(name)
        return found

    def guessing(self, *, truth: bool, rest: bool) -> "Workspace":
        other = Workspace(self.variables, self.given, self.model, truth, rest)
        other.is_free, other.given_grids = self.is_free, self.given_grids
        return other

    def is_guess(self, name: str | None, *roles: str) -> bool:
        return name is not None and not any(self.variables.is_named(name, each) for each in roles)

    @functools.cached_property
    def lacks_noise(self) -> bool:
        is_given = self.given.noise_var is not None or self.given.snr_db is not None
        return not (is_given or any(map(self.variables.candidates, _NOISES)))

    def _binary(self, role: str) -> list[str]:
        arrays = {name: self.arrays[name] for name in self.usable(role)}
        return [k for k, v in arrays.items() if v.size > 1 and ((v == 0) | (v == 1)).all()]

    def unnamed(self, size: int) -> list[str]:
        """Complex variables of that many values, for a role that no name suggests."""
        pilots = self.variables.candidates("pilots")
        names = [k for k in self.variables.unmapped() if not (DERIVED.search(k) or k in pilots)]
        return [
            k for k in names if self.arrays[k].dtype.kind == "c" and self.arrays[k].size == size
        ]

    @functools.cached_property
    def grids(self) -> list[tuple[int, int]]:
        """The grids (M, N) that a flag or the file states, or else the usual one."""
        if self.given_grids:
            return [(size, slots) for size, slots in self.given_grids]
        stated = [(int(m), int(n)) for m in self.numbers("M") for n in self.numbers("N")]
        stated = [each for each in stated if min(each) > 1]
        usual = self.model or ModelSpec()
        shapes = [squeezed(self.arrays[name].shape) for name in self.sent]
        shown = [(a, b) for each in shapes if len(each) == 2 for a, b in (each[::-1], each)]
        guessed = guess_grids(self.variables) if self.guesses else []
        found = (stated or [(usual.delay_bins, usual.doppler_bins), *shown]) + guessed
        return list(dict.fromkeys(each for each in found if each in stated or _is_grid(each)))

    @functools.cached_property
    def stated_layout(self) -> str | None:
        texts = self.variables.texts("layout")
        return self.given.layout or next((each for each in texts if each in LAYOUTS), None)

    def received(self, as_samples: bool) -> list[str]:
        """The arrays that may hold the received frames. A real one never does."""
        roles = ["samples", *["y"] * (not self.stated_layout)] if as_samples else ["y"]
        roles = [role for role in ("samples", "y") if self.variables.is_mapped(role)][:1] or roles
        if roles == ["y" if as_samples else "samples"] and self.variables.is_mapped(roles[0]):
            return []
        names = dict.fromkeys(name for role in roles for name in self.usable(role))
        return [name for name in names if self.arrays[name].dtype.kind == "c"]

    def _placements(self, as_samples: bool) -> dict[Placement, float]:
        """The ways to see the received frames, as grids or as samples, and their costs."""
        found: dict[Placement, float] = {}
        for name in self.received(as_samples):
            array = self.arrays[name]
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
        real = ""
        for role in ("samples", "y")[:: 1 if self.variables.is_mapped("samples") else -1]:
            if self.variables.unreadable(role):
                return self.variables.missing(role)
            for name in self.variables.candidates(role):
                array, (size, slots) = self.arrays[name], self.grids[0]
                shape = list(array.shape)
                if array.dtype.kind != "c":
                    got = f"got {array.dtype} of shape {shape}"
                    if name == role or self.variables.is_mapped(role):
                        return OtfsError(f"{role}: must be complex, {got} in {name}")
                    real += f". {name} is not taken, since {role} must be complex; {got}"
                    continue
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
        return self.variables.missing("y", real)

    @functools.cached_property
    def modulations(self) -> list[str]:
        """Those that a flag, the file or the model states."""
        if self.given.modulation:
            return [self.given.modulation]
        if self.is_free:
            return []
        texts = [*self.variables.texts("modulation")]
        texts += [f"{each:g}" for each in self.numbers("modulation")]
        shown = [grid.modulation for name, grid in self.sent.items() if name in self.usable("x")]
        found = list(shown)
        refused = []
        for text in map(str.lower, texts):
            digits = "2" if "bpsk" in text else "4" if "qpsk" in text else re.sub(r"\D", "", text)
            if digits in _ORDERS and not ("psk" in text and int(digits) > 4):
                found += [] if shown else [_ORDERS[digits]]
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
        if self.guesses and self.lacks_noise and not can_estimate:
            return self._guessed_noises()
        roles = list(_NOISES)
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
                    if not self.variables.is_mapped(role):
                        found |= dict.fromkeys(self._before_scaling(noise), cost + UNUSUAL)
        if not (found or can_estimate):
            raise self.variables.missing("noise_var", ", or give --noise-var or --snr-db")
        return found or {UNKNOWN_NOISE: 0}

    def _before_scaling(self, noise: Noise) -> list[Noise]:
        """The SNRs, if the noise was stated beside the symbols and y was scaled later."""
        if not noise.role.startswith("noise") or len(noise.values) > 1:
            return []
        if not 1e-100 < noise.values[0] < 1e100:
            return []
        decibels = (20 if noise.role == "noise_std" else 10) * math.log10(noise.values[0])
        amplitudes = dict.fromkeys(
            [1.0, *(round(each.amplitude, 6) for each in self.sent.values())]
        )
        snrs = [20 * math.log10(each) - decibels for each in amplitudes if each]
        return [Noise("snr_db", noise.name, (each,), True, True) for each in snrs if each > 0]

    def _guessed_noises(self) -> dict[Noise, float]:
        """The search starts from the one that is nearest to a usual SNR."""
        found = {
            Noise(role, name, (value,)): factor * math.log10(value) if factor else value
            for role, factor in (("noise_var", -10), ("noise_std", -20), ("snr_db", 0))
            for name in self.usable(role)
            for value in [float(self.arrays[name].item())]
        }
        if not found:
            raise self.variables.missing("noise_var", ", or give --noise-var or --snr-db")
        nearest = min(found, key=lambda each: abs(found[each] - _USUAL_SNR_DB))
        rescaled = [
            k for each in found if each.role == "noise_var" for k in self._before_scaling(each)
        ]
        return dict.fromkeys(rescaled, UNUSUAL) | {each: float(each != nearest) for each in found}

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
