"""Find a family's reading that explains a file's first frames best, and any that rival it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._radio import POOR_FIT_DB
from ..._signal import Qam
from .conventions import mirrored
from .detection import Detected, detect_frames, noise_floor, power
from .evidence import detected_cost, known_cost, saving, shapeless_cost
from .frames import DETECTION, Misreading, StoredFrames, read_frames, reading_step
from .loader import DetectorStore
from .readings import Reading, Readings
from .truth import is_too_many, match_bits
from .workspace import UNUSUAL

# A wrong choice for one of these hides the evidence for the others, so they are tried together.
_COUPLED = (
    "place",
    "source",
    "waveform",
    "chirps",
    "isfft",
    "subcarriers",
    "sent",
    "modulation",
    "guard",
    "length",
    "pulse",
    "doppler_unit",
    "doppler_sign",
)
# These turn the paths' phases by a few degrees each, and one can stand in for another.
_FINE = ("doppler_unit", "doppler_phase", "time_origin")
_NO_DEFAULT = ("place", "waveform", "modulation", "pulse")
_NARROW_SAMPLES = 1024
_WIDE_SAMPLES = 4096
CLOSE_FIT_DB = 1.0
_MOST_FRAMES = 8  # or more, if that many hold fewer samples than
_LEAST_SAMPLES = 256
_NOISELESS = 1e-7  # of y's power. A guess at y that leaves less is a signal before the noise.
_EQUALISED = 0.9  # its squared correlation with the symbols, past which it is their estimate
_MOST_LISTED = 2000
_MOST_WORK = 200.0  # for the combinations, in detections of one small frame with a few taps
# For all the trials of a family that nothing points to, until one is sure; by whether they use the
# stored symbols.
_SPECULATIVE_WORK = {False: 150.0, True: 60.0}
_LEFT_BY_GUESSES = 0.1  # of y's power. Some number in the file would pass for any greater noise.
_PROMISING = 0.6  # what stored symbols may leave of y, for the search to go on all the same
_FAILED_WORK = 0.1
_STARTS = 2
_SURE_NATS = (
    0.25  # per sample, below the cost of Gaussian symbols; a wrong reading cannot get there
)
_CLEAR_NATS = 8.0
_DOUBT_SHARE = 0.05  # the measure's own error, as a share of the doubt in the bits


@dataclass(frozen=True, eq=False)
class Trial:
    """A reading's cost, in nats, on the first frames.

    `left` is the share of y's power that it leaves, and `is_sure` says that it explains most of y.
    `symbols` are those detected, if any.
    `is_denied` says that the stored bits are not theirs.
    """

    reading: Reading
    cost: float
    scale: float
    residual_db: float
    left: float
    is_sure: bool
    doubt: float = 0.0
    work: float = 1.0
    symbols: Array | None = None
    is_denied: bool = False

    @property
    def fits(self) -> bool:
        return self.residual_db <= POOR_FIT_DB


@dataclass(frozen=True, eq=False)
class Choice:
    """The best reading. `rivals` fit about as well, and give other bits."""

    readings: Readings
    best: Trial
    rivals: list[Trial]


def clear_margin(*doubts: float) -> float:
    """By how many nats one cost must be below another, to show that its reading is right."""
    return _CLEAR_NATS + _DOUBT_SHARE * max(doubts, default=0.0)


def trial_part(readings: Readings, reading: Reading, samples: int = _WIDE_SAMPLES) -> slice:
    """A batch that might be one frame's antennas is taken whole, for a fair comparison."""
    place = reading.place
    if readings.may_have_antennas and len(place.layout) - len(place.order) == 1:
        return slice(_MOST_FRAMES)
    size = math.prod(place.grid) * place.size("A")
    return slice(min(max(samples // size, 1), max(_MOST_FRAMES, _LEAST_SAMPLES // size)))


class Search:
    def __init__(
        self,
        readings: Readings,
        load: DetectorStore,
        uses_sent: bool,
        samples: int = _NARROW_SAMPLES,
    ) -> None:
        self._readings, self._load, self._uses_sent = readings, load, uses_sent
        self._samples = samples
        self._trials: dict[Reading, Trial | None] = {}
        self._allowance = _SPECULATIVE_WORK[uses_sent] if readings.is_speculative else math.inf
        self._guesses_noise = readings.workspace.lacks_noise and not readings.is_estimated
        self.failures: dict[Reading, Misreading] = {}
        # With no stored channel, only the constellation shows the pilots' place and scale.
        self._hidden = ("pilots", "scale") if readings.is_estimated else ()

    def run(self) -> Trial | None:
        """Try the likelier combinations first, and follow up any that explains most of y."""
        space = self._readings.workspace
        fields = ["modulation", *["noise"] * (not self._guesses_noise), *self._hidden]
        leading = self._readings.leading
        bases = self._readings.combine(["place", *leading], most=UNUSUAL if leading else math.inf)
        first = self._best(k for each in bases for k in self._readings.combine(fields, each))
        if not first:  # the usual guard may not even fit the number of samples
            listed = self._readings.combine(["place", "guard", "length", *fields])
            first = self._best(islice(listed, _MOST_LISTED))
        if first and space.added:  # data with pilots on top can pass for a denser constellation
            listed = self._readings.combine(
                ("added", "modulation", "scale"), first.reading, UNUSUAL
            )
            first = self._best([first.reading, *listed])
        if first and not first.is_sure:
            first = self._sweep(first, ("transform", "mask", "scale"))
        tried: list[Trial] = []
        for trial in self._combinations(first):
            if trial.is_sure and all(trial.cost < each.cost for each in tried):
                end = self._descend(trial)
                if end.residual_db < CLOSE_FIT_DB:
                    return end
                tried.append(end)
            tried.append(trial)
            if sum(each.work for each in tried) > _MOST_WORK:
                break
        starts = sorted(dict.fromkeys(tried), key=lambda each: each.cost)[:_STARTS]
        if self._uses_sent and starts and starts[0].left < _PROMISING:
            self._allowance = math.inf
        return min(map(self._descend, starts), key=lambda each: each.cost, default=None)

    def _combinations(self, first: Trial | None) -> Iterator[Trial]:
        if first:
            yield first
        base, seen = first.reading if first else None, set[Reading]()
        for most in (UNUSUAL, 2 * UNUSUAL, 3 * UNUSUAL, math.inf):
            if self._allowance <= 0:
                return
            listed = self._readings.combine(_COUPLED + self._hidden, base, most)
            new = [each for each in islice(listed, _MOST_LISTED) if each not in seen]
            seen.update(new)
            yield from filter(None, map(self._try, sorted(new, key=self._readings.cost)))

    def confirm(self, best: Trial) -> Choice:
        """Settle what is close on more frames, if the file has them."""
        readings, rivals = self._readings, self.rivals(best)
        taken = trial_part(readings, best.reading, self._samples).stop
        if taken >= min(trial_part(readings, best.reading).stop, best.reading.place.size("B")):
            return Choice(readings, best, rivals)
        wide = Search(readings, self._load, self._uses_sent, _WIDE_SAMPLES)
        close = [*readings.combine(_FINE, best.reading), *(each.reading for each in rivals[:8])]
        wide._allowance = math.inf
        found = wide._best(close)
        if found is None:
            raise next(iter(wide.failures.values()))
        found = found if best.is_sure and found.fits else wide._descend(found)
        return Choice(readings, found, wide.rivals(found))

    def rivals(self, best: Trial) -> list[Trial]:
        if self._uses_sent:
            return []
        trials = sorted(filter(None, self._trials.values()), key=lambda each: each.cost)
        found = [each for each in trials if self._is_rival(best, each)]
        open_ = self._readings.options(best.reading, "modulation")
        if len(open_) > 1 and best.reading.modulation == "64qam" and not best.is_sure:
            # Anything that no reading explains looks like the densest constellation.
            frames = self._read(best.reading)
            if (
                best.cost
                > shapeless_cost(frames) * self._weight(best.reading, frames) - _CLEAR_NATS
            ):
                others = self._readings.neighbours(best.reading, "modulation")
                found += [each for each in map(self._try, others) if each and each is not best]
        return found

    def _is_rival(self, best: Trial, other: Trial) -> bool:
        ours, theirs = best.reading, other.reading
        gap = other.cost - best.cost
        has_default = all(getattr(ours, each) == getattr(theirs, each) for each in _NO_DEFAULT)
        margin = clear_margin() if has_default else clear_margin(best.doubt, other.doubt)
        if gap >= margin or best.symbols is None or other.symbols is None:
            return False
        if ours.modulation != theirs.modulation:
            return True
        if best.symbols.shape != other.symbols.shape:
            return True
        return bool(power(best.symbols - other.symbols).mean() > (0.05 if has_default else 0.02))

    def _sweep(self, best: Trial, fields: Iterable[str]) -> Trial:
        for field in fields:
            others = self._readings.neighbours(best.reading, field)
            best = self._best([best.reading, *others]) or best
        return best

    def _descend(self, best: Trial) -> Trial:
        """Change one choice at a time, until no change is for the better."""
        while self._allowance > 0:
            start = best
            fine = self._readings.combine(_FINE, best.reading)
            best = self._sweep(self._best([best.reading, *fine]) or best, Reading._fields)
            if best is start:
                break
        return best

    def _best(self, readings: Iterable[Reading]) -> Trial | None:
        return min(filter(None, map(self._try, readings)), key=lambda t: t.cost, default=None)

    def _try(self, reading: Reading) -> Trial | None:
        if reading not in self._trials and self._allowance > 0:
            try:
                with reading_step(DETECTION):
                    trial = self._score(reading)
            except Misreading as error:
                trial, self.failures[reading] = None, error
            self._trials[reading] = trial
            self._allowance -= trial.work if trial else _FAILED_WORK
            if trial and trial.is_sure:
                self._allowance = math.inf
        return self._trials.get(reading)

    def _read(self, reading: Reading) -> StoredFrames:
        part = trial_part(self._readings, reading, self._samples)
        return read_frames(self._load, self._readings, reading, part)

    def _weight(self, reading: Reading, frames: StoredFrames) -> float:
        """Readings may take different numbers of samples, so each counts as if it took as many."""
        place = reading.place
        room = max(_MOST_FRAMES * math.prod(place.grid), _LEAST_SAMPLES)
        if reading.source.form == "matrix":  # its axes are only an order
            room *= place.size("A")
        most = min(math.prod(place.shape), room, self._samples)
        return most / frames.y.size

    def _score(self, reading: Reading) -> Trial | None:
        if self._uses_sent and not reading.sent:
            return None
        frames, prior = self._read(reading), self._readings.cost(reading)
        weight = self._weight(reading, frames)
        work = (1 + frames.y.size / 1024 * (1 + frames.medium.taps_per_sample / 8)) / 2.5
        if self._uses_sent and frames.sent is not None:
            error = frames.y - frames.through(frames.sent)
            self._check_noisy(reading, frames, frames.sent)
            left, noise, whole = power(error), noise_floor(frames), power(frames.y)
            share = float(left.sum() / whole.sum())
            is_sent = share < min(max(0.3, 2 * noise.sum() / whole.sum()), 1)
            if self._readings.is_speculative:
                is_sent &= share < (
                    _LEFT_BY_GUESSES if self._guesses_noise else math.exp(-_SURE_NATS)
                )
            residual = float(10 * np.log10(np.median(left / noise) + 1e-30))
            cost = known_cost(frames, error) * weight + prior
            return Trial(reading, cost, frames.scale, residual, share, bool(is_sent), work=work / 4)
        found = detect_frames(self._load, frames)
        cost, doubt = detected_cost(found)
        self._check_noisy(
            reading, frames, Qam(frames.modulation).modulate(found.detection.bits) * frames.mask
        )
        saved, is_denied = self._saved_by_bits(reading, found)
        cost -= saved
        if not math.isfinite(cost):
            raise OtfsError("y, the gains and the noise are too far apart in size to compare")
        return Trial(
            reading,
            cost * weight + prior,
            frames.scale,
            float(np.median(found.residual_db)),
            float(power(found.error).sum() / power(frames.y).sum()),
            is_sure=shapeless_cost(frames) - cost > _SURE_NATS * frames.y.size,
            doubt=doubt * weight,
            work=work * frames.medium.detection_cost,
            symbols=found.detection.symbols,
            is_denied=is_denied,
        )

    def _check_noisy(self, reading: Reading, frames: StoredFrames, symbols: Array) -> None:
        """A workspace also holds the signal before the noise, and after its own equaliser."""
        name, y = reading.place.name, frames.y
        if not self._readings.workspace.is_guess(name, "y", "samples"):
            return
        is_noiseless = 1 - _likeness(y, frames.through(symbols)) < _NOISELESS
        if is_noiseless or (y.size == symbols.size and _likeness(y, symbols) > _EQUALISED):
            raise OtfsError(f"y: {name} does not look like what was received")

    def _saved_by_bits(self, reading: Reading, found: Detected) -> tuple[float, bool]:
        """The nats, and whether the stored bits deny the detection."""
        llr, mask = (
            mirrored(each, reading.isfft) for each in (found.detection.llr, found.frames.mask)
        )
        stored = match_bits(self._readings.workspace, reading.place, llr, mask)
        if not stored:
            return 0.0, False
        count = int(mask.sum()) * llr.shape[-1]
        return saving(count, stored.errors), is_too_many(stored.errors, llr[mask])


def _likeness(first: Array, second: Array) -> float:
    """The squared correlation."""
    powers = np.vdot(first, first).real * np.vdot(second, second).real
    return float(abs(np.vdot(first, second)) ** 2 / (powers + 1e-300))
