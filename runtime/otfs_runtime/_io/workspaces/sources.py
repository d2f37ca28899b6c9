"""The variables that may hold a file's channel, and their arrays in this package's order."""

import functools
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from ..._signal import MAX_STREAMS, MAX_TAP_VALUES
from .axes import Placement, arrange_paths, arrange_taps, grid_placements, squeezed
from .conventions import PATH_LAYOUTS, STREAM_LAYOUTS
from .matrices import Diagonals, StoredMatrix, band_of, stored_matrices
from .workspace import UNUSUAL, Workspace

PATH_ROLES = ("gains", "delays", "dopplers", "dopplers_hz")
CHANNEL_ROLES = (*PATH_ROLES, "taps", "response", "matrix")
_MOST_SOURCES = 200
_DUST = 1e-6  # of a response's peak


class Source(NamedTuple):
    """A channel's variables, and how they are read.

    Attributes:
        form: what they become: "paths", "taps" or a "matrix"; or "estimated" if there are none.
        layout: the axes of the paths.
        variant: which way of reading them this is, where there are several.
    """

    form: str
    roles: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    layout: str | None = None
    streams: int = 1
    variant: Any = None

    @property
    def has_paths(self) -> bool:
        return self.form == "paths"

    @property
    def band(self) -> Diagonals | None:
        return self.variant if isinstance(self.variant, Diagonals) else None


ESTIMATED = Source("estimated")
Found = dict[Source, float]  # and their costs


