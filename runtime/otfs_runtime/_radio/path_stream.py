"""A stream read in NumPy, with paths estimated from the pilot. It needs no kernel."""

import dataclasses
import time
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._detector import Detector
from .._signal import Channel, Qam
from .diagnosis.audit import (
    CLEAN_EVM_RATIO,
    CONSTELLATION_NATS,
    HIGH_EVM_RATIO,
    Audit,
    audit,
    audit_cuts,
)
from .diagnosis.equalise import equalise
from .diagnosis.survey import survey
from .frame import ReceivedFrame
from .paths.estimate import estimate_from_slots
from .paths.extract import extract, extract_preambles, pilot_lags
from .paths.refine import POOR_FIT_DB, refine, residual_db
from .paths.sync import SURE_MATCH, PreambleFinder
from .paths.unwrap import unwrap_dopplers
from .setup import Setup
from .stream import LOW_SNR_DB, NOISE_LIKE_NATS, SUSPECT_RESIDUAL_DB, WEAK_MATCH, Stream, is_noisier

_LEAST = 256  # the fewest new samples that one scan takes
# Eight aliases turn each column by a right angle, which no constellation shows.
_MOST_ALIASES = 3
_ALIAS_SHOWS = 0.08  # a noise variance (−11 dB), below which an alias would raise the EVM


@dataclass(frozen=True, eq=False)
class _Cut:
    """A detected frame, where it was cut out, and the signs of trouble that cost little.

    Attributes:
        start: its preamble's, in the scanned samples.
        offset: in turns per sample.
        lag: see `pilot_lags`.
        off_grid: the symbols lie between the constellation's points, or have the wrong power.
    """

    frame: ReceivedFrame
    slots: Array
    start: int
    offset: float
    lag: int
    off_grid: bool

    @property
    def suspect(self) -> bool:
        return self.lag != 0 or self.frame.residual_db > SUSPECT_RESIDUAL_DB


