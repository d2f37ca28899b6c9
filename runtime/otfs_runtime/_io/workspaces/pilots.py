"""The pilots that a file states, from which its channel can be estimated."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from .sources import CHANNEL_ROLES
from .workspace import UNUSUAL, Workspace


class Impulse(NamedTuple):
    """One pilot. Its value is on the scale of the stored symbols, unless it is `relative`."""

    doppler: int
    delay: int
    value: complex
    is_relative: bool

    def grid(self, shape: tuple[int, ...], scale: float) -> Array:
        grids = np.zeros(shape, complex)
        grids[..., self.doppler, self.delay] = self.value / (1 if self.is_relative else scale)
        return grids


def may_estimate(space: Workspace) -> bool:
    """Whether the file has pilots, and no channel that was meant to be used."""
    is_named = any(map(space.variables.is_mapped, CHANNEL_ROLES))
    if space.variables.is_mapped("pilots"):
        if is_named:
            raise OtfsError("--var: name the channel or the pilots to estimate it from, not both")
        return True
    dopplers = space.usable("dopplers") + space.usable("dopplers_hz")
    if is_named or (space.usable("gains") and space.usable("delays") and dopplers):
        return False
    in_sent = any(grid.symbols[~grid.is_data].any() for grid in space.sent.values())
    return bool(in_sent or space.usable("pilots") or space.numbers("pilot_db"))


def pilot_grids(space: Workspace) -> list[str]:
    return [name for name in space.usable("pilots") if space.arrays[name].size > 1]


def impulses(space: Workspace, grid: tuple[int, int]) -> dict[Impulse, float]:
    """The single pilots that the file's numbers allow. Their bins may count from 0 or 1."""
    arrays = [finite("pilots", space.arrays[k], allow_complex=True) for k in space.usable("pilots")]
    values = [(complex(each.item()), False) for each in arrays if each.size == 1]
    values += [(complex(10 ** (min(each, 300) / 20)), True) for each in space.numbers("pilot_db")]
    usual = int(space.variables.from_matlab)
    return {
        Impulse(int(k) - first, int(delay) - first, *value): UNUSUAL * (first != usual)
        for first in (1 - usual, usual)
        for k in space.numbers("pilot_doppler")
        for delay in space.numbers("pilot_delay")
        for value in values
        if k - first in range(grid[1]) and delay - first in range(grid[0])
    }
