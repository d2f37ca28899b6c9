"""A file's arrays, and the roles that their names suggest."""

import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError, check_choice, unknown
from ..._files import StrPath, atomic_path, check_output
from .arrays import read_contents

# Patterns for whole names, which are compared without case, underscores or an enclosing struct.
_GRID = "(dd|grid|ddgrid|mat|matrix|vec|frames?|all|sym|syms|symbols|otfs|daft?)"
_PATH = "(paths?|chan|channel|ch|taps?|h)"
_NAMES = {
    "y": f"y{_GRID}?|(rx|received){_GRID}|received|rdd",
    "samples": "(slot)?samples|r|rx|iq|(rx|received)(samples|signal|sig|waveform)|[ry](t|time)",
    "gains": f"{_PATH}?(gains?|coeff?s?|coefficients)|h|h[pi]s?|gis?",
    "delays": f"{_PATH}?(delays?|taus?)(taps?|s|sec|seconds|samples|idx|[ip])?|l[pi]s?",
    "dopplers": f"{_PATH}?(dopplers?|nus?)(taps?|shifts?|idx|[ip])?|k[pi]s?",
    "dopplers_hz": f"{_PATH}?dopplers?(hz|freqs?)|fds?",
    "taps": "taps|ht|htime|htaps|gs|cir|h|g|impulseresponse",
    "matrix": "(h|g|chan|channel)(dd|eff|eq|mat|matrix|full|t|time|rect|otfs|otsm|afdm|daft)*",
    "response": "(h|chan|channel)(dd|w|grid)|dd(response|channel|chan)|response",
    "c1": "c1",
    "c2": "c2",
    "wrap": "wrap",
    "first_lag": "firstlag|lmin",
    "subcarrier_spacing": "subcarrierspacing|deltaf|df|scs",
    "sample_rate": "sampl(e|ing)(rate|freq|frequency)|fs|fsamp|bandwidth",
    "rolloff": "rolloff",
    "guard_length": "(cp|zp|pad|guard|prefix)(len|length|size)?|(l|n|len|length)(cp|zp|guard)",
    "noise_var": "noise(var|variance|power|pow)|sigma[nw]?(2|sq)|n0|no|nvar|varnoise",
    "noise_std": "sigma[nw]?|noise(std|sigma|varsqrt)",
    "snr_db": "(snr|esn[0o])(db)?(s|range|vec|list|values)?",
    "ebn0_db": "ebn[0o](db)?",
    "sweep_index": "(i|ii|idx|ind)(snr|e[sb]n[0o])|(snr|e[sb]n[0o])(i|idx|ind|index)",
    "bits": "(tx|trans|sent|truth|true|data)?(info|data)?bits?(tx|in)?",
    "x": f"x{_GRID}?|xd|(tx|sent|truth|true)({_GRID}|x)|sent",
    "mask": "(data)?mask|data(grid|cells|pos|positions)|isdata",
    "pilots": f"(x|tx)?pilots?({_GRID}|value|amp|amplitude)?|xp",
    "added_pilots": f"(added|superimposed|sp)pilots?{_GRID}?|xsp",
    "pilot_delay": "pilot(delay|l)(bin|idx|index)?|lp(ilot)?",
    "pilot_doppler": "pilot(doppler|k)(bin|idx|index)?|kp(ilot)?",
    "pilot_db": "pilotdb",
    "modulation": "modulation|mmod|mod(order|size|type)|qam(order|size)|modulationorder",
    "N": "n|dopplerbins",
    "M": "m|delaybins",
    "layout": "layout",
    "path_layout": "pathlayout",
    "frame_format": "frameformat",
}
ROLES = tuple(_NAMES)
# The endings that a name may have beside its pattern, as in `H_all`. `N_data` is no size of a grid.
_ENDING = re.compile(
    "(_(all|true|data|batch|list|arr|np|train|val|test|re|im|real|imag|r|i))+$", re.IGNORECASE
)
_MAY_HAVE_ENDING = ("y", "x", "bits", "gains", "delays", "dopplers", "matrix", "noise_var")


