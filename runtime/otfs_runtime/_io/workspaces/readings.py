"""The readings that a file allows. A reading makes one choice for each convention."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, finite
from ..._errors import OtfsError
from ..._signal import MODULATIONS
from .axes import Placement, arrange_paths, arrange_taps, grid_placements, squeezed
from .conventions import PATH_LAYOUTS, PULSES, is_given, parse_guard
from .pilots import Impulse, impulses, may_estimate, pilot_grids
from .workspace import UNUSUAL, Noise, Workspace

Options = dict[Any, float]  # each choice, and its cost in nats before the fit is seen
_GUARDS = (
    ("frame-cp", None),
    ("slot-cp", None),
    ("ideal", None),
    ("frame-zp", "dropped"),
    ("slot-zp", "dropped"),
    ("slot-zp", "added"),
    ("slot-zp", "kept"),
    ("frame-zp", "added"),
)
_MOST_DENSE_TAPS = 1 << 22
_GRIDS = ("place", "sent", "mask", "pilots")


class Source(NamedTuple):
    """The channel's variables: taps alone, or gains, delays and Dopplers with their layout."""

    names: tuple[str, ...]
    layout: str | None = None
    in_hz: bool = False


ESTIMATED = Source(())


class Reading(NamedTuple):
    """The options for each field may depend on the fields before it."""

    place: Placement
    source: Source
    sent: Placement | None
    modulation: str
    noise: Noise
    transform: str
    delay_unit: str
    first_delay: int
    guard: tuple[str, str | None]
    length: int
    first_lag: int
    pulse: str | None
    doppler_unit: str
    doppler_sign: str
    doppler_phase: str
    time_origin: str
    mask: Placement | None
    pilots: Placement | Impulse | None  # for an estimated channel. None takes those of `sent`.
    scale: str


_UNSET: Any = object()
_BLANK = Reading._make([_UNSET] * len(Reading._fields))


