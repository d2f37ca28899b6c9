"""Find the format that a stretch of samples was really sent in, and word the difference."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..air.format import PREAMBLE_SIGNS, FrameFormat
from ..paths.tones import strongest_tone
from ..setup import Setup, swapped
from .audit import CONSTELLATION_NATS, Audit, audit_cuts, likeliest_modulation, pilot_level
from .envelope import Geometry, geometries
from .extract import preamble_profile
from .sync import SURE_MATCH, PreambleFinder

_SEGMENTS = (32, 64, 128, 256)
_FRAMES = 4  # the most that one survey examines
_LOW_EVM_RATIO = 1.5  # see `Audit.evm_ratio`
_LEGIBLE = 0.25  # with more noise than this, nothing looks blurred
_MARGIN = 40.0  # nats by which another format must win


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One frame's best format, and the nats by which it beats the stated one."""

    frame_format: FrameFormat
    offset: float
    alias: int
    audit: Audit
    margin: float


def survey(
    samples: Array, focus: slice, stated: Setup, centre: float, *, unseen: bool = False
) -> str | None:
    """Why the frames whose preambles lie in `focus` do not fit, or None if no cause shows.

    Args:
        centre: the carrier offset that the receiver follows, in turns per sample.
        unseen: the receiver found no frame here, so a pilot too weak to see is a cause too.
    """
    frame_format = stated.frame_format
    swap, segment, starts, offsets = _preambles(samples, focus, frame_format)
    samples = swapped(samples) if swap else samples
    foreign = swap or segment != frame_format.segment_length
    ends = [*starts[1:], len(samples)]
    places = list(zip(starts, ends, offsets, strict=False))[:_FRAMES]
    groups: dict[tuple[FrameFormat, bool], list[_Candidate]] = defaultdict(list)
    for start, end, offset in places:
        if candidate := _Site(samples, start, end, offset, segment, frame_format).read(
            foreign, unseen
        ):
            if not foreign and abs(candidate.offset - centre) * segment < 0.5:
                candidate = dataclasses.replace(candidate, alias=0)
            groups[candidate.frame_format, candidate.alias != 0].append(candidate)
    candidates = max(
        groups.values(), key=lambda group: sum(r.audit.nats for r in group), default=[]
    )
    found = dataclasses.replace(stated, swap_iq=stated.swap_iq != swap)
    if swap:
        found = dataclasses.replace(found, carrier_offset=-stated.carrier_offset)
    if _convince(candidates, len(places), frame_format, foreign or unseen):
        found = _with_candidates(found, candidates)
    elif segment != frame_format.segment_length:
        return (
            f"{'I and Q are swapped (--swap-iq), and ' * swap}the preamble is that of a "
            f"--max-delay from {_guards(segment)[0]} to {_guards(segment)[-1]}"
        )
    cause = describe_difference(stated, found) or _wide_spread(samples, places, frame_format)
    if cause is None and unseen and len(places) > 1:
        return "there are preambles, but no pilot follows them; check --pilot-db and --grid"
    return cause


def describe_difference(stated: Setup, found: Setup) -> str | None:
    """The causes, then the flags that turn `stated` into `found`."""
    ours, theirs, causes, flags = stated.frame_format, found.frame_format, [], []

    def note(differs: bool, cause: str, flag: str) -> None:
        if differs:
            causes.append(cause)
            flags.append(flag)

    grid, hz = f"{theirs.delay_bins}x{theirs.doppler_bins}", f"{found.carrier_offset:.0f}"
    delay, prefix, pilot = theirs.max_delay, theirs.prefix_length, f"{theirs.pilot_db:g}"
    name = theirs.modulation
    swap_flag = "--swap-iq" if found.swap_iq else "no --swap-iq"
    note(found.swap_iq != stated.swap_iq, "I and Q are swapped", swap_flag)
    moved = found.carrier_offset != stated.carrier_offset
    note(moved, f"the carrier offset is near {hz} Hz", f"--carrier-offset {hz}")
    rate, shaping = f"{found.rate:.10g}", theirs.samples_per_symbol
    note(found.rate != stated.rate, f"the sample rate is {rate} Hz", f"--recording-rate {rate}")
    note(
        shaping != ours.samples_per_symbol,
        f"there are {shaping} samples per symbol" if shaping > 1 else "the symbols are not shaped",
        f"--samples-per-symbol {shaping}",
    )
    note(grid != f"{ours.delay_bins}x{ours.doppler_bins}", f"the grid is {grid}", f"--grid {grid}")
    note(theirs.guard != ours.guard, f"the guard is {theirs.guard}", f"--guard {theirs.guard}")
    note(delay != ours.max_delay, f"the guards are {delay} samples", f"--max-delay {delay}")
    implied = delay if ours.cyclic_prefix is None else ours.cyclic_prefix
    note(prefix != implied, f"the prefix is {prefix} samples", f"--cyclic-prefix {prefix}")
    note(theirs.pilot_db != ours.pilot_db, f"the pilot is {pilot} dB", f"--pilot-db {pilot}")
    note(name != ours.modulation, f"the modulation is {name}", f"--modulation {name}")
    return f"{', '.join(causes)}; give {' '.join(flags)}" if causes else None


