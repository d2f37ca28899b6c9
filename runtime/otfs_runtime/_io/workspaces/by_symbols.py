"""The first proof: the file holds the sent symbols x, and y − Hx is the stated noise.

It needs no detection, so many readings are cheap to try.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from ..._arrays import Array, mean_power
from .channels import read_medium
from .conventions import mirrored
from .detection import find_pilots
from .frames import assemble, read_frames, read_received, sent_symbols, usual_scale
from .media import StoredFrames
from .reading import Cells, Reading
from .search import Outcome, Search, better, noise_fault
from .trial import CLEAR_NATS, SMALL_SHARE, Trial, likeness, measure

_FINALISTS = 6  # so many pairs of y and a channel are improved in each round
_FOUND_NATS = 25.0  # what stored symbols must explain; the best of 10⁵ unrelated ones gets 12
_EQUALISED = 0.95  # an array that is so like the sent symbols is some receiver's estimate of them
_EXACT = 2e-5  # of y's power. What leaves less is a product that the simulator has worked out.


class SymbolSearch(Search):
    @functools.cached_property
    def _stacks(self) -> dict[tuple[Cells, int], Array]:
        """Each choice of stored symbols as a row, by the first choice and the count of frames."""
        return {}

    def attempt(self, reading: Reading, passes: int = 0) -> Trial:
        part = reading.link.trial_part
        if reading.link.form == "estimated":
            frames = read_frames(self.space, self.scout, reading, part)
        else:
            reading, frames = self._with_nearest_symbols(reading, part)
        frames = self.scout.detect(frames, passes).frames if passes else frames
        assert reading.cells.data is not None
        sent = mirrored(reading.cells.data(part), reading.isfft) + frames.pilots
        return measure(reading, *find_pilots(frames, frames.y - frames.medium.through(sent)))

    def _with_nearest_symbols(self, reading: Reading, part: slice) -> tuple[Reading, StoredFrames]:
        """The stored symbols that are most like Hᴴy, and the scale at which they leave least."""
        y = read_received(self.space, reading, part)
        medium, choices = read_medium(self.space, reading, part), self.listing.sent(reading.link)
        if (key := (choices[0], part.stop)) not in self._stacks:
            stack = np.array([sent_symbols(each, part).ravel() for each in choices])
            self._stacks[key] = stack.conj() / np.linalg.norm(stack, axis=1, keepdims=True)
        scores = (self._stacks[key] @ mirrored(medium.adjoint(y), reading.isfft).ravel()).real
        cells = choices[int(np.argmax(scores >= scores.max() - 1e-6 * abs(scores.max())))]
        reading = reading._replace(cells=cells, modulation=str(cells.modulation))
        frames = assemble(reading._replace(scale=1.0), part, y, medium)
        found = find_pilots(frames, y)[0].pilots - frames.pilots
        data = y - medium.through(found) if found.any() else y
        clean = medium.through(mirrored(sent_symbols(cells, part), reading.isfft))
        scale = self.space.given.scale or _fitted_scale(reading, data, clean)
        return reading, assemble(reading._replace(scale=scale), part, y, medium)

    def group(self, reading: Reading) -> tuple[str, ...]:
        return (reading.link.place.name, *reading.link.names.values())

    def judge(self, best: dict[Any, Trial]) -> Outcome:
        leaders = sorted(best, key=lambda each: best[each].left)[:_FINALISTS]
        groups = [each for each in best if each in leaders and _explains_y(best[each])]
        best |= {each: self.improved(best[each]) for each in groups}
        finalists = [self.settled(best[each]) for each in groups]
        exact = {each[0] for each in groups if best[each].left < _EXACT}
        faults = {each: self._fault(each, exact) for each in finalists}
        proved = [each for each in finalists if not faults[each]]
        if not finalists:
            return Outcome(best[leaders[0]], "explains nothing of y", [])
        if not proved:
            nearest = min(finalists, key=lambda each: (each.left < _EXACT, each.left))
            return Outcome(nearest, faults[nearest], [])
        # Names count before shapes, and a grid counts before the samples that it was made from.
        least = min(map(self._rank, proved))
        proved = [each for each in proved if self._rank(each) == least]
        chosen = functools.reduce(better, proved)
        # A copy or a transform of y leaves the same share. Any other y is another experiment.
        alike = [each for each in proved if math.isclose(each.left, chosen.left, rel_tol=1e-3)]
        same = {each.reading.link.place.name for each in alike}
        rivals = [each.reading for each in proved if each.reading.link.place.name not in same]
        return Outcome(chosen, None, rivals, is_final=chosen.left < SMALL_SHARE)

    def _rank(self, trial: Trial) -> tuple[int, bool]:
        link = trial.reading.link
        guesses = sum(itertools.starmap(self.space.is_guess, link.roles.items()))
        return guesses, link.place.is_samples and link.place.name not in self.space.named("y")

    def _fault(self, trial: Trial, exact: set[str]) -> str | None:
        """A workspace also holds the signal before the noise, and what its own receiver made."""
        if not trial.is_noise:
            return noise_fault(trial)
        reading, space = trial.reading, self.space
        name, x, part = reading.link.place.name, reading.roles.get("x"), reading.link.trial_part
        # Where the noise is large enough to hide wrong decisions, they still shrink the scale.
        is_shrunk = 0.5 < trial.scale / (reading.cells.amplitude or 1) < 1
        if x and space.is_guess("x", x) and trial.left > SMALL_SHARE and is_shrunk:
            return f"takes {x} for the sent symbols, and they may be decisions"
        y, sent = read_received(space, reading, part), sent_symbols(reading.cells, part)
        is_derived = name in exact or (y.size == sent.size and likeness(y, sent) > _EQUALISED)
        if is_derived and space.is_guess("y", name):
            return f"takes {name} for y, which does not look like it"
        return None


def _explains_y(trial: Trial) -> bool:
    return -trial.samples * math.log(trial.left) > _FOUND_NATS


def _fitted_scale(reading: Reading, y: Array, clean: Array) -> float:
    alike = likeness(clean, y)
    if not alike > 0:
        return 1.0
    doubt = math.sqrt(CLEAR_NATS * max(alike**-2 - 1, 1e-6) / y.size)
    return usual_scale(reading, alike * math.sqrt(mean_power(y) / mean_power(clean)), doubt)