class Readings:
    """The readings of a workspace's received grids, or of its time samples."""

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        self.workspace, self._given = workspace, workspace.given
        self._sources: dict[Placement, Options] = {}
        self._known: dict[tuple[Any, ...], Options] = {}
        self._paths: dict[tuple[Placement, Source], list[Array]] = {}
        self.errors: list[OtfsError] = []
        places = workspace.placements(as_samples)
        for place in {} if workspace.variables.is_mapped("pilots") else places:
            try:
                self._sources[place] = self._find_sources(place)
            except OtfsError as error:
                self.errors.append(error)
        self.is_estimated = not self._sources and may_estimate(workspace)
        if self.is_estimated:
            self._sources, self.errors = {place: {ESTIMATED: 0} for place in places}, []
        self._places: Options = {place: places[place] for place in self._sources}

    @property
    def may_have_antennas(self) -> bool:
        return any("A" in place.layout for place in self._places)

    def options(self, reading: Reading, field: str) -> Options:
        key = reading[: Reading._fields.index(field)]
        if key not in self._known:
            given = getattr(self._given, field, None)
            is_plain = field not in ("guard", "scale") and is_given(given)
            found = {given: 0.0} if is_plain else getattr(self, f"_{field}_options")(reading)
            least = min(found.values(), default=0)
            self._known[key] = {k: found[k] - least for k in sorted(found, key=found.__getitem__)}
        return self._known[key]

    def _settle(self, reading: Reading, start: int = 0) -> Reading:
        """`reading`, with the usual choice in place of any that is not open."""
        for index, field in enumerate(Reading._fields[start:], start):
            options = self.options(reading, field)
            if reading[index] not in options:
                reading = changed(reading, field, next(iter(options)))
        return reading

    def cost(self, reading: Reading) -> float:
        return sum(self.options(reading, k)[v] for k, v in reading._asdict().items())

    def neighbours(self, reading: Reading, field: str) -> list[Reading]:
        """`reading` with each choice for `field`. Other grids follow a change of y's axes."""
        followers = _GRIDS[_GRIDS.index(field) + 1 :] if field in _GRIDS else ()
        after = Reading._fields.index(field) + 1
        loose = reading._replace(**dict.fromkeys(followers, _UNSET))
        return [
            reading
            if each == getattr(reading, field)
            else self._settle(changed(loose, field, each), after)
            for each in self.options(reading, field)
        ]

    def combine(self, fields: Sequence[str], base: Reading | None = None) -> Iterator[Reading]:
        """Every combination of the choices for `fields`, with the others as in `base`."""
        if base is None and not self._places:
            return
        base = base or self._settle(_BLANK)
        if not fields:
            yield base
            return
        for each in self.neighbours(base, fields[0]):
            # Unless the file hints at a guard's length, each length is left to a later step.
            if fields[0] != "length" or self.options(each, "length")[each.length] < UNUSUAL:
                yield from self.combine(fields[1:], each)

    def paths(self, reading: Reading) -> list[Array]:
        """The channel's arrays as stored: three of [B, A, P], or taps [B, A, L, T]."""
        return self._paths[reading.place, reading.source]

    def delays(self, reading: Reading) -> Array:
        """[B, A, P] in samples, counted as in the file."""
        delays = self.paths(reading)[1].astype(float)
        if reading.delay_unit == "seconds":
            rate = self.workspace.rates(reading.place.grid[0])[1]
            if rate is None:
                raise OtfsError("delays: are in seconds, so give the --sample-rate in Hz too")
            delays = delays * rate
        return np.where(abs(delays - delays.round()) < 1e-4, delays.round(), delays)

    def _find_sources(self, place: Placement) -> Options:
        space, variables = self.workspace, self.workspace.variables
        roles = ("gains", "delays", "dopplers", "dopplers_hz")
        found: Options = {}
        reason = None
        if not variables.is_mapped("taps"):
            try:
                found = self._path_sources(place)
            except OtfsError as error:
                reason = error
        for name in [] if any(map(variables.is_mapped, roles)) else space.usable("taps"):
            taps = arrange_taps(space.arrays[name], place)
            if taps is not None:
                self._paths[place, Source((name,))] = [taps]
                found[Source((name,))] = UNUSUAL
        if not found:
            raise reason or OtfsError(
                "taps: must have an axis for the frame's samples, and one for at most M delays"
            )
        return found

    def _path_sources(self, place: Placement) -> Options:
        space, variables = self.workspace, self.workspace.variables
        dopplers = [
            (name, role == "dopplers_hz")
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
                    ", or taps for each sample with --var taps=NAME, or pilots to estimate the "
                    "channel from with --var pilots=NAME",
                )
        stated = self._given.path_layout or next(iter(variables.texts("path_layout")), None)
        found: Options = {}
        for names, in_hz in (((g, d, k), hz) for g in gains for d in delays for k, hz in dopplers):
            for layout in [stated] if stated in PATH_LAYOUTS and stated else PATH_LAYOUTS:
                source = Source(names, layout, in_hz)
                is_needless = any(axis in layout and place.size(axis) == 1 for axis in "BA")
                if (stated or not is_needless) and self._arrange(place, source):
                    found[source] = UNUSUAL * in_hz
        if not found:
            names = (gains[0], delays[0], dopplers[0][0])
            shapes = ", ".join(f"{name} {list(space.arrays[name].shape)}" for name in names)
            raise OtfsError(
                f"the path arrays' shapes do not match each other or {place.name} "
                f"{list(place.shape)}: {shapes}; see --path-layout and --var"
            )
        return found

    def _arrange(self, place: Placement, source: Source) -> bool:
        arrays, layout = [self.workspace.arrays[name] for name in source.names], source.layout or ""
        outer = math.prod(place.size(axis) for axis in layout if axis != "P")
        sizes = {axis: place.size(axis) for axis in "BA"}
        sizes["P"] = max(each.size for each in arrays) // outer
        arranged = [each for a in arrays if (each := arrange_paths(a, layout, sizes)) is not None]
        has_antennas = "A" in layout or sizes["A"] == 1
        if len(arranged) < 3 or not has_antennas or max(a.size for a in arrays) % outer:
            return False
        for role, array in zip(("gains", "delays", "dopplers"), arrays, strict=True):
            finite(role, array, allow_complex=role == "gains")
        self._paths[place, source] = arranged
        return True

    def _like(self, place: Placement, names: Sequence[str], frames: Sequence[int]) -> Options:
        """The ways to see other variables as grids like those of `place`."""
        shapes = {name: squeezed(self.workspace.arrays[name].shape) for name in names}
        axes = place.layout.replace("A", "")
        return {
            each: float(each.order != place.order) + (each.layout != axes)
            for name, shape in shapes.items()
            for each in grid_placements(name, shape, [place.grid])
            if each.grid == place.grid and "A" not in each.layout and each.size("B") in frames
        }

    def _place_options(self, _: Reading) -> Options:
        return self._places

    def _source_options(self, reading: Reading) -> Options:
        return self._sources[reading.place]

    def _sent_options(self, reading: Reading) -> Options:
        place = reading.place
        return self._like(place, list(self.workspace.sent), [place.size("B")]) or {None: 0}

    def _modulation_options(self, reading: Reading) -> Options:
        space = self.workspace
        if reading.sent:
            return {space.sent[reading.sent.name].modulation: 0}
        return dict.fromkeys(space.modulations or MODULATIONS, 0)

    def _noise_options(self, reading: Reading) -> Options:
        return self.workspace.noises(reading.place.size("B"), reading.source == ESTIMATED)

    def _transform_options(self, reading: Reading) -> Options:
        matters = "T" in reading.place.layout or reading.noise.role.startswith("noise")
        return _usual("unitary", *["mathworks"] * matters)

    def _delay_unit_options(self, reading: Reading) -> Options:
        is_tiny = reading.source.layout and 0 < self.paths(reading)[1].max() < 1e-3
        return {"seconds" if is_tiny else "samples": 0}

    def _first_delay_options(self, reading: Reading) -> Options:
        if not reading.source.layout or reading.delay_unit == "seconds":
            return {0: 0}
        return _usual(0, *[1] * bool(self.delays(reading).min() >= 1))

    def _guard_options(self, reading: Reading) -> Options:
        if self._given.guard:
            kind, _, tail = parse_guard(self._given.guard)
            return {each: 0 for each in _GUARDS if each[0] == kind and tail in (None, each[1])}
        has_taps = len(reading.source.names) == 1
        for wrap in self.workspace.variables.texts("wrap") if has_taps else ():
            if wrap in ("frame", "slot"):
                return {(f"{wrap}-cp", None): 0}
        return _usual(*(each for each in _GUARDS if not (has_taps and each[0] == "ideal")))

    def _length_options(self, reading: Reading) -> Options:
        (kind, tail), (size, slots) = reading.guard, reading.place.grid
        if self._given.guard and (length := parse_guard(self._given.guard)[1]) is not None:
            return {length: 0}
        if kind == "ideal":
            return {0: 0}
        count = slots if kind.startswith("slot") else 1
        extras = [reading.place.size("T") - size * slots]
        if reading.source.layout:
            longest = math.ceil(self.delays(reading).max()) - reading.first_delay
        elif reading.source == ESTIMATED:
            longest = 0
        else:
            lags, times = self.paths(reading)[0].shape[2:]
            longest = lags - 1
            extras += [times - size * slots, times - size * slots - longest]
            if times == size * slots and kind.endswith("cp") and extras[0] <= 0:
                return {0: 0}
        if extras[0] > 0 and tail != "kept" and not extras[0] % count:
            return {extras[0] // count: 0}
        stated = [int(each) for each in self.workspace.numbers("guard_length") if 0 < each < size]
        hinted = stated + [each // count for each in extras if each > 0 and not each % count]
        longest = min(max(longest, 0), size - 1)
        found: Options = dict.fromkeys(hinted or [longest], 0)
        others = [longest, *[0] * (kind == "slot-cp")]
        if not hinted and (count > 1 or kind == "frame-cp"):
            others += [*range(longest, min(size // 4, longest + 16) + 1), size // 8, size // 4]
        others = [each for each in others if each >= longest or kind == "slot-cp"]
        return found | {each: UNUSUAL for each in others if each not in found}

    def _first_lag_options(self, reading: Reading) -> Options:
        stated = [int(each) for each in self.workspace.numbers("first_lag")]
        if len(reading.source.names) != 1 or not stated:
            return {0: 0}
        return {stated[0]: 0} if self.workspace.variables.texts("wrap") else _usual(0, *stated)

    def _pulse_options(self, reading: Reading) -> Options:
        if not reading.source.layout or not (self.delays(reading) % 1).any():
            return {None: 0}
        (size, slots), kind = reading.place.grid, reading.guard[0]
        is_cyclic = kind in ("slot-cp", "ideal")
        is_small = size * size * slots <= _MOST_DENSE_TAPS
        barred = {
            "dirichlet": not (is_small and is_cyclic),
            "slot-dft": not (is_small and (is_cyclic or kind == "frame-cp")),
        }
        return {each: 0 for each in PULSES if not barred.get(each)}

    def _doppler_unit_options(self, reading: Reading) -> Options:
        if not reading.source.layout:
            return {"bins": 0}
        (size, slots), (kind, tail) = reading.place.grid, reading.guard
        has_spacing = self.workspace.rates(size)[0] is not None
        if reading.source.in_hz or (has_spacing and abs(self.paths(reading)[2]).max() > slots):
            return {"hz": 0}
        is_longer = kind != "ideal" and tail != "kept" and reading.length > 0
        return _usual("bins", *["frame"] * is_longer, *["hz"] * has_spacing)

    def _doppler_sign_options(self, reading: Reading) -> Options:
        return _usual("plus", *["minus"] * bool(reading.source.layout))

    def _doppler_phase_options(self, reading: Reading) -> Options:
        return _usual("sent", *["received"] * bool(reading.source.layout))

    def _time_origin_options(self, reading: Reading) -> Options:
        has_prefix = reading.source.layout and reading.guard[0].endswith("cp") and reading.length
        return _usual("data", *["prefix"] * bool(has_prefix))

    def _mask_options(self, reading: Reading) -> Options:
        place, space = reading.place, self.workspace
        found = self._like(reading.sent or place, space.masks, [1, place.size("B")])
        if not space.variables.is_mapped("mask"):
            # A workspace may hold a mask that it never applied.
            found = {k: v for k, v in found.items() if not self._hides_data(k, reading.sent)}
            return found | {None: UNUSUAL}
        if not found:
            raise OtfsError("mask: must have the shape of y or of one frame")
        return found

    def _hides_data(self, mask: Placement, sent: Placement | None) -> bool:
        if sent is None:
            return False
        is_data = sent.arrange(self.workspace.sent[sent.name].is_data)
        is_out = np.broadcast_to(mask.arrange(self.workspace.arrays[mask.name]) == 0, is_data.shape)
        return bool(2 * is_data[is_out].sum() > is_out.sum())

    def _pilots_options(self, reading: Reading) -> Options:
        place, space = reading.place, self.workspace
        if reading.source != ESTIMATED:
            return {None: 0}
        found = self._like(reading.sent or place, pilot_grids(space), [1, place.size("B")])
        found |= impulses(space, place.grid)
        is_sent = reading.sent and not space.variables.is_mapped("pilots")
        return {None: 0} if is_sent or not found else found

    def _scale_options(self, reading: Reading) -> Options:
        if self._given.scale:
            return {"given": 0}
        if reading.source == ESTIMATED:  # the channel takes up any scale that y has
            return _usual("usual", *["integer"] * (not reading.sent))
        return _usual("usual", "measured")


def changed(reading: Reading, field: str, value: Any) -> Reading:
    return reading._replace(**{field: value})


def _usual(first: Any, *others: Any) -> Options:
    return dict.fromkeys(others, UNUSUAL) | {first: 0}
