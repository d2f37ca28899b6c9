"""One stream of samples, from its first to its last, on its way through the kernel."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import OtfsError
from .diagnosis.examiner import Examiner
from .frame import ReceivedFrame
from .pacing import DROPPING, Pacer
from .setup import Setup, swapped
from .taps.tap_reader import STAGES, FrameReport

BLOCK = 1 << 16  # the most new samples that are taken at once
_LONGEST_WAIT = 16  # in frame lengths


class Stream:
    """Turns samples into frames.

    Attributes:
        taken: the number of samples so far.
        doubt: the latest that the stream has raised.
        dropped: the frames that were not read, to keep within the budget for delay.
    """

    def __init__(
        self,
        setup: Setup,
        open_kernel: Callable[[], Any],
        examiner: Examiner,
        pacer: Pacer,
        seconds: dict[str, float],
    ) -> None:
        self.taken = self.dropped = 0
        self.doubt: str | None = None
        self.pacer, self._setup, self._seconds = pacer, setup, seconds
        self._examiner, self._watch = examiner, examiner.watch
        self._open_kernel, self._length = open_kernel, setup.frame_length
        self._kernel: Any = None
        # Frames that have not gone out yet. A doubt that arises now bears on the last `_unsure`.
        self._held: list[ReceivedFrame] = []
        self._unsure, self._clock = 0, 0.0
        self._ramp = np.ones(0, complex)  # takes the stated carrier offset out of a block

    def take(self, samples: Array, wait: bool) -> Iterator[ReceivedFrame]:
        """Without `wait`, frames may stay with helper threads until a later call."""
        pacer = self.pacer
        pacer.arrive(len(samples))
        step = min(pacer.step, BLOCK) if pacer.has_budget else BLOCK
        for start in range(0, len(samples), step):
            block = self._tuned(samples[start : start + step])
            self._watch.hear(block)
            self.taken += len(block)
            self._watch.spare_time = pacer.spare_time
            self._read(block, wait and start + step >= len(samples))
            self._check_silence(ended=False)
            yield from self._release()
            pacer.advance(len(block))

    def finish(self) -> list[ReceivedFrame]:
        self._watch.spare_time = math.inf
        self._read(None, True)
        self._check_silence(ended=True)
        self._kernel = None
        return self.salvage()

    def pause(self) -> list[ReceivedFrame]:
        """The frames that have come whole, for a source that may be silent for long."""
        if self._kernel is not None:
            self._kernel.pause()
            self._read(np.zeros(0, np.complex64), True)
        return self.salvage()

    def salvage(self) -> list[ReceivedFrame]:
        """The frames that are complete, for a stream that goes no further."""
        frames, self._held = self._held, []
        return frames

    def _read(self, block: Array | None, wait: bool) -> None:
        """Take the next complex64 samples, or None after the last."""
        if self._kernel is None:
            self._kernel = self._open_kernel()
        if self.pacer.has_budget:
            self._kernel.shed(self.pacer.level, self.pacer.time_for_passes)
        done: list[tuple[Any, ...]] = []
        try:
            self._kernel.push(block, wait, done)
            if done or block is None:
                for stage, spent in zip(STAGES, self._kernel.take_times(), strict=True):
                    self._seconds[stage] += 1e-9 * spent
        except OtfsError:
            raise
        except ValueError as error:
            raise OtfsError(str(error)) from error
        finally:
            self._clock = time.perf_counter()
            for report in map(FrameReport._make, done):
                self._take_report(report)
        if done:
            self._examiner.compression.check()

    def _take_report(self, report: FrameReport) -> None:
        if report.has_frame:
            self._hold(*self._examiner.frame_of(report))
        elif report.shed == DROPPING:
            self.dropped += not report.is_cut_short
            self._watch.skip(round(report.start))
        else:
            self._examiner.note_no_frame(report)

    def _hold(self, frame: ReceivedFrame, sound: bool) -> None:
        frames = self._held
        frames.append(frame)
        self.doubt = frame.doubt or self.doubt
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
        if self._unsure and (watch.leaning or (is_open and not self.pacer.has_budget)):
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
        self._watch.check_silence(ended, self._kernel.pending)
        self.doubt = self._watch.doubt or self.doubt
        self._seconds["fit check and output"] += time.perf_counter() - self._clock