class PathStream(Stream):
    def __init__(
        self, setup: Setup, detector: Detector, passes: int, seconds: dict[str, float]
    ) -> None:
        super().__init__(setup, survey, seconds)
        self._detector, self._passes, frame_format = detector, passes, setup.frame_format
        self._finder, self._qam = PreambleFinder(frame_format), Qam(frame_format.modulation)
        self._mask, self._pilots = frame_format.data_mask, frame_format.pilots
        # The pending samples start at the stream's sample `_origin`, and their first `reach` are
        # only context: any preamble there has been dealt with.
        self._pending: list[Array] = [np.zeros(self._finder.reach, np.complex64)]
        self._origin, self._fresh = -self._finder.reach, 0
        self._last_start = -np.inf

    def _read(self, block: Array, wait: bool) -> None:
        self._clock = time.perf_counter()
        self._pending.append(block)
        self._fresh += len(block)
        if self._fresh >= _LEAST:
            self._scan()

    def _read_last(self) -> None:
        self._clock = time.perf_counter()
        self._pending.append(np.zeros(self._length + self._finder.reach, np.complex64))
        self._scan(self.taken)

    def _scan(self, end: float = np.inf) -> None:
        samples, reach, origin = np.concatenate(self._pending), self._finder.reach, self._origin
        decided = max(len(samples) - self._length - reach, reach)
        self._pending = [samples[decided - reach :].copy()]
        self._origin, self._fresh = origin + decided - reach, 0
        if decided == reach:
            return
        starts, offsets, matches = self._preambles(samples, origin, decided)
        # The next preamble, or the stream's end, falls inside a frame that lost samples.
        room = np.minimum(np.diff(starts, append=2**62), end - origin - starts)
        cut_short = room < self._length - self._format.max_delay - 2
        due = starts < decided
        self._lap("preamble search")
        if not due.any():
            return
        centre, cuts = self._watch.centre, self._detect_near(samples, starts[due], offsets[due])
        # The clearest frame is the best judge of an aliased offset.
        if lagging := [cut for cut in cuts.values() if 0 < abs(cut.lag) <= _MOST_ALIASES]:
            self._recut(samples, max(lagging, key=lambda cut: cut.frame.snr_db), None)
            if self._watch.centre != centre:
                cuts = self._detect_near(samples, starts[due], offsets[due])
        for index in np.flatnonzero(due).tolist():
            if (cut := cuts.get(index)) is None:
                if matches[index] > WEAK_MATCH:
                    self._watch.miss(origin + starts[index])
                continue
            self._emit(*self._check(samples, origin, cut, cut_short[index], matches[index]))

    def _preambles(self, samples: Array, origin: int, decided: int) -> tuple[Array, Array, Array]:
        """Starts, offsets and matches. A weak match inside another frame is that frame's data."""
        starts, offsets, matches = self._finder.find(samples)
        kept, last = [], self._last_start
        for index, start in enumerate(starts.tolist()):
            inside = origin + start < last + self._length - 2 * self._format.max_delay - 2
            if start >= self._finder.reach and (not inside or matches[index] > SURE_MATCH):
                kept.append(index)
                last = origin + start
                if start < decided:
                    self._last_start = last
        return starts[kept], offsets[kept], matches[kept]

    def _detect_near(self, samples: Array, preambles: Array, offsets: Array) -> dict[int, _Cut]:
        """As `_detect`, with each offset moved to the alias that the stream has shown."""
        segment = self._format.segment_length
        aliases = np.round((self._watch.centre - offsets) * segment).astype(int)
        return self._detect(samples, preambles + aliases, offsets + aliases / segment)

    def _detect(self, samples: Array, preambles: Array, offsets: Array) -> dict[int, _Cut]:
        """The frames that have a pilot, by the index of their preambles."""
        frame_format = self._format
        starts, slots, has_pilot = extract(samples, preambles, offsets, frame_format)
        kept = np.flatnonzero(has_pilot)
        if not len(kept):
            return {}
        preambles, starts, offsets, slots = (a[kept] for a in (preambles, starts, offsets, slots))
        lags = pilot_lags(samples, starts, offsets, slots, frame_format)
        self._lap("timing and carrier")
        channel, noise_var = estimate_from_slots(slots, frame_format, self._detector.spec.max_paths)
        heard = extract_preambles(samples, starts, offsets, frame_format)
        channel = unwrap_dopplers(heard, channel, noise_var, frame_format)
        y = np.fft.fft(slots, axis=1, norm="ortho")
        self._lap("channel estimation")
        result = refine(
            self._detector,
            y,
            channel,
            noise_var,
            passes=self._passes,
            mask=self._mask,
            pilots=self._pilots,
        )
        self._lap("detection")
        channel, detection = result.channel, result.detection
        residual = residual_db(y, channel, noise_var, detection.symbols + self._pilots)
        # One Doppler bin in four is enough for a hint.
        some = (slice(None), slice(None, None, 4), slice(2 * frame_format.max_delay + 1, None))
        soft = detection.symbols[some]
        between = (abs(soft - self._qam.modulate(detection.bits[some])) ** 2).mean((1, 2))
        off_grid = between * (abs(channel.gains) ** 2).sum(1) > noise_var
        off_grid |= abs((abs(soft) ** 2).mean((1, 2)) - 0.95) > 0.25
        cuts = {}
        for index, llr in enumerate(detection.llr[:, self._mask]):
            used = slice(max(np.count_nonzero(channel.gains[index]), 1))
            paths = (
                each[index, used] for each in (channel.gains, channel.delays, channel.dopplers)
            )
            frame = ReceivedFrame(
                bits=(llr.ravel() < 0).view(np.uint8),
                llr=llr.flatten(),
                start=int(starts[index]),
                carrier_offset=float(
                    offsets[index] * frame_format.sample_rate + self._setup.carrier_offset
                ),
                channel=Channel(*paths),
                noise_var=float(noise_var[index]),
                residual_db=float(residual[index]),
                damaged=bool(residual[index] > POOR_FIT_DB),
            )
            cuts[int(kept[index])] = _Cut(
                frame,
                slots[index],
                int(preambles[index]),
                float(offsets[index]),
                int(lags[index]),
                bool(off_grid[index]),
            )
        return cuts

    def _check(
        self, samples: Array, origin: int, cut: _Cut, cut_short: bool, match: float
    ) -> tuple[ReceivedFrame, bool]:
        """The frame as it goes out, and whether nothing about it gives pause."""
        watch, result = self._watch, None
        noisier = is_noisier(cut.frame.snr_db, match)
        faint = match < WEAK_MATCH or noisier
        if watch.wants_audit(cut.suspect or cut.off_grid or faint):
            result = self._audit(cut)
        if not cut_short and (cut.lag or (result and result.evm_ratio > HIGH_EVM_RATIO)):
            cut, result = self._recut(samples, cut, result)
        frame = cut.frame
        jumped = self._noise_jumped(frame.noise_var, (abs(frame.channel.gains) ** 2).sum())
        noise_like = result is not None and result.best_fit < (
            CONSTELLATION_NATS if cut.lag else NOISE_LIKE_NATS
        )
        noise_like = noise_like or (noisier and frame.snr_db < LOW_SNR_DB)
        if result and not (cut_short or jumped or cut.lag):
            watch.weigh(result)
        distorted = result is not None and (
            result.uneven_edges or result.evm_ratio > HIGH_EVM_RATIO
        )
        suspect = cut.suspect or faint or cut_short or noise_like or distorted
        watch.judge(origin + frame.start, suspect)
        damaged = bool(frame.damaged or cut_short or jumped or noise_like)
        frame = dataclasses.replace(frame, start=origin + frame.start, damaged=damaged)
        return frame, watch.settled and not (suspect or cut.off_grid)

    def _recut(self, samples: Array, cut: _Cut, result: Audit | None) -> tuple[_Cut, Audit | None]:
        """Try the other carrier offsets that the frame's preamble allows."""
        frame_format, segment, watch = self._format, self._format.segment_length, self._watch
        alias = round(cut.offset * segment)
        guesses = {cut.lag, -alias, -1, 1} - {0}
        steps = sorted(
            step
            for step in guesses
            if abs(step) <= _MOST_ALIASES and abs(step + alias) < segment // 4
        )
        if not steps or not watch.spend(len(steps) + 1):
            return cut, result
        result = result or self._audit(cut)
        if result.evm_ratio < CLEAN_EVM_RATIO and result.noise_var < _ALIAS_SHOWS:
            watch.spend(-len(steps))
            return cut, result
        # The last trial keeps the offset, and puts the lag down to another prefix.
        starts = cut.start + np.array([*steps, cut.lag])
        offsets = cut.offset + np.array([*steps, 0]) / segment
        *audits, rival = audit_cuts(samples, starts, offsets, frame_format)
        best = max(range(len(steps)), key=lambda index: audits[index].nats)
        gain = min(audits[best].nats - rival.nats, 2 * (audits[best].best_fit - rival.best_fit))
        self._lap("fit check and output")
        if gain < CONSTELLATION_NATS:
            return cut, result
        found = self._detect(samples, starts[[best]], offsets[[best]]).get(0)
        if found is None or found.lag:
            return cut, result
        watch.spend(-len(steps) - 2)
        watch.centre = found.offset
        return found, audits[best]

    def _audit(self, cut: _Cut) -> Audit:
        data = equalise(cut.slots, cut.frame.channel, cut.frame.noise_var, self._format)
        return audit(data, self._format)
