"""Try one family of readings after another, until one explains a file."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._errors import OtfsError
from .families import FAMILIES, MatrixReadings, ResponseReadings
from .flags import roles_of, spell
from .loader import DetectorStore
from .readings import Readings
from .search import CLOSE_FIT_DB, Choice, Search
from .workspace import Workspace

_BETTER = 1.25  # times less than an earlier family, which a later one must leave of y
_LEFT_ANYWAY = 0.01  # of y. With no stated noise, only so little shows that nothing is missing.
_GUESSED_NOISE_DB = 1.5  # within which a number with no known name must match the residual


class _Failure(NamedTuple):
    progress: int
    likelihood: float
    error: OtfsError


def choose(workspace: Workspace, load: DetectorStore) -> Choice:
    """Stored symbols are tried before detection, names before shapes, and grids before samples."""
    chooser = _Chooser(load)
    with warnings.catch_warnings():  # wrong readings have guards that are too short
        warnings.simplefilter("ignore")
        by_truth = workspace.guessing(truth=True, rest=False)
        if by_truth.sent:
            chooser.search(by_truth, uses_sent=True)
            chooser.search(workspace.guessing(truth=True, rest=True), uses_sent=True)
        if not (chooser.best and chooser.best.best.fits):
            chooser.search(workspace, uses_sent=False)
            chooser.search(workspace.guessing(truth=False, rest=True), uses_sent=False)
    if chooser.best:
        return chooser.best
    failure = max(chooser.failures, key=lambda each: each[:2], default=None)
    error = failure.error if failure else workspace.no_frames()
    if not chooser.unfit:
        raise error
    raise OtfsError(
        f"{error}. Tried as the channel, {' or '.join(chooser.unfit)} does not explain the frames"
    )


class _Chooser:
    def __init__(self, load: DetectorStore) -> None:
        self._load = load
        self._explained: set[tuple[type, bool]] = set()  # by the stored symbols, if not closely
        self._tried = defaultdict[tuple[type, bool], set[tuple[Any, ...]]](set)
        self.best: Choice | None = None
        self.failures: list[_Failure] = []
        self.unfit: dict[str, None] = {}  # the flags for channels that were not taken

    def search(self, space: Workspace, uses_sent: bool) -> None:
        for readings, as_samples in _families(space):
            if self._is_settled():
                return
            is_guess = space.guesses
            readings.is_speculative |= is_guess
            is_speculative, key = readings.is_speculative, (type(readings), as_samples)
            if not space.lacks_noise or readings.is_estimated:
                readings.leave_out(self._tried[type(readings), uses_sent])
            if not is_speculative:
                self.failures += [_Failure(-1, 0, each) for each in readings.errors[:1]]
            if not readings or not self._is_worth(readings, is_guess):
                continue
            if not uses_sent and key in self._explained:
                continue
            search = Search(readings, self._load, uses_sent)
            try:
                best = search.run()
                needs_proof = uses_sent or is_speculative
                found = search.confirm(best) if best and (best.is_sure or not needs_proof) else None
            except OtfsError:
                if not is_speculative and (
                    not uses_sent or space.sent.keys() <= set(space.usable("x"))
                ):
                    raise
                continue
            for reading, error in {} if is_speculative else search.failures.items():
                taken = OtfsError(f"{error}. It was read with {spell(roles_of(reading))}")
                self.failures.append(_Failure(error.progress, -readings.cost(reading), taken))
            if found and _is_credible(found, is_speculative):
                self._explained |= {key} if uses_sent and not is_guess else set()
                self._offer(found)
            elif best and not is_guess and isinstance(readings, MatrixReadings | ResponseReadings):
                source = best.reading.source
                self.unfit[f"--var {source.roles[0]}={source.names[0]}"] = None

    def _is_settled(self) -> bool:
        if not self.best or _rank(self.best) != _BEST:
            return False
        best = self.best.best
        return (
            best.left < _LEFT_ANYWAY
            if _guesses_noise(self.best)
            else best.residual_db < CLOSE_FIT_DB
        )

    def _is_worth(self, readings: Readings, is_guess: bool) -> bool:
        """Beside a reading that fits, only a stored matrix is worth the time, as it may be exact.
        If that reading is unsure, it may also be the wrong waveform at a low SNR."""
        if not self.best or not self.best.best.fits or self.best.best.is_denied or self.best.rivals:
            return True
        if _guesses_noise(self.best):
            return True
        if self.best.best.is_sure:
            return isinstance(readings, MatrixReadings) and not is_guess
        return not is_guess

    def _offer(self, found: Choice) -> None:
        if self.best is None or _rank(found) > _rank(self.best):
            self.best = found
        elif _rank(found) == _rank(self.best) and found.best.is_sure:
            is_better = found.best.left * _BETTER < self.best.best.left
            self.best = found if is_better else self.best


def _families(space: Workspace) -> Iterator[tuple[Readings, bool]]:
    """A channel is estimated only once no stored one has served."""
    waiting = []
    for family in FAMILIES:
        for as_samples in (False, True):
            readings = family(space, as_samples)
            if family is Readings and readings.is_estimated:
                waiting.append((readings, as_samples))
            else:
                yield readings, as_samples
        if family is ResponseReadings:
            yield from waiting


_BEST = (True, True, True, True)


def _rank(choice: Choice) -> tuple[bool, ...]:
    best = choice.best
    return (
        best.fits,
        best.is_sure,
        best.is_sure and not best.is_denied,
        best.is_sure and not choice.rivals,
    )


def _is_credible(choice: Choice, is_speculative: bool) -> bool:
    """What the file does not name must be proved by the fit."""
    best = choice.best
    if _guesses_noise(choice):
        return best.is_sure and abs(best.residual_db) < _GUESSED_NOISE_DB
    return best.is_sure or not is_speculative


def _guesses_noise(choice: Choice) -> bool:
    return choice.readings.workspace.lacks_noise and not choice.readings.is_estimated
