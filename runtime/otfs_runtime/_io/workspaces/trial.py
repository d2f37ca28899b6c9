"""A reading tried on the first frames, and the test that both proofs share: is the rest noise?

Evidence is counted in nats. If two readings leave the powers a and b in n samples, the first is
ahead by n·ln(b/a).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from .media import StoredFrames, power
from .reading import Reading

SIGMAS = 3.5  # of chance, which moves the power of n samples by a share of 1/√n
CLEAR_NATS = 8.0  # chance puts a wrong reading so far ahead of the right one once in 3,000 times
SMALL_SHARE = 0.1  # of y's power. A reading that leaves more may be right only in part.
_STATED_DB = 2.0  # right readings of public simulators were this near to their stated noise
_GUESSED_DB = 0.3  # for a noise level that is itself a guess


@dataclass(frozen=True, eq=False)
class Trial:
    """What a reading leaves of the first frames.

    Attributes:
        scale: the reading's own, or the one that was measured for it.
        left: the share of y's power that is left. Soft decisions can lie anywhere, so their
            variance counts as left too.
        residual: the power of y − Hx over the stated noise.
        absorbed: at most this share of the noise has gone into soft decisions.
    """

    reading: Reading
    samples: int
    scale: float
    left: float
    residual: float
    absorbed: float

    @property
    def scaled(self) -> Reading:
        return self.reading._replace(scale=self.scale)

    @property
    def misfit_db(self) -> float:
        """How far the residual is above or below what the stated noise would leave."""
        return 10 * math.log10(max(self.residual, min(self.residual + self.absorbed, 1)))

    @property
    def chance_db(self) -> float:
        return 10 * math.log10(math.e) * SIGMAS / math.sqrt(self.samples)

    @property
    def is_noise(self) -> bool:
        if self.reading.noise and self.reading.noise.is_guess:
            return self.left < SMALL_SHARE and abs(self.misfit_db) < _GUESSED_DB + self.chance_db
        return abs(self.misfit_db) < math.hypot(_STATED_DB, self.chance_db)

    @property
    def leaves_more(self) -> bool:
        return self.misfit_db > 0 and not self.is_noise

    def beats(self, other: "Trial") -> bool:
        """Whether it leaves clearly less. Doubtful decisions add their own chance."""
        count = min(self.samples, other.samples)
        doubt = SIGMAS * math.sqrt(count * min(self.absorbed, other.absorbed, 1))
        return count * math.log(other.left / self.left) > CLEAR_NATS + doubt


def measure(
    reading: Reading, frames: StoredFrames, error: Array, doubt: Array | float = 0
) -> Trial:
    """`error` is y − Hx, and `doubt` [B] is the power that the variance of x would add to it."""
    left, noise = frames.floored(power(error)), frames.floored(frames.noise_var)
    if not reading.noise:  # then it is what a typical cell leaves, since a misfit gathers in a few
        cells = abs(error.reshape(len(error), -1)) ** 2
        noise = frames.floored(np.median(cells, 1) / math.log(2))
    share = float((left + doubt).sum() / power(frames.y).sum()) * math.exp(frames.fitted)
    if not math.isfinite(share):
        raise OtfsError("y, the channel and the noise hold NaN, or are too far apart in size")
    residual = float(np.mean(left / noise))
    return Trial(
        reading, frames.y.size, frames.scale, share, residual, float(np.mean(doubt / noise))
    )


def likeness(first: Array, second: Array) -> float:
    """The correlation, from −1 to 1."""
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second).real / (norms + 1e-300))
