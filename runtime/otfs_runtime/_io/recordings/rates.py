"""Settle whether a recording is at its frames' own sample rate, or must be resampled."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..._arrays import Array
from ..._errors import OtfsError
from ..._radio import FrameFormat, ReceivedFrame, Receiver
from .opening import Recording

# The samples that a trial may take. Those of a pipe wait in memory meanwhile.
TRIAL_SAMPLES, PIPE_TRIAL_SAMPLES = 1 << 24, 1 << 21
_ENOUGH_FRAMES = 3
_STEP = 1 << 13

MakeReceiver = Callable[[FrameFormat, float | None], Receiver]


@dataclass(frozen=True, eq=False)
class Tuning:
    """A receiver for a recording.

    Attributes:
        chunks: the recording from its start.
        recording_rate: the rate at which the receiver takes the samples to be.
        note: how an ambiguous rate was settled, if it was ambiguous.
    """

    receiver: Receiver
    chunks: Iterable[Array]
    recording_rate: float
    note: str | None = None


def tune(
    recording: Recording, fields: Mapping[str, Any], rate: float | None, make: MakeReceiver
) -> Tuning:
    """Make the receiver. Where the file's rate can be read in two ways, try both.

    Args:
        fields: those of `FrameFormat` that the user gave.
        rate: the recording's rate, if the user gave it.
        make: takes a format and `recording_rate`.
    """
    frame_format, stated = (
        dataclasses.replace(recording.frame_format, **fields),
        recording.sample_rate,
    )
    nominal = frame_format
    if not recording._states_format and "sample_rate" not in fields:
        nominal = dataclasses.replace(frame_format, sample_rate=FrameFormat.sample_rate)
    if rate is None and stated not in (None, recording.frame_format.sample_rate):
        rate = stated  # the file tells the two rates apart
    if rate is not None:
        return Tuning(make(nominal, rate), recording, rate)
    # Below the symbol rate, no resampling could bring the signal back.
    symbol_rate = nominal.sample_rate / nominal.samples_per_symbol
    if stated is None or stated == nominal.sample_rate or stated < symbol_rate:
        return Tuning(make(frame_format, None), recording, frame_format.sample_rate)
    as_is = make(frame_format, None)
    try:
        resampling = make(nominal, stated)
    except OtfsError:  # the receiver takes no such pair of rates, which leaves one reading
        return Tuning(as_is, recording, frame_format.sample_rate)
    return _try_both(recording, stated, as_is, resampling, make)


def _try_both(
    recording: Recording, stated: float, as_is: Receiver, resampling: Receiver, make: MakeReceiver
) -> Tuning:
    chunks: Iterable[Array] = recording
    trial, limit = recording._chunks, TRIAL_SAMPLES
    if recording.sample_count is None:
        failures: list[OtfsError] = []
        trial, kept = itertools.tee(_until_failure(recording, failures))
        chunks, limit = _then_failure(kept, failures), PIPE_TRIAL_SAMPLES
    plain, resampled = _run_trial(trial, limit, as_is, resampling)
    rates = describe_rates(stated, resampling.format.sample_rate)
    if resampled.merit > plain.merit:
        chosen, rate, way = resampling, stated, "resampled"
        flag = f"--recording-rate {stated:.10g}"
    else:
        chosen, rate, way = as_is, None, "read as it is"
        own = f"{as_is.format.sample_rate:.10g}"
        flag = f"--sample-rate {own} --recording-rate {own}"
    if plain.sound or resampled.sound:
        note = f"{rates}; its frames are sound when it is {way} ({flag} skips this trial)"
    else:
        note = f"{rates}; its start has no sound frame either way, and it is {way}"
    return Tuning(make(chosen.format, rate), chunks, rate or chosen.format.sample_rate, note)


@dataclass
class _Score:
    frames: int = 0
    sound: int = 0
    _snr_db: float = 0.0

    def add(self, frames: list[ReceivedFrame]) -> None:
        self.frames += len(frames)
        self.sound += sum(not frame.damaged for frame in frames)
        self._snr_db += sum(frame.snr_db for frame in frames)

    @property
    def merit(self) -> tuple[bool, bool, float]:
        """Nearly equal rates both give sound frames, and the right one gives a better SNR."""
        return self.sound > 0, self.frames > 0, self._snr_db / max(self.frames, 1)


def _run_trial(chunks: Iterable[Array], limit: int, *receivers: Receiver) -> list[_Score]:
    scores, taken = [_Score() for _ in receivers], 0
    pieces = (chunk[at : at + _STEP] for chunk in chunks for at in range(0, len(chunk), _STEP))
    with suppress(OtfsError):  # the run itself meets the same fault, after the frames before it
        for piece in pieces:
            for receiver, score in zip(receivers, scores, strict=True):
                score.add(receiver.feed(piece))
            taken += len(piece)
            if taken >= limit or any(score.sound >= _ENOUGH_FRAMES for score in scores):
                break
    for receiver, score in zip(receivers, scores, strict=True):
        score.add(receiver.flush())
    return scores


def _until_failure(chunks: Iterable[Array], failures: list[OtfsError]) -> Iterator[Array]:
    try:
        yield from chunks
    except OtfsError as error:
        failures.append(error)


def _then_failure(chunks: Iterable[Array], failures: list[OtfsError]) -> Iterator[Array]:
    yield from chunks
    if failures:
        raise failures[0]


def describe_rates(recording_rate: float, format_rate: float) -> str:
    return f"the recording is at {_rate(recording_rate)}, and the format at {_rate(format_rate)}"


def _rate(rate: float) -> str:
    return f"{rate / 1e6:.7g} MS/s" if rate >= 1e6 else f"{rate / 1e3:.7g} kS/s"
