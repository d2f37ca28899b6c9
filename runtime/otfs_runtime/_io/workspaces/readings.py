"""The readings that a file allows. A reading makes one choice for each convention."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._signal import MODULATIONS
from .axes import Placement, grid_placements, squeezed
from .conventions import PULSES, is_given, parse_guard
from .pilots import Impulse, impulses, may_estimate, pilot_grids
from .sources import ESTIMATED, Found, Source, Sources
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
_GRIDS = ("place", "sent", "mask", "added", "pilots")


class Chirps(NamedTuple):
    """AFDM's c1 and c2."""

    names: tuple[str, str]
    values: tuple[float, float]


class Reading(NamedTuple):
    """The options for each field may depend on the fields before it."""

    place: Placement
    source: Source
    waveform: str
    chirps: Chirps | None
    isfft: str
    subcarriers: str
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
    added: Placement | None  # known pilots that were added to the data
    pilots: Placement | Impulse | None  # for an estimated channel. None takes those of `sent`.
    scale: str


_UNSET: Any = object()
_BLANK = Reading._make([_UNSET] * len(Reading._fields))


class Readings:
    """The readings of a workspace's received grids, or of its time samples, as plain OTFS.

    Attributes:
        errors: why a placement of the frames has no channel.
        is_speculative: nothing in the file says that it is of this family, so only a reading that
            explains most of y may be taken.
        leading: the fields that have no usual choice in this family.
    """

    is_speculative = False
    leading: tuple[str, ...] = ()

    def __init__(self, workspace: Workspace, as_samples: bool) -> None:
        self.workspace, self._given = workspace, workspace.given
        self._sources: dict[Placement, Options] = {}
        self._known: dict[tuple[Any, ...], Options] = {}
        self._finder = Sources(workspace)
        self.errors: list[OtfsError] = []
        places = self._find_places(as_samples)
        for place in {} if workspace.variables.is_mapped("pilots") else places:
            try:
                found = self._find_sources(place)
                if others := {k: v for k, v in found.items() if place.name not in k.names}:
                    self._sources[place] = others
            except OtfsError as error:
                self.errors.append(OtfsError(f"{error}. {place.name} was taken for the frames"))
        self.is_estimated = not self._sources and self._may_estimate()
        if self.is_estimated:
            self._sources, self.errors = {place: {ESTIMATED: 0} for place in places}, []
        self._places: Options = {place: places[place] for place in self._sources}

    def _find_places(self, as_samples: bool) -> dict[Placement, float]:
        is_otfs = self._given.waveform in (None, "otfs")
        return self.workspace.placements(as_samples) if is_otfs else {}

    def _find_sources(self, place: Placement) -> Found:
        return self._finder.paths_or_taps(place)

    def _may_estimate(self) -> bool:
        return may_estimate(self.workspace)

    def leave_out(self, tried: set[tuple[Any, ...]]) -> None:
        """Drop the frames and channels that are in `tried`, and add the others to it."""
        for place, sources in self._sources.items():
            keys = {each: (place, each.roles, each.names) for each in sources}
            self._sources[place] = {k: v for k, v in sources.items() if keys[k] not in tried}
            tried.update(keys.values())
        self._places = {k: v for k, v in self._places.items() if self._sources[k]}

    def __bool__(self) -> bool:
        return bool(self._places)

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

    def combine(
        self, fields: Sequence[str], base: Reading | None = None, most: float = math.inf
    ) -> Iterator[Reading]:
        """Every combination of the choices for `fields` that costs less than `most`, with the
        others as in `base`."""
        if base is None and not self._places:
            return
        base = base or self._settle(_BLANK)
        if not fields:
            yield base
            return
        for each in self.neighbours(base, fields[0]):
            # Unless the file hints at a guard's length, each length is left to a later step.
            cost = self.options(each, fields[0])[getattr(each, fields[0])]
            if cost < (min(most, UNUSUAL) if fields[0] == "length" else most):
                yield from self.combine(fields[1:], each, most - cost)

    def paths(self, reading: Reading) -> list[Array]:
        """The channel's arrays as stored: three of [B, S, A, P], or taps [B, S, A, L, T]."""
        return self._finder.arrays[reading.place, reading.source]

    def delays(self, reading: Reading) -> Array:
        """[B, S, A, P] in samples, counted as in the file."""
        delays = self.paths(reading)[1].astype(float)
        if reading.delay_unit == "seconds":
            rate = self.workspace.rates(reading.place.grid[0])[1]
            if rate is None:
                raise OtfsError("delays: are in seconds, so give the --sample-rate in Hz too")
            delays = delays * rate
        return np.where(abs(delays - delays.round()) < 1e-4, delays.round(), delays)

    def _like(
        self, reading: Reading, place: Placement, names: Sequence[str], is_shared: bool = True
    ) -> Options:
        """The ways to see other variables as grids like those of `place`. One that `is_shared` may
        serve all the frames and streams."""
        count, streams = reading.place.size("B"), reading.source.streams
        axes = place.layout if streams > 1 else place.layout.replace("A", "")
        return {
            each: float(each.order != place.order) + (each.layout != axes)
            for name in names
            for each in self._grids_of(name, place.grid)
            if each.grid == place.grid
            and (each.size("B") == count or (is_shared and each.size("B") == 1))
            and (each.size("A") == streams or (is_shared and each.size("A") == 1))
        }

    def _grids_of(self, name: str, grid: tuple[int, int]) -> Iterator[Placement]:
        return grid_placements(name, squeezed(self.workspace.arrays[name].shape), [grid])

    def _place_options(self, _: Reading) -> Options:
        return self._places

    def _source_options(self, reading: Reading) -> Options:
        return self._sources[reading.place]

    def _waveform_options(self, _: Reading) -> Options:
        return {"otfs": 0}

    def _chirps_options(self, _: Reading) -> Options:
        return {None: 0}

    def _isfft_options(self, _: Reading) -> Options:
        return {"usual": 0}

    def _subcarriers_options(self, _: Reading) -> Options:
        return {"from-zero": 0}

    def _sent_options(self, reading: Reading) -> Options:
        space = self.workspace
        found = self._like(reading, reading.place, list(space.sent), is_shared=False)
        # Of two grids with no known name that were added, the weaker one is the pilots.
        strongest = max((space.sent[each.name].amplitude for each in found), default=0)
        for each in found:
            if space.is_guess(each.name, "x"):
                found[each] += UNUSUAL + (space.sent[each.name].amplitude < strongest)
        return found or {None: 0}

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
        is_tiny = reading.source.has_paths and 0 < self.paths(reading)[1].max() < 1e-3
        return {"seconds" if is_tiny else "samples": 0}

    def _first_delay_options(self, reading: Reading) -> Options:
        if not reading.source.has_paths or reading.delay_unit == "seconds":
            return {0: 0}
        return _usual(0, *[1] * bool(self.delays(reading).min() >= 1))

    def _guard_options(self, reading: Reading) -> Options:
        if self._given.guard:
            kind, _, tail = parse_guard(self._given.guard)
            return {each: 0 for each in _GUARDS if each[0] == kind and tail in (None, each[1])}
        has_taps, band = reading.source.form == "taps", reading.source.band
        if band and band.wrap:
            return _usual((f"{band.wrap}-cp", None), ("slot-zp", "kept"))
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
        if reading.source.has_paths:
            longest = math.ceil(self.delays(reading).max()) - reading.first_delay
        elif reading.source == ESTIMATED:
            longest = 0
        else:
            lags, times = self.paths(reading)[0].shape[-2:]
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
        if reading.source.band:
            return {reading.source.band.first_lag: 0}
        if reading.source.form != "taps" or not stated:
            return {0: 0}
        return {stated[0]: 0} if self.workspace.variables.texts("wrap") else _usual(0, *stated)

    def _pulse_options(self, reading: Reading) -> Options:
        if not reading.source.has_paths or not (self.delays(reading) % 1).any():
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
        if not reading.source.has_paths:
            return {"bins": 0}
        (size, slots), (kind, tail) = reading.place.grid, reading.guard
        has_spacing = self.workspace.rates(size)[0] is not None
        if "dopplers_hz" in reading.source.roles or (
            has_spacing and abs(self.paths(reading)[2]).max() > slots
        ):
            return {"hz": 0}
        is_longer = kind != "ideal" and tail != "kept" and reading.length > 0
        return _usual("bins", *["frame"] * is_longer, *["hz"] * has_spacing)

    def _doppler_sign_options(self, reading: Reading) -> Options:
        return _usual("plus", *["minus"] * reading.source.has_paths)

    def _doppler_phase_options(self, reading: Reading) -> Options:
        return _usual("sent", *["received"] * reading.source.has_paths)

    def _time_origin_options(self, reading: Reading) -> Options:
        has_prefix = reading.source.has_paths and reading.guard[0].endswith("cp") and reading.length
        return _usual("data", *["prefix"] * bool(has_prefix))

    def _mask_options(self, reading: Reading) -> Options:
        place, space = reading.place, self.workspace
        found = self._like(reading, reading.sent or place, space.masks)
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
        is_out = mask.arrange(self.workspace.arrays[mask.name]) == 0
        if is_out[0].size == is_data[0].size:
            is_out = is_out.reshape(-1, *is_data.shape[1:])
        is_out = np.broadcast_to(is_out, is_data.shape)
        return bool(2 * is_data[is_out].sum() > is_out.sum())

    def _added_options(self, reading: Reading) -> Options:
        space, sent = self.workspace, reading.sent
        is_mapped = space.variables.is_mapped("added_pilots")
        if reading.source == ESTIMATED:
            if is_mapped:
                raise OtfsError("added_pilots: need a stored channel; none is estimated from them")
            return {None: 0}
        own = (reading.place.name, *reading.source.names)
        names = space.usable("added_pilots") if is_mapped else space.added
        found = self._like(reading, sent or reading.place, [k for k in names if k not in own])
        if is_mapped and not found:
            raise OtfsError("added_pilots: must have the shape of the sent grids, or of one frame")
        costs = {
            k: v + space.added[k.name] for k, v in found.items() if not sent or k.name != sent.name
        }
        return costs if is_mapped and costs else {None: 0} | costs

    def _pilots_options(self, reading: Reading) -> Options:
        place, space = reading.place, self.workspace
        if reading.source != ESTIMATED:
            return {None: 0}
        found = self._like(reading, reading.sent or place, pilot_grids(space))
        found |= impulses(space, place.grid)
        is_sent = reading.sent and not space.variables.is_mapped("pilots")
        return {None: 0} if is_sent or not found else found

    def _scale_options(self, reading: Reading) -> Options:
        if self._given.scale:
            return {"given": 0}
        if reading.source == ESTIMATED:  # the channel takes up any scale that y has
            return _usual("usual", *["integer"] * (not reading.sent))
        if reading.added and not reading.sent:  # the data may have what power the pilots leave
            return {"usual": 0, "shared": 0, "measured": UNUSUAL}
        return _usual("usual", "measured")


def changed(reading: Reading, field: str, value: Any) -> Reading:
    return reading._replace(**{field: value})


def _usual(first: Any, *others: Any) -> Options:
    return dict.fromkeys(others, UNUSUAL) | {first: 0}
