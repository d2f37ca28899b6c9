"""Keep up with a live source: measure how far the receiver trails it, and choose what to shed."""

import bisect
import itertools
import math
import time
from collections.abc import Iterator, Sized
from typing import TypeVar

LIVE_BUDGET = 0.25  # seconds, by default. It outlasts a search for the format.
IDLE_SECONDS = 3e-4  # a source that takes longer than this had no samples ready
# The shares of the budget at which each level begins. The kernel's radio/allowance.h says what the
# levels allow, and the last drops frames.
_LEVELS = (0.25, 0.4, 0.55, 0.7, 0.9)
DROPPING = len(_LEVELS)
_LAST_PASS = 0.7  # no data pass starts once this share is used up
# A source is stored, and not live, if it gives so many seconds of samples this much faster than the
# air. The first is more than a radio can have buffered.
_PROBE_SECONDS, _STORED_SPEED = 1.0, 2.0
_PROBE_GRACE = 0.02  # seconds, for the operating system's pauses

_Chunk = TypeVar("_Chunk", bound=Sized)


class Pacer:
    """The lag grows with the time that samples take, and shrinks with their time on the air.

    Attributes:
        lag: in seconds. It is negative while a source is ahead of the air, as a file can be.
    """

    def __init__(self, budget: float, rate: float, lookahead: int) -> None:
        """A frame comes out no sooner than `lookahead` samples after its end."""
        self.lag = 0.0
        self._whole, self._rate, self._lookahead = budget, rate, lookahead
        self._budget, self._clock = budget, math.inf

    def arrive(self, samples: int) -> None:
        """Note a new chunk. The time since the last `advance` went into waiting for it."""
        now = time.perf_counter()
        gap, self._clock = max(now - self._clock, 0), now
        if self.lag < 0:  # twice, so that waiting also uses up the lead from a first backlog
            self.lag = min(self.lag + 2 * gap, 0)
        else:
            self.lag = self.lag + gap if gap < IDLE_SECONDS else max(self.lag - gap, 0)
        # A chunk's first sample has already waited for its last.
        waited = (samples + self._lookahead) / self._rate
        self._budget = max(self._whole - waited, self._whole / 2)

    def advance(self, samples: int) -> None:
        """Note that so many samples are done with."""
        now = time.perf_counter()
        self.lag += now - self._clock - samples / self._rate
        self._clock = now

    @property
    def level(self) -> int:
        return bisect.bisect(_LEVELS, self.lag / self._budget)

    @property
    def time_for_passes(self) -> float:
        return _LAST_PASS * self._budget - self.lag

    @property
    def spare_time(self) -> float:
        """Until frames would be dropped."""
        return _LEVELS[-1] * self._budget - self.lag


def probe(source: Iterator[_Chunk], rate: float) -> tuple[bool, Iterator[_Chunk]]:
    """Whether a pipe's samples come at the air's pace, and all its chunks.

    Being behind looks the same for a radio and for a file that is piped in. So this reads ahead,
    until the source either lags or has given more than a radio could have. An empty chunk says that
    the source has paused.
    """
    chunks: list[_Chunk] = []
    begun, seconds = math.inf, 0.0
    try:
        for chunk in source:
            chunks.append(chunk)
            now, seconds = time.perf_counter(), seconds + len(chunk) / rate
            if not seconds:
                continue
            begun = min(begun, now)
            is_live = not len(chunk) or now - begun > seconds / _STORED_SPEED + _PROBE_GRACE
            if is_live or seconds > _PROBE_SECONDS:
                return is_live, itertools.chain(chunks, source)
    except Exception as error:
        return False, _failing(chunks, error)
    return False, iter(chunks)


def _failing(chunks: list[_Chunk], error: Exception) -> Iterator[_Chunk]:
    yield from chunks
    raise error
