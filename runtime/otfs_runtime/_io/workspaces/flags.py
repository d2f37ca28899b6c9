"""A reading in the user's terms: the flags that would say it."""

import shlex

from ..._errors import OtfsError
from .conventions import LAYOUTS, is_given
from .pilots import Impulse
from .readings import Reading, Readings
from .search import Choice, Trial


def roles_of(reading: Reading) -> dict[str, str]:
    """The variable in each role. A `--var` flag is listed with its role, up to the equals sign."""
    place, source, noise = reading.place, reading.source, reading.noise
    names = {"samples" if "T" in place.layout else "y": place.name}
    names |= zip(source.roles, source.names, strict=True)
    names |= zip(("c1", "c2"), reading.chirps.names if reading.chirps else (), strict=False)
    grids = {"x": reading.sent, "mask": reading.mask, "added_pilots": reading.added}
    for role, used in (grids | {"pilots": reading.pilots}).items():
        if used and not isinstance(used, Impulse):
            names[role] = used.name
    if noise.name:
        names["noise_var" if noise.is_rescaled else noise.role] = noise.name
    return {f"--var {role}=": name for role, name in names.items()}


def flags_of(readings: Readings, trial: Trial) -> dict[str, str]:
    """Each flag, and its value."""
    reading = trial.reading
    place, source, noise, (kind, tail) = reading.place, reading.source, reading.noise, reading.guard
    flags = roles_of(reading)
    if noise.is_picked and noise.role != "ebn0_db":
        flags = {k: v for k, v in flags.items() if k[6:-1] not in (noise.role, "noise_var")}
        value = noise.values[0] ** (2 if noise.role == "noise_std" else 1)
        flags["--snr-db " if noise.role == "snr_db" else "--noise-var "] = f"{value:.4g}"
    has_length = kind not in ("ideal", "frame-cp") or _prefix_counts(readings, reading)
    values = {
        "modulation": reading.modulation,
        "grid": "{}x{}".format(*place.grid),
        "layout": None if "T" in place.layout else place.layout,
        "path_layout": source.layout,
        "scale": f"{trial.scale:.4g}",
        "guard": ":".join([kind, *[str(reading.length)] * has_length, *filter(None, [tail])]),
    }
    values |= {name: getattr(reading, name) for name in ("pulse", *_USUAL)}
    if source.form == "matrix":
        values = {name: values[name] for name in ("modulation", "scale", "layout")}
    if source.form == "matrix" or reading.chirps:
        values |= {
            "grid": None,
            "layout": place.layout if place.layout in LAYOUTS else None,
        }
    return flags | {_flag(k): str(v) for k, v in values.items() if v is not None}


_USUAL = {
    "waveform": "otfs",
    "isfft": "usual",
    "subcarriers": "from-zero",
    "transform": "unitary",
    "delay_unit": "samples",
    "first_delay": "0",
    "doppler_unit": "bins",
    "doppler_sign": "plus",
    "doppler_phase": "sent",
    "time_origin": "data",
}


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')} "


def _prefix_counts(readings: Readings, reading: Reading) -> bool:
    """Whether the length of a frame's prefix has any bearing."""
    size, slots = reading.place.grid
    times = readings.paths(reading)[0].shape[-1] if reading.source.form == "taps" else 0
    return reading.guard[0] == "frame-cp" and (
        max(times, reading.place.size("T")) > size * slots
        or reading.time_origin == "prefix"
        or reading.doppler_unit == "frame"
    )


def spell(flags: dict[str, str]) -> str:
    return " ".join(flag + shlex.quote(value) for flag, value in flags.items())


def adopted(choice: Choice) -> dict[str, str]:
    """The flags for what was neither given, nor stated in the file, nor the usual."""
    readings, reading = choice.readings, choice.best.reading
    space, variables = readings.workspace, readings.workspace.variables
    plain = {_flag(name): value for name, value in _USUAL.items()}
    plain |= {"--scale ": "1", "--guard ": "frame-cp"}
    flags = flags_of(readings, choice.best)
    if variables.texts("wrap"):
        plain["--guard "] = flags.get("--guard ", "")
    if reading.place.grid in space.grids and not space.guesses:
        plain["--grid "] = flags.get("--grid ", "")
    if len(space.modulations) == 1 and (variables.candidates("modulation") or space.model):
        plain["--modulation "] = space.modulations[0]
    is_square = len(set(reading.place.grid)) == 1
    is_vector = space.arrays[reading.place.name].squeeze().ndim < len(reading.place.layout)
    if space.stated_layout or not (is_square or is_vector):
        plain["--layout "] = space.stated_layout or ("BNM" if reading.place.size("B") > 1 else "NM")
    if len({each.layout for each in readings.options(reading, "source")} - {None}) < 2:
        plain["--path-layout "] = reading.source.layout or ""
    for flag in flags:
        role = flag[6:-1]
        if (
            flag.startswith("--var")
            and variables.candidates(role) == [flags[flag]]
            and role != "matrix"
        ):
            is_contested = role == "noise_var" and variables.candidates("snr_db")
            plain[flag] = "" if is_contested and not variables.is_mapped(role) else flags[flag]
    given = {_flag(name) for name, value in vars(space.given).items() if is_given(value)}
    return {k: v for k, v in flags.items() if plain.get(k) != v and k not in given}


def undecided(choice: Choice) -> OtfsError:
    """One message with every flag on which the best reading and its rivals differ."""
    best = flags_of(choice.readings, choice.best)
    values: dict[str, dict[str, None]] = {}
    for rival in choice.rivals:
        for flag, value in flags_of(choice.readings, rival).items():
            follows = flag == "--scale " and rival.reading.scale == "usual"
            if best.get(flag, value) != value and not follows:
                values.setdefault(flag, {best[flag]: None})[value] = None
    wanted = [flag + " or ".join(each) for flag, each in values.items()]
    if len({each.reading.pilots for each in (choice.best, *choice.rivals)} - {None}) > 1:
        wanted += ["the pilots as a grid, with --var pilots=NAME"] * isinstance(
            choice.best.reading.pilots, Impulse
        )
    advice = "; and ".join(wanted) or "the received grid and the mask, with --var y=NAME"
    return OtfsError(
        f"{choice.readings.workspace.variables.path}: can be read in several ways that fit about "
        f"as well; give {advice}"
    )