class Variables:
    """A file's arrays, looked up by the role that they play.

    Args:
        names: role → variable, for what the usual names do not settle.
        derive: makes more arrays from those of the file.
    """

    def __init__(
        self,
        path: StrPath,
        names: Mapping[str, str] | None = None,
        derive: Callable[[dict[str, Array]], dict[str, Array]] = dict,
    ) -> None:
        self.path, self._names = Path(path), dict(names or {})
        contents = read_contents(self.path, self._has_role)
        self.arrays = contents.arrays | derive(contents.arrays)
        self.from_matlab = contents.from_matlab
        self._unreadable, self.sparse = contents.unreadable, contents.sparse
        for role, name in self._names.items():
            check_choice("--var", role, ROLES)
            if role == "matrix" and name in self.sparse:
                continue
            if name in self._unreadable:
                raise OtfsError(f"{self.path}: {name} is {self._unreadable[name]}")
            if name not in self.arrays:
                raise unknown(f"--var {role}", name, self.arrays)

    def _has_role(self, name: str) -> bool:
        return name in self._names.values() or any(_suggests(name, role) for role in ROLES)

    def is_mapped(self, role: str) -> bool:
        return role in self._names

    def unmapped(self) -> list[str]:
        return [name for name in self.arrays if name not in self._names.values()]

    def nameless(self) -> list[str]:
        """The arrays whose names suggest no role."""
        return [name for name in self.arrays if not self._has_role(name)]

    def is_named(self, name: str, role: str) -> bool:
        return self._names[role] == name if role in self._names else _suggests(name, role)

    def candidates(self, role: str) -> list[str]:
        """The variables that may play `role`. One that bears its very name comes first, and those
        with an ending come last."""
        if role in self._names:
            return [self._names[role]]
        found = [name for name in self.unmapped() if _suggests(name, role)]
        return sorted(found, key=lambda name: (name != role, bool(_ENDING.search(name))))

    def numbers(self, role: str) -> list[float]:
        """The distinct values of those candidates that are one finite, real number."""
        arrays = [self.arrays[name] for name in self.candidates(role)]
        values = [each.item() for each in arrays if each.size == 1 and each.dtype.kind in "iuf"]
        return list(dict.fromkeys(float(each) for each in values if np.isfinite(each)))

    def texts(self, role: str) -> list[str]:
        arrays = [self.arrays[name] for name in self.candidates(role)]
        return [each.item() for each in arrays if each.size == 1 and each.dtype.kind == "U"]

    def unreadable(self, role: str) -> list[str]:
        """What each variable is that has a name for `role`, but is no array."""
        items = self._unreadable.items()
        return [f"{name} is {what}" for name, what in items if _suggests(name, role)]

    def missing(self, role: str, alternative: str = "") -> OtfsError:
        unreadable = self.unreadable(role) + [
            f"{name} is {'text' if array.size else 'empty'}; save it as numbers"
            for name in self.candidates(role)
            if (array := self.arrays[name]).dtype.kind == "U" or not array.size
        ]
        if unreadable:
            return OtfsError(f"{self.path}: {role} cannot be read: {'. '.join(unreadable)}")
        return OtfsError(
            f"{self.path}: has no variable for {role} among {', '.join(self.arrays) or 'none'}; "
            f"name it with --var {role}=NAME{alternative}"
        )

    def name(self, role: str) -> str | None:
        """The one variable for `role`, where no fit can choose among several."""
        found = self.candidates(role)
        if len(found) > 1 and found[0] != role:
            raise OtfsError(
                f"{self.path}: {' and '.join(found)} could each be {role}; "
                f"choose with --var {role}=NAME"
            )
        return found[0] if found else None

    def need(self, role: str, alternative: str = "") -> Array:
        name = self.name(role)
        if name is None:
            raise self.missing(role, alternative)
        return self.arrays[name]

    def scalar(self, role: str) -> Any:
        name = self.name(role)
        if name is not None and self.arrays[name].size != 1:
            raise OtfsError(f"{self.path}: {name} must be one value, as it gives {role}")
        return None if name is None else self.arrays[name].item()


@functools.lru_cache(4096)
def _suggests(name: str, role: str) -> bool:
    stems = (name, _ENDING.sub("", name)) if role in _MAY_HAVE_ENDING else (name,)
    return any(re.fullmatch(_NAMES[role], re.sub(r".*\.|_", "", k).lower()) for k in stems)


def write_variables(path: StrPath, arrays: Mapping[str, Any]) -> None:
    """Write `.mat` (version 5) or `.npz`, by the path's ending."""
    check_output(path, (".npz", ".mat"))
    with atomic_path(path) as scratch:
        if Path(path).suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(str(scratch), dict(arrays), appendmat=False)
        else:
            with scratch.open("wb") as file:
                np.savez(file, **arrays)
