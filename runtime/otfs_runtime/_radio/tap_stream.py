"""A stream read by the kernel, with taps estimated from the preamble, the pilot and the data."""

import functools
import math
import time
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import OtfsError
from .diagnosis.audit import BLURRED, audit
from .diagnosis.equalise import equalise_taps
from .diagnosis.sampling import Readers, other_sampling
from .diagnosis.survey import describe, survey
from .frame import ReceivedFrame
from .paths.refine import POOR_FIT_DB
from .setup import Setup
from .stream import DROWNED_DB, FAINT_MATCH, SHAPELESS, STRAINED_DB, Stream, is_noisier
from .taps.tap_reader import STAGES, Reading

_GUESSES = 0.25  # an expected BER at which a frame holds nothing of use
_POOR = 0.15  # one at which a second sign of trouble is enough
_LEAST_STEP_DB = 0.7


class TapStream(Stream):
    def __init__(
        self, setup: Setup, readers: Readers, passes: int, threads: int, seconds: dict[str, float]
    ) -> None:
        self._surveyor = _Surveyor(readers)
        super().__init__(setup, self._surveyor, seconds)
        self._reader, self._options = readers(setup.layout.guard), (passes, threads)
        self._kernel: Any = None
        self._was_shapeless = False  # the last frame that showed it either way

    def _read(self, block: Array | None, wait: bool) -> None:
        if self._kernel is None:
            self._kernel = self._reader.open(self._setup, *self._options)
        searched, seconds = self._kernel.search_ns, self._seconds
        try:
            readings = self._kernel.push(block, wait)
        except ValueError as error:
            raise OtfsError(str(error)) from error
        self._clock = time.perf_counter()
        seconds[STAGES[0]] += 1e-9 * (self._kernel.search_ns - searched)
        for reading in map(Reading._make, readings):
            for stage, spent in zip(STAGES, reading.nanoseconds, strict=True):
                seconds[stage] += 1e-9 * spent
            if reading.has_frame:
                self._check(reading)
            elif reading.match > FAINT_MATCH and not reading.is_cut_short:
                self._watch.miss(round(reading.start))

    def _read_last(self) -> None:
        self._read(None, True)
        self._kernel = None

    def _check(self, reading: Reading) -> None:
        watch, start, noise = self._watch, round(reading.start), reading.noise
        residual_db = 10 * math.log10(reading.misfit + 1e-30)
        jumped = self._noise_jumped(noise, reading.power)
        if reading.is_clear and not reading.is_cut_short:
            watch.confirm()
            self._surveyor.tries, odd, shapeless = 0, False, False
            self._was_shapeless = False
        else:
            odd, shapeless = self._examine(reading, residual_db, jumped)
        watch.centre = reading.turns
        watch.judge(start, odd)
        frame = ReceivedFrame._deferred(
            functools.partial(self._reader.paths, reading.sketch),
            bits=np.frombuffer(reading.bits, np.uint8),
            llr=np.frombuffer(reading.llr, np.float32),
            start=start,
            carrier_offset=reading.turns * self._setup.symbol_rate + self._setup.carrier_offset,
            noise_var=noise,
            residual_db=residual_db,
            damaged=residual_db > POOR_FIT_DB or reading.is_cut_short or jumped or shapeless,
            symbols=np.frombuffer(reading.estimates, np.complex64),
            _power=reading.power,
        )
        self._emit(frame, watch.settled and not odd)

    def _examine(self, reading: Reading, residual_db: float, jumped: bool) -> tuple[bool, bool]:
        """Whether the frame may have been cut out wrongly, and whether its bits are guesses."""
        snr_db = 10 * math.log10(reading.power / reading.noise + 1e-30)
        noisier = is_noisier(snr_db, reading.match)
        stepped = abs(20 * math.log10(reading.gain_step)) > _LEAST_STEP_DB
        odd = residual_db > STRAINED_DB or noisier or reading.match < FAINT_MATCH
        ber = reading.errors / len(reading.bits)
        shapeless = ber > _GUESSES or (noisier and (snr_db < DROWNED_DB or ber > _POOR))
        wanted = self._watch.wants_audit(odd or stepped or jumped)
        if wanted and reading.symbols and (found := self._reader.by_pilot_alone(reading)):
            result = audit(equalise_taps(*found, self._layout.data_mask), self._layout)
            self._was_shapeless = shapeless = shapeless or result.shape < SHAPELESS
            odd = odd or result.blur > BLURRED or (result.uneven_edges and self._setup.is_plain)
            if not reading.is_cut_short and result.blur <= BLURRED:
                self._watch.weigh(result)
        elif ber <= _POOR:
            self._was_shapeless = False
        else:  # Interference can outlast the budget for audits.
            shapeless = shapeless or (odd and (wanted or self._was_shapeless))
        return odd or shapeless or reading.is_cut_short, shapeless


class _Surveyor:
    """Tries other sample rates and guards first, unless frames have shown the stated ones right.

    Attributes:
        tries: how often that is still worth doing for frames that were found but look wrong.
    """

    def __init__(self, readers: Readers) -> None:
        self._readers, self.tries = readers, 2

    def __call__(
        self, samples: Array, focus: slice, stated: Setup, centre: float, *, unseen: bool = False
    ) -> str | None:
        found = None
        if unseen or self.tries:
            found = other_sampling(self._readers, samples, focus, stated)
            self.tries -= not (unseen or found)
        cause = describe(stated, found) if found else None
        # A prefix of a whole slot can pass for no prefix, and only `survey` tries its length.
        if stated.is_plain and (not found or found.layout.guard.endswith("zp")):
            return survey(samples, focus, stated, centre, unseen=unseen) or cause
        return cause
