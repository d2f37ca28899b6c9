"""Stage 3: walk through a listing until a reading is proved. Each proof is a subclass."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..._errors import OtfsError
from .detection import Detectors
from .listing import STEPS, Listing
from .reading import Reading
from .trial import SMALL_SHARE, Trial

_MOST_DEPARTURES = 3  # further ones are reached from a reading that explains part of y
_ENOUGH_DEPARTURES = 2  # for a proof that is not final
# Work is counted in products of a tap and a sample. Unlike a clock, that gives each machine the
# same result.
WORK = 6e7  # for one search, which then takes about 2 s
_ROUND_SHARE = 0.7  # of the work that is left; the rest is to improve the round's best
_LEAST_TRIALS = 16  # however large the frames are
_SETUP_WORK = 2e4
_DENSE_SPEED = 16  # a product with a dense matrix is so much quicker than one with taps
_ESTIMATION_TAPS = 600  # an estimate takes as long as a product with so many


class Outcome(NamedTuple):
    """A proved reading. With a `fault`, it is only the nearest one.

    Attributes:
        fault: why it is no proof, in words that follow "the reading".
        rivals: other readings that fit about as well, and give other bits.
        is_final: no reading with more departures is likely to do better.
    """

    trial: Trial
    fault: str | None
    rivals: list[Reading]
    is_final: bool = False


class Search(ABC):
    """Tries the usual readings, then those with one departure from the usual, and so on.

    After each round, the best of each group is changed one step at a time, for as long as it leaves
    less. Only then is it judged, since a near miss can leave as much as the noise would.

    Args:
        scout: makes the detections, whatever the user's model and back end.
        passes: refine paths that leave more than the noise.
    """

    def __init__(self, listing: Listing, scout: Detectors, passes: int, work: float) -> None:
        self.listing, self.space, self.scout = listing, listing.space, scout
        self.trials: dict[Reading, Trial | None] = {}
        self._passes, self._work_left = passes, work

    @abstractmethod
    def attempt(self, reading: Reading, passes: int = 0) -> Trial: ...

    @abstractmethod
    def group(self, reading: Reading) -> Any:
        """Readings are compared only with those of their group."""

    @abstractmethod
    def judge(self, best: dict[Any, Trial]) -> Outcome:
        """For the best trial of each group."""

    def run(self) -> Outcome | None:
        """None if no reading could be carried out."""
        best: dict[Any, Trial] = {}
        outcome = None
        for count in range(_MOST_DEPARTURES + 1):
            reserve = self._work_left * (1 - _ROUND_SHARE)
            for trial in self._attempts(self.listing.departing(count), reserve):
                group = self.group(trial.reading)
                best[group] = better(best.get(group, trial), trial)
            is_spent = self._work_left <= reserve
            outcome = self.judge(best) if best else None
            is_enough = outcome and (outcome.is_final or count >= _ENOUGH_DEPARTURES)
            if is_spent or (outcome and is_enough and not outcome.fault):
                break
        return outcome

    def improved(self, best: Trial) -> Trial:
        start, group = None, self.group(best.reading)
        links = [each for each in self.listing.links if each.roles == best.reading.link.roles]
        while best is not start:
            start = best
            for fields in STEPS:
                best = self.best_of(best, self.listing.varied(best.reading, fields))
            moved = (best.reading._replace(link=each) for each in links)
            others = (k for each in moved for k in self.listing.varied(each, ("cells",)))
            best = self.best_of(best, (each for each in others if self.group(each) == group))
        return best

    def best_of(self, best: Trial, readings: Iterable[Reading]) -> Trial:
        return functools.reduce(better, self._attempts(readings), best)

    def settled(self, trial: Trial) -> Trial:
        """With the stated noise level that is nearest, or else with refined paths."""
        for each in self.listing.varied(trial.reading, ("noise",)):
            if trial.is_noise and abs(trial.misfit_db) < trial.chance_db:
                break
            if each.noise and each.noise.is_guess and trial.left > 2 * SMALL_SHARE:
                continue
            if (other := self.tried(each)) and other.is_noise:
                trial = min(trial, other, key=lambda k: (not k.is_noise, abs(k.misfit_db)))
        return self.refined(trial, self._passes)

    def refined(self, trial: Trial, passes: int) -> Trial:
        try:
            return self.attempt(trial.reading, passes) if passes and trial.leaves_more else trial
        except OtfsError:  # only paths can be refined
            return trial

    def _attempts(self, readings: Iterable[Reading], reserve: float = 0) -> Iterator[Trial]:
        """Until the work is spent. A reading that is too costly for what is left is passed over."""
        for reading in readings:
            if self._work_left <= reserve and len(self.trials) >= _LEAST_TRIALS:
                return
            usual = self.work(next(iter(self.trials), reading))
            if self.work(reading) <= max(self._work_left, 2 * usual) and (k := self.tried(reading)):
                yield k

    def tried(self, reading: Reading) -> Trial | None:
        """None if it cannot be carried out."""
        if reading not in self.trials:
            try:
                self.trials[reading] = self.attempt(reading)
            except OtfsError as error:
                self.trials[reading] = None
                self.listing.errors.append(error)
            self._work_left -= _SETUP_WORK + self.work(reading) * bool(self.trials[reading])
        return self.trials[reading]

    def work(self, reading: Reading) -> float:
        link, size = reading.link, reading.link.place.grid[0]
        samples = link.samples * link.trial_part.stop
        if link.form == "estimated":
            return float(_ESTIMATION_TAPS * samples)
        stored = link.arrays[0]
        if link.form == "matrix":
            values = stored[0].size / _DENSE_SPEED if stored.ndim == 3 else stored.size
            return float(values * link.trial_part.stop)
        paths = stored.shape[3]
        taps = {None: paths, "nearest": paths, "dirichlet": size, "slot-dft": 4 * size}
        return float(samples * link.streams * (4 + taps.get(reading.pulse, 4 * paths)))


def better(first: Trial, second: Trial) -> Trial:
    return second if second.beats(first) else first


def noise_fault(trial: Trial) -> str | None:
    side = "more" if trial.misfit_db > 0 else "less"
    fault = f"leaves {abs(trial.misfit_db):.1f} dB {side} than the stated noise"
    return None if trial.is_noise else fault