class Sources:
    """Each method finds one kind, for the received frames `place`."""

    def __init__(self, workspace: Workspace) -> None:
        self._space, self._variables = workspace, workspace.variables
        # Three of [B, S, A, P] for paths, and one of [B, S, A, L, T] for taps.
        self.arrays: dict[tuple[Placement, Source], list[Array]] = {}

    def allows(self, *roles: str) -> bool:
        """Whether the user has named no other kind of channel."""
        named = [each for each in (*CHANNEL_ROLES, "pilots") if self._variables.is_mapped(each)]
        return set(named) <= set(roles)

    def paths_or_taps(self, place: Placement) -> Found:
        found: Found = {}
        reason = None
        if self.allows(*PATH_ROLES) or any(map(self._variables.is_mapped, PATH_ROLES)):
            try:
                found = self.paths(place, PATH_LAYOUTS)
            except OtfsError as error:
                reason = error
        for name in self._space.usable("taps") if self.allows("taps") else []:
            taps = arrange_taps(self._space.arrays[name], place)
            if taps is not None:
                source = Source("taps", ("taps",), (name,))
                self.arrays[place, source], found[source] = [taps[:, None]], UNUSUAL
        if found:
            return found
        for role, shape in _SHAPES.items():
            if self._variables.is_mapped(role) and not reason:
                raise OtfsError(f"{role}: must {shape}")
        raise reason or self._variables.missing("gains")

    def paths(self, place: Placement, layouts: tuple[str, ...]) -> Found:
        space, variables = self._space, self._variables
        dopplers = [
            (name, role)
            for role, other in (("dopplers", "dopplers_hz"), ("dopplers_hz", "dopplers"))
            for name in space.usable(role)
            if variables.is_mapped(role) or not variables.is_mapped(other)
        ]
        delays = space.usable("delays")
        gains = space.usable("gains")
        if not gains and not variables.unreadable("gains"):
            gains = [name for each in delays for name in space.unnamed(space.arrays[each].size)]
        for role, listed in (("gains", gains), ("delays", delays), ("dopplers", dopplers)):
            if not listed:
                raise variables.missing(
                    role,
                    ", or taps for each sample with --var taps=NAME, or a matrix with --var "
                    "matrix=NAME, or pilots to estimate the channel from with --var pilots=NAME",
                )
        stated = space.given.path_layout or next(iter(variables.texts("path_layout")), None)
        is_stated = stated in PATH_LAYOUTS + STREAM_LAYOUTS
        layouts = tuple(each for each in layouts if each == stated or not is_stated)
        triples = (
            Source("paths", ("gains", "delays", role), (g, d, k))
            for g in gains
            for d in delays
            for k, role in dopplers
            if not space.guesses or self._may_go_together(g, d, k)
        )
        found: Found = {}
        for triple in islice(triples, _MOST_SOURCES):
            arrays = [space.arrays[name] for name in triple.names]
            guessed = sum(map(space.is_guess, triple.names, triple.roles)) * space.guesses
            for source in self._as_paths(place, triple, arrays, layouts, is_stated):
                found[source] = UNUSUAL * ("dopplers_hz" in source.roles) + guessed
        if not found:
            names = (gains[0], delays[0], dopplers[0][0])
            shapes = ", ".join(f"{name} {list(space.arrays[name].shape)}" for name in names)
            raise OtfsError(
                f"the paths in {shapes} do not match each other, or the frames and antennas of "
                f"{place.name} {list(place.shape)}; see --path-layout and --var"
            )
        return found

    def _may_go_together(self, *names: str) -> bool:
        gains, delays, dopplers = (self._space.arrays[name] for name in names)
        return names[1] != names[2] and min(delays.size, dopplers.size) >= min(gains.size, 2)

    def _as_paths(
        self,
        place: Placement,
        source: Source,
        arrays: list[Array],
        layouts: tuple[str, ...],
        is_stated: bool = False,
    ) -> Iterator[Source]:
        largest = max(arrays, key=np.size)
        for layout in layouts:
            if not is_stated and any(axis in layout and place.size(axis) == 1 for axis in "BA"):
                continue
            counts = [each for each in largest.shape if 1 < each <= MAX_STREAMS]
            for streams in dict.fromkeys(counts) if "S" in layout else [1]:
                sizes = {"B": place.size("B"), "A": place.size("A"), "S": streams}
                outer = math.prod(sizes[axis] for axis in layout if axis != "P")
                sizes["P"], rest = divmod(largest.size, outer)
                if rest or ("A" not in layout and sizes["A"] > 1):
                    continue
                arranged = [x for a in arrays if (x := arrange_paths(a, layout, sizes)) is not None]
                if len(arranged) == len(arrays):
                    for role, array in zip(PATH_ROLES, arrays, strict=False):
                        finite(role, array, allow_complex=role == "gains")
                    found = source._replace(layout=layout, streams=streams)
                    self.arrays[place, found] = arranged
                    yield found

    def responses(self, place: Placement) -> Found:
        """A matrix in time, a static impulse response, or a grid of gains."""
        return self.in_time(place) | self._static(place) | self._grids(place)

    def in_time(self, place: Placement) -> Found:
        found: Found = {}
        size, slots = place.grid
        for each in self.matrices(place.size("B")) if place.size("A") == 1 else []:
            if size * slots <= each.shape[0] == each.shape[1] <= 2 * size * (slots + 1):
                banded = band_of(each, place.grid)
                if banded:
                    source = Source("taps", ("matrix",), (each.name,), variant=banded[0])
                    taps = np.broadcast_to(banded[1], (place.size("B"), *banded[1].shape[1:]))
                    self.arrays[place, source], found[source] = [taps[:, None, None]], 0
        return found

    def matrices(self, frames: int | None = None) -> list[StoredMatrix]:
        return [each for each in self._matrices if not frames or each.frames in (1, frames)]

    @functools.cached_property
    def _matrices(self) -> list[StoredMatrix]:
        return stored_matrices(self._space) if self.allows("matrix") else []

    def _static(self, place: Placement) -> Found:
        """Gains with no Dopplers: at the stated delays, or else at one delay after another."""
        space, found = self._space, {}
        if self.allows("gains", "delays") and not space.usable("dopplers") + space.usable(
            "dopplers_hz"
        ):
            for names in ((g, d) for g in space.usable("gains") for d in space.usable("delays")):
                source = Source("paths", ("gains", "delays"), names)
                arrays = [space.arrays[name] for name in names]
                for each in self._as_paths(place, source, arrays, PATH_LAYOUTS):
                    self.arrays[place, each].append(0.0 * self.arrays[place, each][1])
                    found[each] = 0.0
        for name in space.usable("taps") if self.allows("taps") else []:
            source = Source("paths", ("taps",), (name,))
            for each in list(self._as_paths(place, source, [space.arrays[name]], PATH_LAYOUTS)):
                (gains,) = self.arrays[place, each]
                cells = np.flatnonzero(_is_strong(gains))
                if cells.size and cells[-1] < place.grid[0]:
                    self.arrays[place, each] = _at(gains, cells, cells, 0.0 * cells)
                    found[each] = 0.0
        return found

    def _grids(self, place: Placement) -> Found:
        """Gains at whole delays and Dopplers. Row k is Doppler k, or k − N from the middle on."""
        (size, slots), found = place.grid, {}
        rows = np.arange(slots)
        dopplers = {"signed": (rows + slots // 2) % slots - slots // 2, "unsigned": rows}
        dopplers["centred"] = rows - slots // 2
        for name in self._space.usable("response") if self.allows("response") else []:
            array = self._space.arrays[name]
            for grids in grid_placements(name, squeezed(array.shape), [place.grid]):
                is_alike = grids.grid == place.grid and grids.size("A") == place.size("A")
                if not is_alike or grids.size("B") not in (1, place.size("B")):
                    continue
                gains = grids.arrange(finite("response", array, allow_complex=True))
                gains = gains.reshape(len(gains), 1, place.size("A"), -1)
                gains = np.broadcast_to(gains, (place.size("B"), *gains.shape[1:]))
                cells = np.flatnonzero(_is_strong(gains))
                for kind, bins in (
                    dopplers.items() if 0 < cells.size * size <= MAX_TAP_VALUES else ()
                ):
                    source = Source("paths", ("response",), (name,), variant=(grids.layout, kind))
                    self.arrays[place, source] = _at(
                        gains, cells, cells % size, bins[cells // size]
                    )
                    is_turned = "T" not in place.layout and grids.order != place.order
                    found[source] = UNUSUAL * ((kind != "signed") + is_turned)
        return found


_SHAPES = {
    "taps": "have an axis for the frame's samples, and one for at most M delays; or be one "
    "impulse response",
    "response": "be a grid with the shape of y",
    "matrix": "have a row for each received sample of a frame",
}


def _is_strong(gains: Array) -> Array:
    peaks = abs(gains).max((0, 1, 2))
    return np.asarray(peaks > _DUST * peaks.max())


def _at(gains: Array, cells: Array, delays: Array, dopplers: Array) -> list[Array]:
    return list(np.broadcast_arrays(gains[..., cells], delays, dopplers))
