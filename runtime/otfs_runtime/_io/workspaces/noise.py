"""The noise levels that a file states."""

from collections.abc import Iterator

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from .conventions import is_given
from .parts import PREFIX
from .reading import Noise, StoredLink
from .workspace import Workspace

_PER = {"noise_var": None, "noise_std": None, "snr_db": "symbol", "ebn0_db": "bit"}
_LONGEST_SWEEP = 64


def mathworks_gain(link: StoredLink) -> float:
    """By which MathWorks' demodulator multiplies time samples, and their noise."""
    size, slots = link.place.grid
    return float(size * slots**0.5)


def noise_levels(space: Workspace, link: StoredLink, may_guess: bool) -> list[Noise]:
    """The likeliest comes first. If no name gives one, `may_guess` allows any number."""
    given, variables = space.given, space.variables
    if given.noise_var is not None and given.snr_db is not None:
        raise OtfsError("give --noise-var or --snr-db, not both")
    flags = {"noise_var": given.noise_var, "snr_db": given.snr_db}
    found = [_level(role, None, np.array([v])) for role, v in flags.items() if v is not None]
    roles = [role for role in _PER if variables.is_mapped(role)] or list(_PER)
    found = found or [
        each
        for role in roles
        for name in sorted(space.named(role), key=lambda name: "db" not in name.lower())
        if space.arrays[name].dtype.kind in "iuf"
        for each in _stored(space, role, name, link.place.size("B"))
    ]
    if may_guess and not found:
        found = [
            _level(role, name, space.arrays[name].ravel())._replace(is_guess=True)
            for role in roles[:3]
            for name in space.candidates(role)
            if space.arrays[name].dtype.kind in "iuf" and space.arrays[name].item() > 0
        ]
    if given.transform == "mathworks":
        found = [k if k.per else _times(k, mathworks_gain(link) ** 2) for k in found]
    return found + [k for each in found if each.name for k in _other_meanings(space, link, each)]


def _stored(space: Workspace, role: str, name: str, frames: int) -> list[Noise]:
    """One value, one for each frame, or a sweep. A loop over a sweep ends at its last value."""
    values = space.arrays[name].astype(float).ravel()
    if len(values) == 1:
        return [_level(role, name, values)]
    each_frame = [_level(role, name, values)] if len(values) == frames else []
    indices = [int(each) - space.variables.from_matlab for each in space.numbers("sweep_index")]
    picked = [values[index] for index in indices if 0 <= index < len(values)]
    sweep = picked or ([] if each_frame else list(values[::-1][:_LONGEST_SWEEP]))
    levels = [_level(role, name, np.array([each])) for each in sweep]
    if role == "ebn0_db":
        return each_frame + levels
    return each_frame + [
        level._replace(flags=(("snr_db", f"{value:.4g}"),))
        if level.per
        else level._replace(flags=(("noise_var", f"{level.variances[0]:.4g}"),))
        for value, level in zip(sweep, levels, strict=True)
    ]


def _level(role: str, name: str | None, stored: Array) -> Noise:
    values = finite(role, stored).astype(float)
    if _PER[role]:
        values = 10 ** (-values.clip(-100, 300) / 10)
    elif values.min() < 0:
        raise OtfsError(
            f"{role}: must not be negative, got {values.min():g} in {name}; it is linear, not dB"
        )
    return Noise(role, name, tuple(values ** (2 if role == "noise_std" else 1)), _PER[role])


def _other_meanings(space: Workspace, link: StoredLink, level: Noise) -> Iterator[Noise]:
    """What simulators also mean by such a number."""
    guess = level._replace(flags=(), is_guess=True)
    if level.per:
        yield guess._replace(per="signal")  # as in awgn(…, 'measured')
        yield guess._replace(per="gain")  # the symbols were taken to have unit energy
        if "db" not in str(level.name).lower() and max(level.variances) < 1:
            linear = -0.1 / np.log10(level.variances)
            yield guess._replace(variances=tuple(linear), is_guess=level.is_guess)
        return
    is_real = link.place.name.startswith(PREFIX)
    yield _times(guess, 2)._replace(is_guess=level.is_guess or not is_real)  # for each real entry
    yield guess._replace(per="gain")  # y was scaled after the noise was added
    yield guess._replace(per="symbol")
    if not (is_given(space.given.transform) or link.place.is_samples or link.form == "matrix"):
        mathworks = _times(guess, mathworks_gain(link) ** 2)
        yield mathworks._replace(flags=(("transform", "mathworks"),))


def _times(level: Noise, factor: float) -> Noise:
    return level._replace(variances=tuple(factor * each for each in level.variances))
