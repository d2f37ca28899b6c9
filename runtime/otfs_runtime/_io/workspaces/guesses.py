"""The variables that could play a role by their shape and values, whatever their names."""

import math
import re

import numpy as np

from ..._arrays import Array
from ..containers.variables import Variables
from .sent import SentGrid, recognise, without_pilots

# What a simulator has worked out from y, or had before the noise.
DERIVED = re.compile("(?<![bt])est|hat|clean|noiseless", re.IGNORECASE)
_LEAST_SYMBOLS = 16  # fewer may well be a constellation's table
_MOST_GUESSES = 40  # for one role


def guess(variables: Variables, role: str) -> list[str]:
    """The fit must confirm these. A role that the user has given gets none."""
    if variables.is_mapped(role):
        return []
    arrays, nameless = variables.arrays, variables.nameless()
    # A name such as `h` or `tau` means something else in each simulator.
    names = [k for k in variables.unmapped() if arrays[k].dtype.kind in "biufc" and arrays[k].size]
    names = sorted(names, key=lambda k: (bool(DERIVED.search(k)), k not in nameless))
    return [k for k in names if _may_be(role, arrays[k], k in nameless)][:_MOST_GUESSES]


def _may_be(role: str, array: Array, is_nameless: bool) -> bool:
    if not np.isfinite(array).all():
        return False
    if role in ("y", "samples", "added_pilots"):
        is_frame = array.dtype.kind == "c" and array.size >= _LEAST_SYMBOLS and is_nameless
        return is_frame and (role == "added_pilots" or recognise(array) is None)
    if role in ("gains", "taps", "response"):
        is_symbols = array.size >= _LEAST_SYMBOLS and recognise(array) is not None
        return array.dtype.kind == "c" and (is_nameless or role == "gains") and not is_symbols
    if array.dtype.kind == "c":
        return False
    if role == "bits":
        return is_nameless
    if role in ("delays", "dopplers"):
        return (is_nameless or array.size > 1) and (role == "dopplers" or array.min() >= 0)
    if array.size > 1 or not is_nameless:
        return False
    value = float(array.item())
    if role in ("c1", "c2"):
        return 0 <= value < 1
    return -10 < value < 80 if role == "snr_db" else value > 0 and role.startswith("noise")


def guess_grids(variables: Variables) -> list[tuple[int, int]]:
    """Pairs of whole numbers whose product is the length of a complex array, or of an axis."""
    arrays = variables.arrays.values()
    numbers = {each.item() for each in arrays if each.size == 1 and each.dtype.kind in "iuf"}
    sides = sorted(int(each) for each in numbers if 1 < each < 1e6 and each == int(each))
    lengths = {n for each in arrays if each.dtype.kind == "c" for n in (each.size, *each.shape)}
    return [(m, n) for m in sides[::-1] for n in sides if m * n in lengths]


def sent_grids(
    variables: Variables, named: list[str], pilots: list[str], by_shape: bool
) -> tuple[dict[str, SentGrid], list[str]]:
    """The arrays that hold data symbols, and any pilots that were found to be added to those."""
    arrays = variables.arrays
    others = [k for k in variables.nameless() if not DERIVED.search(k)]
    others = [
        k for k in others if arrays[k].dtype.kind in "ifc" and arrays[k].size >= _LEAST_SYMBOLS
    ]
    found: dict[str, SentGrid] = {}
    added: list[str] = []
    for name in named + others * (by_shape and not variables.is_mapped("x")):
        # A matrix is no grid of symbols, and is too large to try against the others.
        if name not in named and math.prod(sorted(arrays[name].shape)[-2:]) > 1 << 20:
            continue
        grid = recognise(arrays[name])
        alike = [k for k in pilots + others if k != name and arrays[k].shape == arrays[name].shape]
        for other in alike if name in named or grid else ():
            data = without_pilots(arrays[name], arrays[other], other in pilots)
            if data:
                grid = data
                added.append(other)
                break
        if grid and not any(np.array_equal(arrays[name], arrays[k]) for k in found):
            found[name] = grid
    return found, added
