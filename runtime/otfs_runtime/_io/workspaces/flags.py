"""A reading in the user's terms: the flags that would say it."""

import shlex

from .conventions import CHOICES, LAYOUTS, is_given
from .reading import Reading
from .workspace import Workspace

Flags = dict[str, str]  # by a field of `Conventions`, or by "var ROLE"

_USUAL = {
    name: CHOICES[name][0]
    for name in (
        *("waveform", "isfft", "subcarriers", "delay_unit"),
        *("doppler_unit", "doppler_sign", "doppler_phase", "time_origin"),
    )
} | {"first_delay": "0"}


def flags_of(reading: Reading) -> Flags:
    link, place, (kind, tail) = reading.link, reading.link.place, reading.guard
    values: dict[str, object] = {f"var {role}": name for role, name in reading.roles.items()}
    values["modulation"] = reading.modulation
    if link.form != "matrix" and not link.is_afdm:
        values["grid"] = "{}x{}".format(*place.grid)
    values["layout"] = place.layout if place.layout in LAYOUTS else None
    values["scale"] = reading.scale and f"{reading.scale:g}"
    if link.form != "matrix":
        times = max(place.size("T"), link.arrays[0].shape[-1] if link.form == "taps" else 0)
        is_timed = reading.time_origin == "prefix" or reading.doppler_unit == "frame"
        prefix_counts = is_timed or times > place.grid[0] * place.grid[1]
        has_length = prefix_counts if kind == "frame-cp" else kind != "ideal"
        parts = [kind, *[str(reading.length)] * has_length, *filter(None, [tail])]
        values |= {"path_layout": link.layout, "guard": ":".join(parts), "pulse": reading.pulse}
        values |= {name: getattr(reading, name) for name in _USUAL}
    if reading.noise and reading.noise.flags:
        values |= reading.noise.flags
        if values.keys() & {"noise_var", "snr_db"}:
            values.pop(f"var {reading.noise.role}")
    return {name: str(value) for name, value in values.items() if value is not None}


def spell(flags: Flags) -> str:
    return " ".join(_prefix(name) + shlex.quote(value) for name, value in flags.items())


def _prefix(name: str) -> str:
    return f"--{name}=" if name.startswith("var ") else f"--{name.replace('_', '-')} "


def to_copy(reading: Reading) -> str:
    """The flags that give this reading, but for those that say the usual."""
    return spell({k: v for k, v in flags_of(reading).items() if _USUAL.get(k) != v})


def adopted(space: Workspace, reading: Reading) -> Flags:
    """The flags for what was neither given, nor stated in the file, nor the usual."""
    link, place, variables = reading.link, reading.link.place, space.variables
    flags, plain = flags_of(reading), _USUAL | {"scale": "1", "guard": "frame-cp"}
    is_vector = space.arrays[place.name].squeeze().ndim < len(place.layout)
    if not (is_vector or place.grid[0] == place.grid[1]):
        plain["layout"] = "BNM" if place.size("B") > 1 else "NM"
    stated = {
        "guard": variables.texts("wrap"),
        "grid": place.grid in space.grids(),
        "modulation": variables.candidates("modulation") or "x" in reading.roles or space.model,
        "layout": space.text("layout", LAYOUTS),
        "path_layout": link.layout in ("P", "BP") or variables.texts("path_layout"),
    }
    for role, name in reading.roles.items():  # a matrix may be one of several kinds of channel
        is_alone = space.named(role) == [name] and role != "matrix"
        stated[f"var {role}"] = is_alone or variables.is_mapped(role)
    return {
        name: value
        for name, value in flags.items()
        if value != plain.get(name)
        and not stated.get(name)
        and not is_given(getattr(space.given, name, None))
    }


def differences(reading: Reading, rivals: list[Reading]) -> str:
    """Each flag on which they differ, with its values."""
    ours, values = flags_of(reading._replace(scale=None)), dict[str, dict[str, None]]()
    for name, value in (pair for each in rivals for pair in flags_of(each).items()):
        if ours.get(name, value) != value:
            values.setdefault(name, {ours[name]: None})[value] = None
    wanted = [_prefix(name) + " or ".join(each) for name, each in values.items()]
    return "; and ".join(wanted) or "the roles with --var ROLE=NAME, and any pilots as a grid"
