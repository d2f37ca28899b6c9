"""Which axis is which, in a user's arrays.

A layout names the axes: B frames, A antennas, S streams, N Doppler, M delay, P paths and T time.
A grid that is saved as a vector has both its letters, and the second one runs fastest. Sent grids
have their streams on the axis A.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._signal import MAX_ANTENNAS
from .conventions import LAYOUTS, SAMPLE_LAYOUTS


class Placement(NamedTuple):
    """One way to see a variable as frames: `layout` names the axes of `shape`."""

    name: str
    layout: str
    shape: tuple[int, ...]
    grid: tuple[int, int]

    def size(self, axis: str) -> int:
        return self.shape[self.layout.index(axis)] if axis in self.layout else 1

    @property
    def is_samples(self) -> bool:
        return "T" in self.layout

    @property
    def order(self) -> str:
        return self.layout.replace("A", "").replace("B", "")

    def arrange(self, array: Array) -> Array:
        """The variable as [B, A, N, M], or as [B, A, T]."""
        wanted = "BAT" if self.is_samples else "BANM"
        return _moved(array.reshape(self.shape), self.layout, wanted)

    def restore(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Values [B, N, M, ...] as the variable of that `shape` has them, with the rest last."""
        rest = values.shape[3:]
        places = self.arrange(np.arange(math.prod(shape))).ravel()
        return values.reshape(-1, *rest)[np.argsort(places)].reshape(*shape, *rest)


def _moved(array: Array, layout: str, wanted: str) -> Array:
    absent = "".join(axis for axis in wanted if axis not in layout)
    array = array.reshape((1,) * len(absent) + array.shape)
    return array.transpose([(absent + layout).index(axis) for axis in wanted])


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(each for each in shape if each != 1)


def _unstacked(shape: tuple[int, ...], grids: Sequence[tuple[int, int]]) -> list[tuple[int, ...]]:
    """`shape`, and for one long vector the frames or antennas that may follow each other in it."""
    sizes = dict.fromkeys(map(math.prod, grids)) if len(shape) == 1 else {}
    return [shape, *((shape[0] // k, k) for k in sizes if shape[0] > k and not shape[0] % k)]


def grid_placements(
    name: str, stored: tuple[int, ...], grids: Sequence[tuple[int, int]]
) -> Iterator[Placement]:
    """Every way to see an array as grids. A vector can only be one of `grids`."""
    for shape, layout in product(_unstacked(stored, grids), LAYOUTS):
        at = min(layout.index("N"), layout.index("M"))
        if len(layout) == len(shape) == len(stored):
            found = [Placement(name, layout, shape, _grid_of(shape, layout))]
        elif len(layout) == len(shape) + 1:
            pairs = [(grid, grid if layout[at] == "M" else grid[::-1]) for grid in grids]
            found = [
                Placement(name, layout, (*shape[:at], *pair, *shape[at + 1 :]), grid)
                for grid, pair in pairs
                if math.prod(grid) == shape[at]
            ]
        else:
            continue
        yield from (each for each in found if each.size("A") <= MAX_ANTENNAS)


def sample_placements(
    name: str, stored: tuple[int, ...], grids: Sequence[tuple[int, int]]
) -> Iterator[Placement]:
    """Every way to see an array as the time samples of frames, with or without their guards."""
    for shape, grid in product(_unstacked(stored, grids), grids):
        for layout in (each for each in SAMPLE_LAYOUTS if len(each) == len(shape)):
            found = Placement(name, layout, shape, grid)
            if 1 <= found.size("T") / math.prod(grid) < 2 and found.size("A") <= MAX_ANTENNAS:
                yield found


def vector_placements(
    name: str, shape: tuple[int, ...], length: int, by_columns: bool
) -> Iterator[Placement]:
    """Every way to see an array as vectors of that length, whose axes A, N and M run in turn.

    The usual way comes first: MATLAB flattens an array `by_columns`, and NumPy by rows.
    """
    frames, rest = divmod(math.prod(shape), length)
    if rest:
        return
    if len(shape) < 2 and frames > 1:
        shape = (frames, length)
    for at in dict.fromkeys((0, len(shape) - 1)) if frames > 1 else [None]:
        if at is not None and shape[at] != frames:
            continue
        for order in permutations(
            "ANM"[3 - len(shape) + (at is not None) :][:: 1 - 2 * by_columns]
        ):
            layout = "".join(order) if at is None else "".join([*order[:at], "B", *order[at:]])
            if len(layout) == len(shape) < 4 + (at is not None):
                found = Placement(name, layout, shape, (0, 0))
                yield found._replace(grid=(found.size("M"), found.size("N")))


def _grid_of(shape: tuple[int, ...], layout: str) -> tuple[int, int]:
    return shape[layout.index("M")], shape[layout.index("N")]


def arrange_paths(array: Array, layout: str, sizes: Mapping[str, int]) -> Array | None:
    """A path array as [B, S, A, P], if it has `layout`'s axes or is shared along some of them."""
    for count in range(len(layout), 0, -1):
        for axes in combinations(layout, count):
            shape = [sizes[axis] for axis in axes]
            if "P" in axes and squeezed(shape) == squeezed(array.shape):
                moved = _moved(array.reshape(shape), "".join(axes), "BSAP")
                return np.broadcast_to(moved, [sizes[axis] for axis in "BSAP"])
    return None


def arrange_taps(array: Array, place: Placement) -> Array | None:
    """Taps for each sample as [B, A, L, T], with the axes for frames first or last."""
    (size, slots), shape = place.grid, squeezed(array.shape)
    frames, antennas = place.size("B"), place.size("A")
    for layout in ("BALT", "BATL", "TLAB", "LTAB", "TLBA", "LTBA", "ALT", "ATL", "TLA", "LTA"):
        for axes in (layout, layout.replace("L", "")):
            kept = "".join(axis for axis in axes if axis in "LT" or place.size(axis) > 1)
            found = dict(zip(kept, shape, strict=False))
            if (
                len(kept) == len(shape)
                and all(found[axis] == place.size(axis) for axis in kept if axis in "BA")
                and found.get("L", 1) <= size
                and size * slots <= found["T"] <= 2 * size * (slots + 1)
            ):
                moved = _moved(array.reshape(shape), kept, "BALT")
                return np.broadcast_to(moved, (frames, antennas, *moved.shape[2:]))
    return None
