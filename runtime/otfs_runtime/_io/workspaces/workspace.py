"""Stage 1: a file's variables, and which of them could play each role."""

import functools
import re

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._model import ModelSpec
from ..._signal import MODULATIONS, check_grid
from ..containers.variables import Variables
from .constellations import Symbols, foreign_name, lacking, recognise
from .conventions import Conventions
from .parts import PREFIX

# The names of what a simulator had before the noise, and of what its own receiver made of y.
_NOISELESS = "clean|noiseless|noise_?free|no_?noise"
_DECIDED = "(?<![bt])est|hat|dec|det|demod|hard|mmse|zf|equal|rx|rec|out"
_COMPLEX_ROLES = (
    "y",
    "samples",
    "x",
    "gains",
    "taps",
    "matrix",
    "response",
    "pilots",
    "added_pilots",
)
_LEAST_SYMBOLS = 16  # fewer may well be a constellation's table
_MOST_SYMBOLS = 1 << 22


class Workspace:
    """A file's variables, beside the user's flags and the spec of the user's model."""

    def __init__(self, variables: Variables, given: Conventions, model: ModelSpec | None) -> None:
        self.variables, self.given, self.model = variables, given, model
        self.arrays = variables.arrays
        self.numbers = functools.cache(variables.numbers)
        self.named = functools.cache(self._named)
        self.candidates = functools.cache(self._candidates)
        self.symbols = functools.cache(self._symbols)

    def _named(self, role: str) -> list[str]:
        """The arrays of numbers that have the role by their name or by a flag."""
        names = self.variables.candidates(role)
        found = self._distinct([k for name in names for k in (PREFIX + name, name)])
        return [k for k in found if role in _COMPLEX_ROLES or not k.startswith(PREFIX)]

    def _candidates(self, role: str) -> list[str]:
        """Those, and then the ones that could have it by their shape and values."""
        if self.variables.is_mapped(role):
            return self.named(role)
        others = [name for name in self._unmapped if self._could_be(role, name)]
        return self._distinct(self.named(role) + others)

    def _distinct(self, names: list[str]) -> list[str]:
        found: list[str] = []
        for name in names:
            array = self.arrays.get(name, np.zeros(0))
            is_new = not any(np.array_equal(array, self.arrays[other]) for other in found)
            if array.size and array.dtype.kind in "biufc" and is_new:
                found.append(name)
        return found

    @functools.cached_property
    def _unmapped(self) -> list[str]:
        names = [k for k in self.variables.unmapped() if self.arrays[k].dtype.kind in "biufc"]
        return [name for name in names if self.arrays[name].size]

    @functools.cached_property
    def _nameless(self) -> set[str]:
        return set(self.variables.nameless())

    def _could_be(self, role: str, name: str) -> bool:
        array = self.arrays[name]
        is_complex, is_nameless = array.dtype.kind == "c", name in self._nameless
        if role in ("x", "bits", "added_pilots"):
            is_sent = is_nameless and not re.search(_DECIDED, name, re.IGNORECASE)
            return is_sent and _LEAST_SYMBOLS <= array.size <= _MOST_SYMBOLS
        if role in ("y", "samples"):
            is_noisy = not re.search(_NOISELESS, name, re.IGNORECASE)
            is_frame = is_complex and array.size >= _LEAST_SYMBOLS
            return is_frame and is_noisy and is_nameless and not self.symbols(name)
        # Names such as `h` or `tau` mean something else in each simulator.
        if role in ("gains", "taps", "response", "matrix"):
            is_symbols = array.size >= _LEAST_SYMBOLS and role != "matrix" and self.symbols(name)
            is_received = name in self.named("y") + self.named("samples")
            return is_complex and not (is_symbols or is_received)
        if is_complex or not np.isfinite(array).all():
            return False
        if role in ("delays", "dopplers"):
            return (is_nameless or array.size > 1) and (role == "dopplers" or array.min() >= 0)
        return is_nameless and array.size == 1

    def _symbols(self, name: str) -> Symbols | None:
        return recognise(self.arrays[name])

    def binary(self, names: list[str]) -> list[str]:
        arrays = {name: self.arrays[name] for name in names}
        return [k for k, v in arrays.items() if v.size > 1 and v.any() and (v == (v != 0)).all()]

    def is_guess(self, role: str, name: str) -> bool:
        roles = ("y", "samples") if role in ("y", "samples") else (role,)
        stems = (name, name.removeprefix(PREFIX))
        return not any(self.variables.is_named(k, each) for k in stems for each in roles)

    def received(self, as_samples: bool, by_shape: bool) -> list[str]:
        """The arrays that may hold the received frames. A real one never does."""
        mapped = [role for role in ("samples", "y") if self.variables.is_mapped(role)]
        if mapped:
            names = self.named(mapped[0]) if (mapped[0] == "samples") == as_samples else []
        else:  # some simulators call their time samples y
            names = self.named("samples") * as_samples + self.named("y")
            names = names + self.candidates("y") * by_shape
        return [name for name in dict.fromkeys(names) if self.arrays[name].dtype.kind == "c"]

    def no_frames(self) -> OtfsError:
        """Why nothing is `received`."""
        variables, hint = self.variables, ""
        for role in ("samples", "y") if variables.is_mapped("samples") else ("y", "samples"):
            if variables.unreadable(role):
                return variables.missing(role)
            for name in variables.candidates(role):
                if not self.arrays[name].size:
                    return OtfsError(f"{variables.path}: holds no frames")
                hint += f". {name} is not taken, since {role} must be complex"
        return variables.missing("y", hint or ". Only stored symbols can prove a role by its shape")

    def text(self, role: str, choices: tuple[str, ...]) -> str | None:
        """What a flag or else the file says of it."""
        texts = [getattr(self.given, role, None), *self.variables.texts(role)]
        return next((each for each in texts if each in choices), None)

    def grids(self, by_shape: bool = False) -> list[tuple[int, int]]:
        """The grids (M, N) that a flag or the file states. Or else the usual one, and that of x."""
        if self.given.grid:
            return [(self.given.grid[0], self.given.grid[1])]
        found = [(int(m), int(n)) for m in self.numbers("M") for n in self.numbers("N")]
        if not any(map(is_grid, found)):
            usual = self.model or ModelSpec()
            found = [(usual.delay_bins, usual.doppler_bins)]
        for name in self.candidates("x") if by_shape else self.named("x"):
            shape = self.arrays[name].squeeze().shape
            found += [shape[::-1], shape] if len(shape) == 2 and self.symbols(name) else []
        if by_shape:  # any two whole numbers whose product is the length of a complex array
            numbers = {abs(self.arrays[k].item()) for k in self.candidates("M")}
            sides = sorted(int(each) for each in numbers if each == int(each))
            frames = [self.arrays[name] for name in self.received(True, True)]
            lengths = {n for each in frames for n in (each.size, *each.shape)}
            found += [(m, n) for m in sides[::-1] for n in sides if m * n in lengths]
        return list(filter(is_grid, dict.fromkeys(found)))

    def rates(self, size: int) -> tuple[float | None, float | None]:
        """The subcarrier spacing and the sample rate, in Hz. Each is M times from the other."""
        spacing, rate = self.given.subcarrier_spacing, self.given.sample_rate
        if not (spacing or rate):
            spacing, rate = (
                next((each for each in self.numbers(role) if each > 0), None)
                for role in ("subcarrier_spacing", "sample_rate")
            )
        return spacing or (rate and rate / size), rate or (spacing and spacing * size)

    def stated_modulation(self) -> str | None:
        """That of a flag, the file or the model.

        Raises:
            OtfsError: if the file states one that we lack, or holds symbols of one.
        """
        if self.given.modulation:
            return self.given.modulation
        shown = [each.modulation for each in map(self.symbols, self.named("x")) if each]
        for name in [] if shown else self.named("x"):
            values = self.arrays[name][np.isfinite(self.arrays[name]) & (self.arrays[name] != 0)]
            if foreign := foreign_name(values[: 1 << 12]):
                raise lacking(f"{self.variables.path}: {name} holds", foreign)
        texts = self.variables.texts("modulation") + [f"{k:g}" for k in self.numbers("modulation")]
        by_points = {str(1 << bits): name for name, bits in MODULATIONS.items()}
        for text in [] if shown else map(str.lower, texts):
            points = "2" if "bpsk" in text else "4" if "qpsk" in text else re.sub(r"\D", "", text)
            if points in by_points and not ("psk" in text and int(points) > 4):
                return by_points[points]
            if points:
                raise lacking(f"{self.variables.path}: the modulation is", repr(text))
        return shown[0] if shown else self.model.modulation if self.model else None


def is_grid(grid: tuple[int, ...]) -> bool:
    try:
        check_grid(*grid)
    except OtfsError:
        return False
    return True


def frames_of(array: Array, part: slice) -> Array:
    """Those frames of an array [B, ...]. One with B = 1 serves them all."""
    return array[part] if len(array) > 1 else array
