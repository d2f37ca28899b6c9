"""The ways to pair a file's received frames with a channel."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._signal import MAX_STREAMS, MAX_TAP_VALUES
from .axes import (
    Placement,
    arrange_paths,
    arrange_taps,
    grid_placements,
    sample_placements,
    squeezed,
    vector_placements,
)
from .conventions import CHOICES, LAYOUTS, TIME_FLAGS, is_given
from .reading import StoredLink
from .workspace import Workspace, is_grid

Names = dict[str, str]  # the variable in each role

# The roles that make a channel together. Of two kinds that fit equally, the first is taken.
_KINDS = (
    ("gains", "delays", "dopplers"),
    ("gains", "delays", "dopplers_hz"),
    ("taps",),
    ("matrix",),
    ("gains", "delays"),
    ("response",),
)
CHANNEL_ROLES = tuple(dict.fromkeys(role for kind in _KINDS for role in kind))
_OTHER_CHANNELS = (
    ", or taps for each sample with --var taps=NAME, or a matrix with --var matrix=NAME, or pilots "
    "to estimate the channel from with --var pilots=NAME"
)
_MOST_OF_A_KIND = 200
_MOST_PAIRS = 1000  # of a channel's variables and y
_SPARSE = 0.25  # a response has at most this share of cells that are not empty
_DUST = 1e-6  # of a matrix's or a response's largest entry


class Links:
    """With `by_shape`, these are the links in which a variable has its role by its shape alone."""

    def __init__(self, space: Workspace, by_shape: bool) -> None:
        self._space, self._by_shape = space, by_shape
        self._grids = space.grids(by_shape)
        self._places = functools.cache(self._find_places)
        self._band = functools.cache(self._find_band)

    def __iter__(self) -> Iterator[StoredLink]:
        """Those with the fewest guesses come first."""
        space = self._space
        pairs = [
            (sum(map(space.is_guess, ("y", *names), (y, *names.values()))), names, y, as_samples)
            for names in self.channels()
            for as_samples in (False, True)
            for y in space.received(as_samples, self._by_shape)
            if y not in names.values()
        ]
        for guesses, names, y, as_samples in sorted(pairs, key=lambda k: k[0])[:_MOST_PAIRS]:
            if bool(guesses) == self._by_shape:
                yield from self._with_matrix(y, as_samples, names) if "matrix" in names else ()
                for place in self._places(y, as_samples):
                    yield from self._in_time(place, names)

    def estimated(self) -> Iterator[StoredLink]:
        """Only OTFS has an estimator."""
        is_otfs = self._space.given.waveform in (None, "otfs")
        for as_samples in (False, True) if is_otfs else ():
            for y in self._space.received(as_samples, self._by_shape):
                places = self._places(y, as_samples)
                yield from (StoredLink(each, "estimated") for each in places if each.grid[1] > 1)

    def channels(self) -> Iterator[Names]:
        space, variables = self._space, self._space.variables
        mapped = {role for role in (*CHANNEL_ROLES, "pilots") if variables.is_mapped(role)}
        if "pilots" in mapped and len(mapped) > 1:
            raise OtfsError("--var: name the channel or the pilots to estimate it from, not both")
        has_dopplers = bool(space.named("dopplers") + space.named("dopplers_hz"))
        for kind in (each for each in _KINDS if mapped <= set(each)):
            if kind != ("gains", "delays") or not has_dopplers:
                found = filter(self._may_go_together, itertools.product(*map(self._names, kind)))
                for each in itertools.islice(found, _MOST_OF_A_KIND):
                    yield dict(zip(kind, each, strict=True))

    def why_none(self) -> OtfsError:
        space, variables = self._space, self._space.variables
        received, channel = (
            space.received(True, False) or space.received(False, False),
            next(self.channels(), {}),
        )
        if not received:
            return space.no_frames()
        if not channel:
            missing = (role for role in _KINDS[0] if not space.named(role))
            return variables.missing(next(missing, "gains"), _OTHER_CHANNELS)
        for role in ("c1", "c2") if (space.given.waveform or "").startswith("afdm") else ():
            if not space.named(role):
                return variables.missing(role)
        arrays, y = space.arrays | variables.sparse, received[0]
        frames, *shapes = (f"{each} {list(arrays[each].shape)}" for each in (y, *channel.values()))
        if "matrix" not in channel and not self._places(y, False) + self._places(y, True):
            return OtfsError(
                "y: {} does not hold frames of {}x{}; check --grid MxN and --layout, or use "
                "`otfs-deploy receive` for a recording".format(frames, *self._grids[0])
            )
        return OtfsError(
            f"{variables.path}: the channel in {', '.join(shapes)} does not match the samples, "
            f"frames or antennas of {frames}; see --grid and --path-layout. Name paths with --var "
            f"gains=NAME{_OTHER_CHANNELS}"
        )

    def _names(self, role: str) -> list[str]:
        space, may_guess = self._space, self._by_shape and role != "dopplers_hz"
        sparse = [
            name
            for name in (space.variables.sparse if role == "matrix" else ())
            if space.variables.is_named(name, role)
            or (may_guess and not space.variables.is_mapped(role))
        ]
        return (space.candidates(role) if may_guess else space.named(role)) + sparse

    def _may_go_together(self, names: tuple[str, ...]) -> bool:
        """The delays and Dopplers have the gains' axes, or some of them."""
        gains, *others = (self._space.arrays.get(name, np.zeros(0)) for name in names)
        axes = [set(squeezed(each.shape)) for each in others]
        is_alike = all(each <= set(gains.shape) and (each or gains.size == 1) for each in axes)
        is_real = all(each.dtype.kind != "c" for each in others)
        return len(set(names)) == len(names) and is_real and (is_alike or not self._by_shape)

    def _find_places(self, name: str, as_samples: bool) -> list[Placement]:
        """The ways to see a variable as frames of a waveform. The usual one comes first."""
        space, grids, waveform = self._space, self._grids, self._space.given.waveform or ""
        array, layout = space.arrays[name], space.text("layout", LAYOUTS)
        shape = squeezed(array.shape)
        if waveform.startswith("afdm"):
            found = []
        elif as_samples:
            is_grids = layout is not None and name in space.named("y")
            found = [] if is_grids else list(sample_placements(name, shape, grids))
        else:
            if layout and len(layout) == array.ndim:
                is_vector = 1 in (array.shape[layout.index(axis)] for axis in "NM")
                shape = shape if is_vector else array.shape
            if not space.given.grid:  # some simulators call the delay bins N
                grids = list(dict.fromkeys([*grids, *(each[::-1] for each in grids)]))
            found = [k for k in grid_placements(name, shape, grids) if layout in (None, k.layout)]
            stated = [each for each in found if each.grid in grids]
            found = stated if stated or space.given.grid else [k for k in found if is_grid(k.grid)]
        found.sort(key=lambda each: (each.grid not in self._grids, "A" in each.layout))
        may_be_afdm = waveform.startswith("afdm") or not waveform
        return found + (list(self._afdm_places(name, as_samples)) if may_be_afdm else [])

    def _afdm_places(self, name: str, as_samples: bool) -> Iterator[Placement]:
        space, shape = self._space, squeezed(self._space.arrays[name].shape)
        if not all(space.candidates(k) if self._by_shape else space.named(k) for k in ("c1", "c2")):
            return
        stated = [max(space.arrays[k].shape) for k in space.candidates("x") if space.symbols(k)]
        stated += [int(each) for each in space.numbers("N") + space.numbers("M")]
        for layout in {1: ["T"], 2: ["BT", "TB"]}.get(len(shape), []):
            length, axes = shape[layout.index("T")], layout.replace("T", "T" if as_samples else "M")
            counts = [each for each in stated if as_samples and each <= length < 2 * each]
            yield from (Placement(name, axes, shape, (k, 1)) for k in {*counts} or [length])

    def _stacks(self, name: str) -> list[Any]:
        """A variable as matrices [B, R, K], with its frames first or last; or as a sparse one."""
        if name in self._space.variables.sparse:
            return [self._space.variables.sparse[name].tocsr()]
        array = self._space.arrays[name].squeeze()
        if array.ndim == 3:
            return [array, np.moveaxis(array, 2, 0)]
        return [array[None]] if array.ndim == 2 else []

    def _with_matrix(self, y: str, as_samples: bool, names: Names) -> Iterator[StoredLink]:
        """y = Hx + w with a stored H, which settles every convention of the waveform at once."""
        space, shape = self._space, squeezed(self._space.arrays[y].shape)
        is_repeat = as_samples and y in space.received(False, self._by_shape)
        if is_repeat or any(is_given(getattr(space.given, each)) for each in TIME_FLAGS):
            return
        for is_turned, stack in itertools.product((False, True), self._stacks(names["matrix"])):
            matrix = (stack.T if stack.ndim == 2 else stack.swapaxes(1, 2)) if is_turned else stack
            places = list(
                vector_placements(y, shape, matrix.shape[-2], space.variables.from_matlab)
            )
            stated = [each for each in places if each.layout == space.text("layout", LAYOUTS)]
            for place in stated or places:
                if matrix.shape[:-2] in ((), (1,), (place.size("B"),)):
                    yield StoredLink(place, "matrix", names, (matrix,), is_turned=is_turned)

    def _in_time(self, place: Placement, names: Names) -> Iterator[StoredLink]:
        """The channel as paths or taps, which act on the waveform's time samples."""
        space, (size, slots) = self._space, place.grid
        if "matrix" in names:
            for index, stack in enumerate(self._stacks(names["matrix"])):
                count, rest = divmod(stack.shape[-2], place.size("A"))
                fits = not (rest or stack.shape[-1] % count) and 1 <= count / size / slots <= 2.5
                if fits and stack.shape[:-2] in ((), (1,), (place.size("B"),)):
                    for taps, wrap, first in self._band(names["matrix"], index, count, place.grid):
                        yield StoredLink(place, "taps", names, (taps,), wrap=wrap, first_lag=first)
            return
        arrays = [space.arrays[name] for name in names.values()]
        if "response" in names:
            yield from _responses(
                place, names, arrays[0], space.is_guess("response", names["response"])
            )
            return
        if "taps" in names and (stored := arrange_taps(arrays[0], place)) is not None:
            stated = space.text("wrap", ("frame", "slot"))
            lags = [int(each) for each in space.numbers("first_lag")]
            for lag in dict.fromkeys(lags[:1] if stated and lags else [0, *lags]):
                yield StoredLink(
                    place, "taps", names, (stored[:, None],), wrap=stated, first_lag=lag
                )
        is_stated = space.text("path_layout", CHOICES["path_layout"])
        for layout, (gains, *others) in self._as_paths(place, arrays):
            if others:
                paths = (gains, others[0], others[1] if others[1:] else 0.0 * others[0])
                _, streams, antennas, count = gains.shape
                is_odd = streams > 1 and (count == 1 or streams > antennas) and not is_stated
                yield StoredLink(place, "paths", names, paths, layout, needs_symbols=is_odd)
            elif gains.shape[-1] <= size and gains.shape[1] == 1:  # one impulse response
                delays = np.arange(gains.shape[-1])
                yield StoredLink(
                    place, "paths", names, _strong(gains, delays, 0.0 * delays), layout
                )

    def _as_paths(self, place: Placement, arrays: list[Array]) -> Iterator[tuple[str, list[Array]]]:
        """Each layout that the arrays can have, and then the arrays as [B, S, A, P]."""
        stated = self._space.text("path_layout", CHOICES["path_layout"])
        largest = max(arrays, key=np.size)
        for layout in [stated] if stated else CHOICES["path_layout"]:
            if not stated and any(axis in layout and place.size(axis) == 1 for axis in "BA"):
                continue
            counts = [each for each in largest.shape if 1 < each <= MAX_STREAMS]
            for streams in dict.fromkeys(counts) if "S" in layout else [1]:
                sizes = {"B": place.size("B"), "A": place.size("A"), "S": streams}
                outer = math.prod(sizes[axis] for axis in layout if axis != "P")
                sizes["P"], rest = divmod(largest.size, outer)
                if not rest and ("A" in layout or sizes["A"] == 1):
                    found = [
                        k for a in arrays if (k := arrange_paths(a, layout, sizes)) is not None
                    ]
                    if len(found) == len(arrays):
                        yield layout, found

    def _find_band(
        self, name: str, index: int, count: int, grid: tuple[int, int]
    ) -> list[tuple[Array, str | None, int]]:
        """The taps, wrap and first lag of a matrix whose blocks act on `count` time samples.

        There are none unless its entries lie on at most M diagonals that follow each other. A
        matrix that holds the guards' samples too has no wrap.
        """
        stack, (size, slots) = self._stacks(name)[index], grid
        antennas, streams = (side // count for side in stack.shape[-2:])
        peaks = abs(stack[0] if stack.ndim == 3 and len(stack) == 1 else stack)
        peaks = peaks.max(0) if peaks.ndim == 3 else peaks
        rows, columns = (peaks > _DUST * peaks.max()).nonzero()
        periods: dict[str | None, int] = {"frame" if count == size * slots else None: count}
        if "frame" in periods and (rows % count // size == columns % count // size).all():
            periods["slot"] = size
        windows = {wrap: _window((rows - columns) % each, each) for wrap, each in periods.items()}
        wrap = min(windows, key=lambda each: windows[each][1])
        first, length = windows[wrap]
        is_small = streams <= MAX_STREAMS and antennas * length * count <= MAX_TAP_VALUES
        if not (len(rows) and is_small and length <= min(size, count // 2)):
            return []
        values = stack[:, rows, columns] if stack.ndim == 3 else np.asarray(stack[rows, columns])
        taps = np.zeros((len(np.atleast_2d(values)), streams, antennas, length, count), complex)
        lags = (rows - columns - first) % periods[wrap]
        taps[:, columns // count, rows // count, lags, rows % count] = values
        return [(taps, wrap, first)]


def _window(lags: Array, period: int) -> tuple[int, int]:
    """The first lag and the length of the shortest run that holds zero and these, cyclically."""
    marks = np.r_[0, np.flatnonzero(np.bincount(lags)), period]
    gaps = np.diff(marks)
    widest = len(gaps) - 1 - int(gaps[::-1].argmax())
    return int(marks[widest + 1]) - period, period - int(gaps[widest]) + 1


def _responses(
    place: Placement, names: Names, array: Array, is_guess: bool
) -> Iterator[StoredLink]:
    """Gains at whole delays and Dopplers. Row k is Doppler k − N from the middle on, or k, or
    k − N/2. The last only shifts the symbols, so it takes the stored ones to show it."""
    (size, slots), frames, antennas = place.grid, place.size("B"), place.size("A")
    # A dense grid with no known name can explain anything, since it may be y itself.
    first = abs(array.flat[: 4 * size * slots])
    if slots == 1 or (is_guess and np.mean(first > _DUST * first.max()) > _SPARSE):
        return
    for grids in grid_placements("", squeezed(array.shape), [place.grid]):
        if (grids.grid, grids.size("A")) == (place.grid, antennas) and grids.size("B") in (
            1,
            frames,
        ):
            gains = grids.arrange(array).reshape(-1, 1, antennas, size * slots)
            gains = np.broadcast_to(gains, (frames, *gains.shape[1:]))
            gains, delays, rows = _strong(gains, *np.divmod(np.arange(size * slots), size)[::-1])
            middle = slots // 2
            kinds = ((rows + middle) % slots - middle, rows, rows - middle)
            for index, bins in enumerate(kinds if gains.shape[-1] * size <= MAX_TAP_VALUES else ()):
                yield StoredLink(
                    place, "paths", names, (gains, delays, bins), needs_symbols=index == 2
                )


def _strong(gains: Array, delays: Array, dopplers: Array) -> tuple[Array, ...]:
    """The paths that are not rounding errors."""
    peaks = abs(gains).max((0, 1, 2))
    kept = ~(peaks < _DUST * peaks.max())
    return tuple(np.broadcast_arrays(gains[..., kept], delays[kept], dopplers[kept]))
