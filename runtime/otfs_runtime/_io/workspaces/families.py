"""The families of readings beside plain OTFS. Each differs from it in a few of its options."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

from ..._errors import OtfsError
from .axes import Placement, squeezed, vector_placements
from .conventions import MIRRORS, PATH_LAYOUTS, STREAM_LAYOUTS, is_given
from .readings import Chirps, Options, Reading, Readings
from .sources import PATH_ROLES, Found, Source
from .workspace import UNUSUAL, Workspace

_SLIGHT = 0.6 * UNUSUAL  # more than a tie, and little enough to be tried early
# The flags that say something of a channel in time.
_TIME_FLAGS = (
    "guard path_layout pulse doppler_unit doppler_sign doppler_phase time_origin first_delay "
    "delay_unit waveform isfft subcarriers"
)
_MOST_CHIRPS = 100
_WIDEST = 4  # columns for each row. A wider matrix fits anything, and proves nothing.


class StoredOnly(Readings):
    """Only OTFS has an estimator."""

    def _may_estimate(self) -> bool:
        return False


class ResponseReadings(StoredOnly):
    """OTFS through a matrix in time, a static impulse response or a grid of gains."""

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        super().__init__(workspace, as_samples)
        roles = ("taps", "response", "matrix")
        self.is_speculative = not any(map(workspace.variables.is_mapped, roles))

    def _find_sources(self, place: Placement) -> Found:
        return self._finder.responses(place)


class MirroredReadings(Readings):
    """OTFS with other signs in its ISFFT, or with its subcarriers centred."""

    is_speculative = True

    def _find_sources(self, place: Placement) -> Found:
        others = {} if super()._may_estimate() else self._finder.responses(place)
        return _either(functools.partial(super()._find_sources, place), others)

    def _isfft_options(self, _: Reading) -> Options:
        return dict.fromkeys(MIRRORS, _SLIGHT) | {"usual": 0}

    def _subcarriers_options(self, reading: Reading) -> Options:
        return {"from-zero": 0, "centred": _SLIGHT / 2 if reading.isfft != "usual" else _SLIGHT}


class OtsmReadings(StoredOnly):
    leading = ("waveform",)

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        self.is_speculative = not workspace.given.waveform
        super().__init__(workspace, as_samples)

    def _find_places(self, as_samples: bool) -> dict[Placement, float]:
        is_open = (self._given.waveform or "otsm").startswith("otsm")
        places = self.workspace.placements(as_samples) if is_open else {}
        return {k: v for k, v in places.items() if self._given.waveform or _has_walsh(k)}

    def _find_sources(self, place: Placement) -> Found:
        return _either(functools.partial(super()._find_sources, place), self._finder.in_time(place))

    def _waveform_options(self, _: Reading) -> Options:
        return {"otsm": 0, "otsm-natural": 0}


class StreamReadings(StoredOnly):
    """Several streams, with paths between each of them and each antenna."""

    leading = ("source",)

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        super().__init__(workspace, as_samples)
        self.is_speculative = bool(self and Readings(workspace, as_samples))

    def _find_places(self, as_samples: bool) -> dict[Placement, float]:
        is_open = not (self._given.waveform or "").startswith("afdm")
        places = self.workspace.placements(as_samples) if is_open else {}
        # Here it is one antenna that is unusual. So is a grid with a side as short as theirs.
        return {
            each: cost + 2 * UNUSUAL * ((each.size("A") == 1) + (min(each.grid) < 4))
            for each, cost in places.items()
        }

    def _find_sources(self, place: Placement) -> Found:
        found = (
            self._finder.paths(place, STREAM_LAYOUTS) if self._finder.allows(*PATH_ROLES) else {}
        )
        return {
            each: cost + UNUSUAL * ((each.streams > place.size("A")) + _has_paths_inside(each))
            for each, cost in found.items()
        }

    def _waveform_options(self, reading: Reading) -> Options:
        others = ("otsm", "otsm-natural") * _has_walsh(reading.place)
        return {"otfs": 0} | dict.fromkeys(others, UNUSUAL)


class AfdmReadings(StoredOnly):
    """A frame is one row of symbols, behind one prefix."""

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        named = all(map(workspace.variables.candidates, ("c1", "c2")))
        self.is_speculative = not (named or workspace.given.waveform)
        super().__init__(workspace, as_samples)

    def _find_places(self, as_samples: bool) -> dict[Placement, float]:
        space, found = self.workspace, {}
        is_open = (self._given.waveform or "afdm").startswith("afdm")
        for role in ("c1", "c2") if is_open else ():
            if not self._numbers(role):
                self.errors += [space.variables.missing(role)] * bool(self._given.waveform)
                return {}
        stated = [int(each) for each in space.numbers("N") + space.numbers("M")]
        stated += [max(space.arrays[name].shape) for name in space.sent]
        for name in space.received(as_samples) if is_open else []:
            shape = squeezed(space.arrays[name].shape)
            for layout in {1: ["T"], 2: ["BT", "TB"]}.get(len(shape), []):
                length = shape[layout.index("T")]
                counts = [each for each in stated if as_samples and each <= length < 2 * each]
                for count in counts or [length]:
                    axes = layout if as_samples else layout.replace("T", "M")
                    found[Placement(name, axes, shape, (count, 1))] = UNUSUAL * (
                        count not in stated
                    )
        return found

    def _find_sources(self, place: Placement) -> Found:
        paths = functools.partial(self._finder.paths, place, PATH_LAYOUTS)
        return _either(
            paths if self._finder.allows(*PATH_ROLES) else dict, self._finder.in_time(place)
        )

    def _numbers(self, role: str) -> dict[str, float]:
        arrays = {name: self.workspace.arrays[name] for name in self.workspace.usable(role)}
        return {
            k: float(v.item()) for k, v in arrays.items() if v.size == 1 and v.dtype.kind in "iuf"
        }

    def _grids_of(self, name: str, grid: tuple[int, int]) -> Iterator[Placement]:
        found = vector_placements(name, squeezed(self.workspace.arrays[name].shape), grid[0])
        return (each for each in found if each.grid == grid)

    def _waveform_options(self, _: Reading) -> Options:
        return {"afdm": 0, "afdm-cp": _SLIGHT}

    def _chirps_options(self, _: Reading) -> Options:
        pairs = [
            Chirps((first, second), (c1, c2))
            for first, c1 in self._numbers("c1").items()
            for second, c2 in self._numbers("c2").items()
            if first != second and math.isfinite(c1 + c2)
        ]
        return dict.fromkeys(pairs[:_MOST_CHIRPS], 0) or {None: 0}

    def _guard_options(self, reading: Reading) -> Options:
        known = super()._guard_options(reading)
        found = {k: v for k, v in known.items() if k in (("frame-cp", None), ("frame-zp", "added"))}
        if not found:
            raise OtfsError("guard: AFDM has frame-cp or frame-zp:added; or store its matrix")
        return found

    def _pulse_options(self, _: Reading) -> Options:
        return {None: 0}

    def _transform_options(self, _: Reading) -> Options:
        return {"unitary": 0}

    def _doppler_unit_options(self, reading: Reading) -> Options:
        if not reading.source.has_paths:
            return {"bins": 0}
        has_spacing = self.workspace.rates(1)[0] is not None
        return {"bins": 0, "sample": UNUSUAL} | ({"hz": UNUSUAL} if has_spacing else {})


class MatrixReadings(StoredOnly):
    """y = Hx + w with a stored H, which settles every convention of the waveform at once."""

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        super().__init__(workspace, as_samples)
        # A grid and some small matrix can also be taken for frames, one for each row or column.
        self.is_speculative = not workspace.variables.is_mapped("matrix") and not any(
            not workspace.is_guess(source.names[0], "matrix")
            and source.variant.frames == place.size("B")
            for place, sources in self._sources.items()
            for source in sources
        )

    def _find_places(self, as_samples: bool) -> dict[Placement, float]:
        space, found = self.workspace, dict[Placement, float]()
        if any(is_given(getattr(self._given, each)) for each in _TIME_FLAGS.split()):
            return {}
        lengths = dict.fromkeys(side for each in self._finder.matrices() for side in each.shape)
        for name in [
            k
            for k in space.received(as_samples)
            if not as_samples or k not in space.received(False)
        ]:
            shape = squeezed(space.arrays[name].shape)
            places = [k for rows in lengths for k in vector_placements(name, shape, rows)]
            stated = [each for each in places if each.layout == space.stated_layout]
            found |= {each: self._unusual_order(each) for each in stated or places}
        return found

    def _find_sources(self, place: Placement) -> Found:
        rows, found = math.prod(place.grid) * place.size("A"), {}
        for stored in self._finder.matrices(place.size("B")):
            for matrix in (stored, stored.turned()) if stored.name != place.name else ():
                is_named = self.workspace.variables.is_mapped("matrix")
                if matrix.shape[0] == rows and (is_named or matrix.shape[1] <= _WIDEST * rows):
                    source = Source("matrix", ("matrix",), (stored.name,), variant=matrix)
                    found[source] = UNUSUAL * matrix.is_turned
        return found

    def _unusual_order(self, place: Placement) -> float:
        """MATLAB flattens an array by its columns, and NumPy by its rows."""
        order = place.layout.replace("B", "")[:: -1 if self.workspace.variables.from_matlab else 1]
        return float(not "ANM".endswith(order))

    def _like(
        self, reading: Reading, place: Placement, names: Sequence[str], is_shared: bool = True
    ) -> Options:
        columns, count = reading.source.variant.shape[1], reading.place.size("B")
        return {
            each: self._unusual_order(each) + (each.layout != place.layout)
            for name in names
            for each in vector_placements(
                name, squeezed(self.workspace.arrays[name].shape), columns
            )
            if each.size("B") == count or (is_shared and each.size("B") == 1)
        }

    def _transform_options(self, _: Reading) -> Options:
        return {"unitary": 0}

    def _guard_options(self, _: Reading) -> Options:
        return {("frame-cp", None): 0}

    def _length_options(self, _: Reading) -> Options:
        return {0: 0}


def _either(find_usual: Callable[[], Found], others: Found) -> Found:
    try:
        return find_usual() | {source: cost + UNUSUAL for source, cost in others.items()}
    except OtfsError:
        if not others:
            raise
        return others


def _has_paths_inside(source: Source) -> bool:
    return "P" in (source.layout or "").replace("B", "")[1:-1]


def _has_walsh(place: Placement) -> bool:
    return not place.grid[1] & (place.grid[1] - 1)


# In the order in which they are tried.
FAMILIES = (
    Readings,
    MatrixReadings,
    ResponseReadings,
    AfdmReadings,
    StreamReadings,
    MirroredReadings,
    OtsmReadings,
)
