"""Structs (dicts), cells (lists) and sparse matrices, made into plain named arrays."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array

MAX_EXPANDED = 1 << 22  # the most values that a sparse matrix or a range may unfold into


@dataclass(frozen=True)
class Unreadable:
    """A variable that is no array. `what` says what it is, and how to save it."""

    what: str


@dataclass(frozen=True)
class LargeSparse(Unreadable):
    """It can be a channel matrix all the same, as SciPy's `matrix`."""

    matrix: Any


@dataclass(frozen=True)
class Stored:
    """A variable of that many values that is still in its file."""

    size: int
    load: Callable[[], Any]


Wanted = Callable[[str], bool]  # whether a variable's name gives it a role
_UNUSED = Unreadable("large, and has no known role; name it with --var")


def load_needed(values: Mapping[str, Any], wanted: Wanted) -> dict[str, Any]:
    """Load the `Stored` values, but for those with no role that dwarf all with one."""

    def sizes(group: Mapping[str, Any], prefix: str) -> Iterator[int]:
        for name, value in group.items():
            if isinstance(value, dict):
                yield from sizes(value, f"{prefix}{name}.")
            elif isinstance(value, Stored) and wanted(prefix + name):
                yield value.size

    # A grid with no known name can still be found by its size, which is that of y or its samples.
    most = max(MAX_EXPANDED, 2 * max(sizes(values, ""), default=0))

    def loaded(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {key: loaded(each, f"{name}.{key}") for key, each in value.items()}
        if isinstance(value, Stored):
            return value.load() if value.size <= most or wanted(name) else _UNUSED
        return value

    return {name: loaded(value, name) for name, value in values.items()}


STRING = Unreadable(
    "a MATLAB string or object; save text as char(NAME), and an object as struct(NAME)"
)
TOO_LARGE = Unreadable("too large to unfold; save the part that is needed as a full matrix")


def from_sparse(matrix: Any) -> Array | Unreadable:
    rows, columns = matrix.shape
    if rows * columns > MAX_EXPANDED:
        return LargeSparse(TOO_LARGE.what, matrix)
    return np.asarray(matrix.toarray())


def flatten(
    values: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Array | Unreadable]]:
    """A struct's fields become `struct.field`. The elements of a cell go along a first axis."""
    for name, stored in values.items():
        value = _stack(stored)
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{name}.")
        elif isinstance(value, Unreadable):
            yield prefix + name, value
        elif value.dtype.kind == "S":
            yield prefix + name, np.char.decode(value, "utf-8", "replace")
        elif value.dtype.kind in "biufcU":
            yield prefix + name, value
        else:
            yield prefix + name, Unreadable(f"of type {value.dtype}; save it as numbers")


def _stack(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    if len(value) == 1:
        return _stack(value[0])
    items = [_stack(each) for each in value]
    if not items:
        return np.zeros(0)
    if all(isinstance(each, dict) and each.keys() == items[0].keys() for each in items):
        return {name: [each[name] for each in items] for name in items[0]}
    if all(isinstance(each, np.ndarray) and each.dtype.kind in "biufc" for each in items):
        items = [each.squeeze() for each in items]
        if len({each.shape for each in items}) == 1:
            return np.stack(items)
        # Frames may differ in their number of paths, and a zero gain is no path.
        longest = max(each.size for each in items)
        if all(each.ndim < 2 and each.size for each in items) and longest <= 64:
            return np.stack([np.pad(each.ravel(), (0, longest - each.size)) for each in items])
    return Unreadable("a cell array whose elements differ in size or type; save arrays of one size")
