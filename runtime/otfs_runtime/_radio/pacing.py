"""Measure how far the receiver trails the air, and choose what to shed to keep within a budget."""

import bisect
import math
import time

IDLE_SECONDS = 3e-4  # a source that takes longer than this had no samples ready
# The shares of the budget at which each level begins. The kernel's radio/allowance.h says what the
# levels allow, and the last drops frames.
_LEVELS = (0.25, 0.4, 0.55, 0.7, 0.9)
DROPPING = len(_LEVELS)
_LAST_PASS = 0.7  # no data pass starts once this share is used up


class Pacer:
    """The lag grows with the time that samples take, and shrinks with their time on the air.

    Attributes:
        lag: in seconds. It is negative while a source is ahead of the air, as a file can be.
        worst_lag: the largest so far.
        step: the samples to take between two looks at the lag.
    """

    def __init__(self, budget: float, rate: float, lookahead: int, step: int) -> None:
        """An infinite `budget` sheds nothing. A frame comes out no sooner than `lookahead` samples
        after its end."""
        self.lag = self.worst_lag = 0.0
        self.has_budget, self.step = budget < math.inf, step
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
        self._clock, self.worst_lag = now, max(self.worst_lag, self.lag)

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
