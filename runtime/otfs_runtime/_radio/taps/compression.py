"""Say so when the pilots arrive weaker than they should, as they do from a strained amplifier."""

import math
import statistics
import warnings
from collections import deque

from ..._errors import AccuracyWarning

_FRAMES = 9
_LEAST_LOSS_DB = 1.0


class CompressionWatch:
    """Warns once."""

    def __init__(self) -> None:
        self._levels: deque[float] = deque(maxlen=_FRAMES)
        self._has_warned = False

    def add(self, level: float) -> None:
        """Count a frame's pilot, by its amplitude over the format's."""
        self._levels.append(max(level, 1e-3))

    def check(self) -> None:
        if self._has_warned or len(self._levels) < _FRAMES:
            return
        loss_db = -20 * math.log10(statistics.median(self._levels))
        if loss_db > _LEAST_LOSS_DB:
            self._has_warned = True
            warnings.warn(
                f"the pilots arrive {loss_db:.1f} dB too weak, which the receiver makes up for. "
                "The sender's amplifier probably compresses its peaks: send at a lower level, or "
                "give both ends a lower --pilot-db. Or the sender's --pilot-db is lower already",
                AccuracyWarning,
                stacklevel=2,
            )
