"""Stage 2: the readings that a file and its flags allow, from the usual ones outwards."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..._errors import OtfsError
from .cells import from_bits, from_symbols, with_pilots, without_data
from .channels import stored_delays
from .constellations import BY_DENSITY, integer_amplitude
from .conventions import CHOICES, PULSES, is_given, parse_guard
from .noise import noise_levels
from .reading import Cells, Chirps, Noise, Reading, StoredLink
from .workspace import Workspace

# A wrong choice for one of these hides the evidence for the others, so they are listed together.
_COARSE = (
    *("doppler_sign", "guard", "pulse", "first_delay"),
    *("doppler_unit", "waveform", "isfft", "subcarriers"),
)
# Nothing is usual for these, so each of their choices starts a list of its own.
_OPEN = ("cells", "modulation", "chirps", "scale")
# The steps from a reading to its neighbours. The last three fields turn the paths' phases by a few
# degrees each, and one can stand in for another.
STEPS = (
    *((each,) for each in _COARSE),
    ("length",),
    ("doppler_unit", "doppler_phase", "time_origin"),
)
_GUARDS = (
    *(("frame-cp", None), ("slot-cp", None), ("ideal", None), ("frame-zp", "dropped")),
    *(("slot-zp", "dropped"), ("slot-zp", "added"), ("slot-zp", "kept"), ("frame-zp", "added")),
)
_MOST_DENSE_TAPS = 1 << 22
_SPARE_LENGTHS = 16  # a guard that the file does not state is up to this much past the delays


class Listing:
    """The readings of some links. Each method `_FIELD` gives a field's choices, the usual first.

    Args:
        has_symbols: these readings are for a proof by stored symbols. That proof picks the `cells`
            and their modulation itself, from `sent`.
        modulation: the one that is stated.
    """

    def __init__(
        self,
        space: Workspace,
        links: Iterable[StoredLink],
        has_symbols: bool,
        modulation: str | None,
    ) -> None:
        self.space, self.has_symbols, self.modulation = space, has_symbols, modulation
        self.errors: list[OtfsError] = []
        self._links, self._given = links, space.given
        self._known: dict[tuple[Any, ...], Sequence[Any]] = {}
        self._sent: dict[tuple[Any, ...], list[Cells]] = {}
        self._noises = functools.cache(noise_levels)
        self.links: list[StoredLink] = []

    def departing(self, count: int) -> Iterator[Reading]:
        """The readings that depart from the usual in `count` conventions. Start with 0."""
        for fields in itertools.combinations(_COARSE, count):
            for link in self.links if count else self._links:
                blank = Reading._make((link, *[None] * (len(Reading._fields) - 1)))
                found = self.varied(blank, _OPEN, fields)
                self.links += [link] * bool(found and not count)
                yield from found

    def varied(
        self, reading: Reading, fields: Sequence[str], unusual: Sequence[str] = ()
    ) -> list[Reading]:
        """`reading` with every choice for `fields`, and every one but the usual for `unusual`.

        Any other field keeps its choice if that is still open, and else takes the usual one.
        """
        found = [reading]
        for index, field in enumerate(Reading._fields[1:], 1):
            before, found = found, []
            for each in before:
                choices = self._choices(each, index, field)
                if field in unusual:
                    choices = choices[1:]
                elif field not in fields:
                    is_kept = each[index] in choices or (field == "scale" and each.scale)
                    choices = [each[index]] if is_kept else choices[:1]
                found += [Reading._make((*each[:index], k, *each[index + 1 :])) for k in choices]
        return found

    def _choices(self, reading: Reading, index: int, field: str) -> Sequence[Any]:
        key = reading[:index]
        if key not in self._known:
            given = getattr(self._given, field, None)
            try:
                is_fixed = is_given(given) and field != "guard"
                self._known[key] = [given] if is_fixed else getattr(self, f"_{field}")(reading)
            except OtfsError as error:
                self._known[key] = []
                self.errors.append(error)
        return self._known[key]

    def sent(self, link: StoredLink) -> list[Cells]:
        """What may be the sent data. Symbols with a known name leave no room for others."""
        space, place = self.space, link.place
        key = (link.form == "matrix", link.shape, place.size("B"), place.grid, place.layout)
        if key not in self._sent:
            found = list(from_symbols(space, link, space.named("x")))
            if not found:
                found += from_symbols(space, link, space.candidates("x"))
                for masked in without_data(space, link):
                    names = space.named("bits") or space.candidates("bits")
                    found += from_bits(space, link, names, masked)
            self._sent[key] = [k for k in found if self._given.modulation in (None, k.modulation)]
        return self._sent[key]

    def _cells(self, reading: Reading) -> list[Cells]:
        link = reading.link
        if link.form == "estimated":
            found = with_pilots(self.space, link)
            return [each for each in found if bool(each.data) == self.has_symbols]
        if self.has_symbols:
            return self.sent(link)[:1]
        return [] if link.needs_symbols else without_data(self.space, link)

    def _modulation(self, reading: Reading) -> list[str]:
        stated = reading.cells.modulation or self.modulation
        return [stated] if stated else BY_DENSITY

    def _waveform(self, reading: Reading) -> list[str]:
        link, slots = reading.link, reading.link.place.grid[1]
        if link.is_afdm:
            return ["afdm", "afdm-cp"]
        has_walsh = link.form in ("paths", "taps") and not slots & (slots - 1)
        return ["otfs", *["otsm", "otsm-natural"] * has_walsh]

    def _chirps(self, reading: Reading) -> list[Chirps | None]:
        if not reading.link.is_afdm:
            return [None]
        space, rates = self.space, []
        for role in ("c1", "c2"):
            names = space.named(role) or space.candidates(role) * self.has_symbols
            values = {k: space.arrays[k].item() for k in names if space.arrays[k].size == 1}
            is_rate = {k: v for k, v in values.items() if not v.imag and math.isfinite(v.real)}
            rates.append(
                [(k, v.real) for k, v in is_rate.items() if space.named(role) or 0 <= v < 1]
            )
        return [Chirps((a, b), (c1, c2)) for a, c1 in rates[0] for b, c2 in rates[1] if a != b]

    def _shows_modem(self, reading: Reading) -> bool:
        """In time samples or through an estimate, these two only move or turn the symbols."""
        link = reading.link
        is_hidden = link.place.is_samples or link.form == "estimated"
        is_otfs = reading.waveform == "otfs" and link.form != "matrix"
        return is_otfs and (self.has_symbols or not is_hidden)

    def _isfft(self, reading: Reading) -> Sequence[str]:
        return CHOICES["isfft"] if self._shows_modem(reading) else ["usual"]

    def _subcarriers(self, reading: Reading) -> Sequence[str]:
        is_open = reading.link.form != "estimated" or reading.link.place.is_samples
        return CHOICES["subcarriers"] if is_open and self._shows_modem(reading) else ["from-zero"]

    def _delay_unit(self, reading: Reading) -> list[str]:
        is_tiny = reading.link.form == "paths" and 0 < reading.link.arrays[1].max() < 1e-3
        return ["seconds" if is_tiny else "samples"]

    def _first_delay(self, reading: Reading) -> list[int]:
        is_index = "delays" in reading.link.names and reading.delay_unit == "samples"
        return [0, 1] if is_index and reading.link.arrays[1].min() >= 1 else [0]

    def _guard(self, reading: Reading) -> list[tuple[str, str | None]]:
        link, found = reading.link, list(_GUARDS)
        if link.form == "matrix":
            return found[:1]
        if link.is_afdm:
            found = [("frame-cp", None), ("frame-zp", "added")]
        if self._given.guard:
            kind, _, tail = parse_guard(self._given.guard)
            found = [each for each in found if each[0] == kind and tail in (None, each[1])]
            if not found:
                raise OtfsError("guard: AFDM has frame-cp or frame-zp:added; or store its matrix")
        elif link.wrap:
            found = [(f"{link.wrap}-cp", None), *[("slot-zp", "kept")] * (not link.is_afdm)]
        elif link.form == "taps":
            found = [each for each in found if each[0] != "ideal"]
        found = [each for each in found if self._length(reading._replace(guard=each))]
        if not found:
            raise OtfsError(
                "samples: frames of {} samples are not {}x{} with a guard; give --grid and "
                "--guard, or use `otfs-deploy receive` for a recording".format(
                    link.place.size("T"), *link.place.grid
                )
            )
        return found

    def _length(self, reading: Reading) -> list[int]:
        link, (kind, tail), (size, slots) = reading.link, reading.guard, reading.link.place.grid
        blocks = 0 if kind == "ideal" or tail == "kept" else slots if kind[0] == "s" else 1
        extra = max(link.place.size("T") - size * slots, 0)
        stated = [int(each) for each in self.space.numbers("guard_length") if 0 < each < size]
        longest = 0
        if link.form == "paths":
            longest = min(max(math.ceil(stored_delays(self.space, reading).max()), 0), size - 1)
        elif link.form == "taps":
            lags, times = link.arrays[0].shape[-2:]
            longest, spare = min(lags, size) - 1, times - size * slots
            shown = [spare, spare - longest] if spare else [0] * kind.endswith("cp")
            stated = [k // blocks for k in shown if blocks and k >= 0 and not k % blocks] + stated
        if self._given.guard and (length := parse_guard(self._given.guard)[1]) is not None:
            found = [length]
        elif kind == "ideal" or link.form == "matrix":
            found = [0]
        elif extra and blocks and not extra % blocks:
            found = [extra // blocks]
        else:
            found = [*stated, longest, *[0] * (kind == "slot-cp")]
            if not stated and link.form != "estimated" and kind != "frame-zp":
                usual = [*range(min(size // 4, longest + _SPARE_LENGTHS) + 1), size // 8, size // 4]
                found += [each for each in usual if each > longest]
        # Time samples hold no guard, or else all of it and less than a slot more.
        fitting = [k for k in found if k <= size and (not extra or 0 <= extra - k * blocks < size)]
        return list(dict.fromkeys(fitting))

    def _pulse(self, reading: Reading) -> Sequence[str | None]:
        link, kind = reading.link, reading.guard[0]
        if (
            link.form != "paths"
            or link.is_afdm
            or not (stored_delays(self.space, reading) % 1).any()
        ):
            return [None]
        size, slots = link.place.grid
        guards = {"dirichlet": ("slot-cp", "ideal"), "slot-dft": ("slot-cp", "ideal", "frame-cp")}
        is_small = size * size * slots <= _MOST_DENSE_TAPS
        return [
            each for each in PULSES if each not in guards or (is_small and kind in guards[each])
        ]

    def _doppler_unit(self, reading: Reading) -> list[str]:
        link, (kind, tail), (size, slots) = reading.link, reading.guard, reading.link.place.grid
        if "dopplers" not in link.names:
            return ["hz" if "dopplers_hz" in link.names else "bins"]
        in_hz = ["hz"] * (self.space.rates(1 if link.is_afdm else size)[0] is not None)
        if link.is_afdm:
            return ["bins", "sample", *in_hz]
        if in_hz and abs(link.arrays[2]).max() > slots:
            return in_hz
        is_longer = kind != "ideal" and tail != "kept" and reading.length > 0
        return ["bins", *["frame"] * is_longer, *in_hz]

    def _if_moving(self, reading: Reading, field: str) -> Sequence[str]:
        is_moving = reading.link.form == "paths" and reading.link.arrays[2].any()
        return CHOICES[field] if is_moving else CHOICES[field][:1]

    def _doppler_sign(self, reading: Reading) -> Sequence[str]:
        return self._if_moving(reading, "doppler_sign")

    def _doppler_phase(self, reading: Reading) -> Sequence[str]:
        return self._if_moving(reading, "doppler_phase")

    def _time_origin(self, reading: Reading) -> Sequence[str]:
        has_prefix = reading.guard[0].endswith("cp") and reading.length
        return self._if_moving(reading, "time_origin") if has_prefix else ["data"]

    def _scale(self, reading: Reading) -> list[float | None]:
        """An estimated channel takes up any scale of y, and only the pilots' own is left open."""
        if reading.link.form != "estimated":
            return [None]
        if reading.cells.data:
            return [reading.cells.amplitude]
        return list(dict.fromkeys([1.0, integer_amplitude(reading.modulation)]))

    def _noise(self, reading: Reading) -> Sequence[Noise | None]:
        is_estimated = reading.link.form == "estimated"
        found = self._noises(self.space, reading.link, self.has_symbols and not is_estimated)
        if not (found or is_estimated):
            raise self.space.variables.missing("noise_var", ", or give --noise-var or --snr-db")
        return found or [None]
