"""One stream of samples, from its first to its last: what the two estimators have in common."""

import dataclasses
import math
import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .diagnosis.watch import FormatWatch, Surveyor
from .frame import ReceivedFrame
from .pacing import Pacer
from .setup import Setup, swapped

BLOCK = 1 << 16  # the most new samples that are taken at once
NOISE_LIKE_NATS = 2.0  # nats of constellation, below which a frame's bits are guesses
WEAK_MATCH = 0.7  # a preamble's match at an SNR of about 4 dB
SUSPECT_RESIDUAL_DB = 1.5  # a residual that is worth a closer look
LOW_SNR_DB = 5.0  # an SNR that is no fade, if the preamble came through well
_NOISE_JUMP = 4  # a power ratio (6 dB) over the median of recent frames, which no fade explains
_SNR_SHORTFALL_DB = 4  # against the preamble, whose estimate of the SNR is rough
_BEST_MATCH_GAP = 0.02  # side lobes keep a match this far from 1, so it shows no SNR above 17 dB
_LONGEST_WAIT = 16  # in frame lengths


class Stream:
    """Turns samples into frames. A subclass finds and detects them.

    Attributes:
        taken: the number of samples so far.
        doubt: the latest that the stream has raised.
        dropped: the frames that were not read, to keep within the budget for delay.
    """

    def __init__(self, setup: Setup, surveyor: Surveyor, seconds: dict[str, float]) -> None:
        self.taken = self.dropped = 0
        self._pacer: Pacer | None = None
        self._frames_at_once = 1  # between two looks at the lag; a graph needs its batches
        self.doubt: str | None = None
        self._setup, self._format, self._seconds = setup, setup.frame_format, seconds
        self._watch, self._length = FormatWatch(setup, surveyor), setup.frame_length
        self._noises: deque[float] = deque(maxlen=7)
        self._shares = self._noises.copy()
        # Frames that have not gone out yet. A doubt that arises now bears on the last `_unsure`.
        self._held: list[ReceivedFrame] = []
        self._unsure, self._clock = 0, 0.0
        self._ramp = np.ones(0, complex)  # takes the stated carrier offset out of a block
        self._pending_from: int | None = None  # the first sample of a frame that is being read

    def pace(self, budget: float) -> None:
        """Keep within so many seconds of delay from now on."""
        self._pacer = self._pacer or Pacer(budget, self._setup.rate, self._length // 2)

    def take(self, samples: Array, wait: bool) -> Iterator[ReceivedFrame]:
        """Without `wait`, frames may stay with helper threads until a later call."""
        pacer, step = self._pacer, BLOCK
        if pacer:
            pacer.arrive(len(samples))
            step = min(self._length * self._frames_at_once, BLOCK)
        for start in range(0, len(samples), step):
            block = self._tuned(samples[start : start + step])
            self._watch.hear(block)
            self.taken += len(block)
            self._watch.spare_time = pacer.spare_time if pacer else math.inf
            self._read(block, wait and start + step >= len(samples))
            self._check_silence(ended=False)
            yield from self._release()
            if pacer:
                pacer.advance(len(block))

    def finish(self) -> list[ReceivedFrame]:
        self._watch.spare_time = math.inf
        self._read_last()
        self._check_silence(ended=True)
        return self.salvage()

    def pause(self) -> list[ReceivedFrame]:
        """The frames that have come whole, for a source that may be silent for long."""
        return self.salvage()

    def salvage(self) -> list[ReceivedFrame]:
        """The frames that are complete, for a stream that goes no further."""
        frames, self._held = self._held, []
        return frames

    def _read(self, block: Array, wait: bool) -> None:
        """Take the next complex64 samples, and `_emit` the frames that are complete."""
        raise NotImplementedError

    def _read_last(self) -> None:
        raise NotImplementedError

    def _emit(self, frame: ReceivedFrame, sound: bool) -> None:
        """`sound` says that nothing about the frame gives pause."""
        frames = self._held
        frames.append(frame)
        self._unsure = 0 if sound else self._unsure + 1
        if doubt := self._watch.doubt:
            marked = slice(-max(self._unsure, 1), None)
            frames[marked] = [
                each if each.crc_ok else dataclasses.replace(each, damaged=True, doubt=doubt)
                for each in frames[marked]
            ]
            self.doubt, self._unsure = doubt, 0

    def _release(self) -> list[ReceivedFrame]:
        """The frames that need not wait a little for the evidence on their format."""
        ready = len(self._held)
        watch = self._watch
        is_open = ready and self._held[-1].damaged and not (watch.settled or watch.doubt)
        if self._unsure and (watch.leaning or (is_open and not self._pacer)):
            overdue = self.taken - _LONGEST_WAIT * self._length
            ready = max(ready - self._unsure, sum(frame.start < overdue for frame in self._held))
        frames, self._held = self._held[:ready], self._held[ready:]
        return frames

    def _tuned(self, block: Array) -> Array:
        block = swapped(block) if self._setup.swap_iq else block
        if self._setup.carrier_offset:
            turns = self._setup.carrier_offset / self._setup.rate
            if len(self._ramp) < len(block):
                self._ramp = np.exp(-2j * np.pi * turns * np.arange(len(block)))
            block = (
                block * self._ramp[: len(block)] * np.exp(-2j * np.pi * (turns * self.taken % 1))
            )
        return block.astype(np.complex64)

    def _check_silence(self, ended: bool) -> None:
        self._watch.check_silence(ended, self._pending_from)
        self.doubt = self._watch.doubt or self.doubt
        self._lap("fit check and output")

    def _noise_jumped(self, noise_var: float, power: float) -> bool:
        """A break inside a frame passes for noise. A change of gain raises the noise too, but
        leaves the SNR as it was."""
        share, middle = noise_var / (power + 1e-300), (len(self._noises) - 1) // 2
        jumped = (
            middle >= 0
            and noise_var > _NOISE_JUMP * sorted(self._noises)[middle]
            and share > _NOISE_JUMP * sorted(self._shares)[middle]
        )
        self._noises.append(noise_var)
        self._shares.append(share)
        return jumped

    def _lap(self, stage: str) -> None:
        now = time.perf_counter()
        self._seconds[stage] += now - self._clock
        self._clock = now


def is_noisier(snr_db: float, match: float) -> bool:
    """Whether a frame is well noisier than its preamble, whose match is about SNR/(1 + SNR)."""
    preamble_snr = match / max(1 - match, _BEST_MATCH_GAP)
    return bool(10 ** ((snr_db + _SNR_SHORTFALL_DB) / 10) < preamble_snr)
