"""Complex arrays that a file stores as real ones. Each is offered as `complex.NAME`."""

import re
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array

PREFIX = "complex."
# What marks the real part in a name, and what then marks the imaginary part.
_MARKS = {"real": "imag", "re": "im", "_r": "_i", "_i": "_q"}


def join_parts(arrays: dict[str, Array]) -> dict[str, Array]:
    real = {name: each for name, each in arrays.items() if each.dtype.kind in "if" and each.ndim}
    joined = {**dict(_along_an_axis(real)), **dict(_real_form(real)), **dict(_pairs(real))}
    return {PREFIX + name: each for name, each in joined.items() if each.imag.any()}


def _pairs(real: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """Two variables, such as `y_re` and `y_im`."""
    by_name = {name.lower(): each for name, each in real.items()}
    for name, array in real.items():
        for mark, other in _MARKS.items():
            imag = by_name.get(re.sub(f"^{mark}|{mark}$", other, name.lower()), array)
            if imag is not array and imag.shape == array.shape:
                yield name, array + 1j * imag


def _along_an_axis(real: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """One variable, with the two parts on its last axis of length two."""
    for name, array in real.items():
        if 2 in array.shape and array.size > 2 and array.dtype.kind == "f":
            axis = array.ndim - 1 - array.shape[::-1].index(2)
            yield name, array.take(0, axis) + 1j * array.take(1, axis)


def _real_form(real: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """Matrices [[Re, −Im], [Im, Re]], and the vectors [Re; Im] that have a side of theirs."""
    matrices, sides = {}, set[int]()
    for name, array in real.items():
        for axes in {2: [(0, 1)], 3: [(1, 2), (0, 1)]}.get(array.ndim, []):
            if all(array.shape[axis] > 2 and not array.shape[axis] % 2 for axis in axes):
                left, right = np.split(array, 2, axes[1])
                (a, b), (c, d) = np.split(left, 2, axes[0]), np.split(right, 2, axes[0])
                if np.array_equal(a, d) and np.array_equal(b, -c) and b.any():
                    matrices[name] = a + 1j * b
                    sides |= {array.shape[axis] for axis in axes}
    for name, array in real.items():
        fitting = [axis for axis, length in enumerate(array.shape) if length in sides]
        if name in matrices:
            yield name, matrices[name]
        elif len(fitting) == 1:
            first, second = np.split(array, 2, fitting[0])
            yield name, first + 1j * second