def _guards(segment: int) -> range:
    return range(0 if segment == _SEGMENTS[0] else segment // 4, segment // 2)


def _preambles(
    samples: Array, focus: slice, frame_format: FrameFormat
) -> tuple[bool, int, list[int], list[float]]:
    """The kind of preamble that matches best, as a swap and a segment length, and its places."""
    stated, best = (False, frame_format.segment_length), SURE_MATCH
    kinds = [(swap, segment) for segment in (stated[1], *_SEGMENTS) for swap in (False, True)]
    result: tuple[bool, int, list[int], list[float]] = (*stated, [], [])
    for swap, segment in dict.fromkeys(kinds):
        finder = PreambleFinder(
            FrameFormat(delay_bins=segment, doppler_bins=8, max_delay=segment // 2 - 1)
        )
        window = np.pad(swapped(samples[focus]) if swap else samples[focus], finder.reach)
        starts, offsets, matches = finder.find(window)
        if matches.max(initial=0) > best:
            best, sure = matches.max(), matches > SURE_MATCH
            starts = starts[sure] + focus.start - finder.reach
            result = (swap, segment, starts.tolist(), offsets[sure].tolist())
        if best > 0.8:
            break
    return result


class _Site:
    """One preamble, and the samples from it on."""

    def __init__(
        self, samples: Array, start: int, end: int, offset: float, segment: int, stated: FrameFormat
    ) -> None:
        self._offset, self._segment, self._stated = offset, segment, stated
        body = max(start + len(PREAMBLE_SIGNS) * segment, 0)
        self._power = np.pad(abs(samples[body:end]).astype(float) ** 2, (0, segment))
        self._start = start + 4 * segment
        self._samples = np.pad(samples, (4 * segment, 8 * segment + stated.samples_per_frame))

    def read(self, foreign: bool, unseen: bool) -> _Candidate | None:
        """The best candidate that the envelope suggests, unless it suggests the stated one."""
        stated, segment = self._stated, self._segment
        lead = stated.prefix_length + stated.max_delay
        own = Geometry(stated.delay_bins, stated.doppler_bins, stated.max_delay, lead)
        # An aliased offset passes for another prefix. The preamble's ends tell them apart roughly,
        # and the constellation finely.
        aliases = np.arange(-segment // 2, segment // 2 + 1)
        firsts = self._start + aliases - segment // 2
        profiles = preamble_profile(
            self._samples, firsts, self._offset + aliases / segment, segment
        )
        strengths = profiles[:, segment // 2 - 1 : segment // 2 + 2].max(1)
        echoes = profiles[strengths.argmax()]
        echoes = np.maximum(echoes - 2 * np.median(echoes), 0) + 1e-300
        shapes = geometries(self._power, echoes, _guards(segment), stated.delay_bins)
        if not shapes or (shapes[0] == own and not foreign and not unseen):
            return None
        likely = aliases[strengths > 0.8 * strengths.max()].tolist()
        first = 0 if 0 in likely else int(aliases[strengths.argmax()])
        tried = {shape: self._attempt(shape, first) for shape in shapes}
        shape = max(shapes, key=lambda each: _margin(tried[each]))
        if (candidate := tried[shape]) and not _has_low_evm(candidate):
            for slots in (shape.doppler_bins - 1, shape.doppler_bins + 1):
                other = dataclasses.replace(shape, doppler_bins=slots)
                tried[other] = self._attempt(other, first)
            shape = max(tried, key=lambda each: _margin(tried[each]))
        prefixes = (shape.max_delay, stated.prefix_length)
        others = {first - 1, first + 1, *(shape.lead - shape.max_delay - p for p in prefixes)}
        others = others.intersection(likely) - {first}
        best = max([tried[shape], *(self._attempt(shape, k) for k in others)], key=_margin)
        if best and best.alias != first:
            again = (self._attempt(each, best.alias) for each in shapes if each != shape)
            best = max([best, *again], key=_margin)
        if best is None or (
            best.audit.best_fit < CONSTELLATION_NATS and not (unseen and shape == own)
        ):
            return None
        rival = None if foreign else self._attempt(own, 0)
        if rival is None:
            return best
        if rival.audit.nats > 0 and _nats_per_symbol(best) < 0.9 * _nats_per_symbol(rival):
            return None
        # A grid that is too long gains nats from the silence that it takes in, but no shape.
        margin = max(best.margin - rival.margin, best.audit.best_fit - rival.audit.best_fit)
        return dataclasses.replace(best, margin=margin)

    def _attempt(self, shape: Geometry, alias: int) -> _Candidate | None:
        try:
            frame_format = dataclasses.replace(
                self._stated,
                delay_bins=shape.delay_bins,
                doppler_bins=shape.doppler_bins,
                max_delay=shape.max_delay,
                cyclic_prefix=shape.lead - shape.max_delay - alias,
            )
        except OtfsError:  # no transmitter sends that
            return None
        start, turns = self._start + alias, self._offset + alias / self._segment
        if start + frame_format.samples_per_frame + 2 * self._segment > len(self._samples):
            return None
        (result,) = audit_cuts(self._samples, np.array([start]), np.array([turns]), frame_format)
        # Between equal fits, the offset that the receiver took stands.
        return _Candidate(
            frame_format, turns, alias, result, result.nats - CONSTELLATION_NATS / 2 * (alias != 0)
        )


def _margin(candidate: _Candidate | None) -> float:
    return candidate.margin if candidate else -np.inf


def _has_low_evm(candidate: _Candidate) -> bool:
    audit = candidate.audit
    return audit.evm_ratio < _LOW_EVM_RATIO and audit.noise_var < _LEGIBLE and not audit.patterned


def _nats_per_symbol(candidate: _Candidate) -> float:
    return candidate.audit.best_fit / int(candidate.frame_format.data_mask.sum())


def _convince(candidates: list[_Candidate], frames: int, stated: FrameFormat, unread: bool) -> bool:
    if not candidates or 2 * len(candidates) < frames:
        return False
    # Part of a frame that was cut short, or is still coming in, passes for a blurred smaller grid.
    if len(candidates) < 3 and not any(_has_low_evm(each) for each in candidates):
        return False
    # Timing from the pilot reads many frames rightly despite a wrong prefix, so those gain nothing.
    found = candidates[0].frame_format
    same = ("delay_bins", "doppler_bins", "max_delay")
    agreed = len(candidates) >= 3 and all(getattr(found, k) == getattr(stated, k) for k in same)
    return unread or agreed or sum(each.margin for each in candidates) > _MARGIN


def _with_candidates(setup: Setup, candidates: list[_Candidate]) -> Setup:
    frame_format, audits = candidates[0].frame_format, [each.audit for each in candidates]
    modulation = likeliest_modulation(audits, frame_format.modulation, CONSTELLATION_NATS)
    pilot_db = pilot_level(audits, modulation)
    if abs(pilot_db - frame_format.pilot_db) < 1:
        pilot_db = frame_format.pilot_db
    frame_format = dataclasses.replace(frame_format, modulation=modulation, pilot_db=pilot_db)
    hz = setup.carrier_offset
    if candidates[0].alias:
        turns = hz / frame_format.sample_rate + np.median([each.offset for each in candidates])
        hz = float(f"{((turns + 0.5) % 1 - 0.5) * frame_format.sample_rate:.3g}")
    return Setup(frame_format, setup.swap_iq, hz)


def _wide_spread(
    samples: Array, places: Sequence[tuple[int, int, float]], frame_format: FrameFormat
) -> str | None:
    """Look for strong echoes of the pilot that lie much further apart than the guards allow."""
    size, length, guard = frame_format.delay_bins, frame_format.doppler_bins, frame_format.max_delay
    widest = 0
    for start, end, _ in places:
        first = max(start + frame_format.samples_per_frame - size * length + guard - size // 2, 0)
        body = samples[first : first + size * length]
        if len(body) < size * length or end - start < frame_format.samples_per_frame - guard:
            continue
        columns = body.reshape(length, size).T.astype(complex)
        peak, _ = strongest_tone(columns)
        pure = peak > 0.6 * (abs(columns) ** 2).sum(1)
        delays = np.flatnonzero(pure & (peak > 0.1 * peak.max()) & (peak > 8 * np.median(peak)))
        gaps = np.diff(delays, append=delays[:1] + size)
        # Echoes that recur every half slot are the pilots of a narrower grid.
        if peak @ np.roll(peak, size // 2) < 0.7 * peak @ peak:
            widest = max(widest, size - int(gaps.max(initial=0) or size))
    if widest < 1.5 * guard + 2:
        return None
    return (
        f"the delay spread is {widest} samples or more, beyond the guards of {guard}; "
        "both ends need a larger --max-delay"
    )
