"""Settle what a recording leaves open: the rate of its frames, and the format of a sent file.

Each possibility gets a receiver. All hear the samples side by side, until one has proved itself.
So a transmitter may start at any time, and no sample has to be kept.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..._arrays import Array
from ..._errors import OtfsError
from ..._radio import SENDING_FIELDS, FrameFormat, Framing, ReceivedFrame, Receiver, checked
from .opening import Recording

_ENOUGH_FRAMES = 3  # sound ones, so that their mean SNR can tell nearly equal rates apart
_MOST_HELD = 1 << 21  # samples in the frames that wait for the verdict
_STEP = 1 << 13  # samples

MakeReceiver = Callable[[FrameFormat, float | None], Receiver]


@dataclass(frozen=True, eq=False)
class Tuning:
    """A receiver for a recording.

    Attributes:
        frames: all of the recording's.
        recording_rate: the rate at which the receiver takes the samples to be.
        note: how an ambiguous rate was settled, if it was ambiguous.
    """

    receiver: Receiver
    frames: Iterable[ReceivedFrame]
    recording_rate: float
    note: str | None = None


class _Entrant:
    """One receiver on trial. With `has_payload`, a frame is sound only if it holds a piece."""

    def __init__(self, receiver: Receiver, rate: float | None, has_payload: bool) -> None:
        self.receiver, self.rate, self.sound = receiver, rate, 0
        self.frames: list[ReceivedFrame] = []
        self._framing = Framing(receiver.format.bits_per_frame) if has_payload else None

    def add(self, frames: list[ReceivedFrame]) -> None:
        self.frames += frames
        self.sound += sum(map(self._is_sound, frames))

    def _is_sound(self, frame: ReceivedFrame) -> bool:
        return self._framing.unpack(frame.bits) is not None if self._framing else not frame.damaged

    @property
    def is_done(self) -> bool:
        held = len(self.frames) * self.receiver.format.samples_per_frame
        return self.sound >= _ENOUGH_FRAMES or held > _MOST_HELD

    def merit(self) -> tuple[bool, float]:
        """Nearly equal rates both give sound frames, and the right one gives a better SNR."""
        if not self.sound:
            return False, len(self.frames)
        return True, sum(frame.snr_db for frame in self.frames) / len(self.frames)


def tune(
    recording: Recording,
    chunks: Iterable[Array],
    fields: Mapping[str, Any],
    rate: float | None,
    make: MakeReceiver,
    has_payload: bool,
) -> Tuning:
    """Choose the receiver.

    Args:
        chunks: the recording's.
        fields: those of `FrameFormat` that the user gave.
        rate: the recording's rate, if the user gave it.
        make: takes a format and `recording_rate`.
        has_payload: the frames are from `transmit`, whose defaults are then tried too.
    """
    variants = [fields]
    if has_payload and not recording._states_format and not SENDING_FIELDS.keys() <= fields.keys():
        variants.append({**SENDING_FIELDS, **fields})
    entrants, refusals = [], []
    for each, (sent_at, taken_at) in itertools.product(variants, _rates(recording, fields, rate)):
        try:
            frame_format = dataclasses.replace(recording.frame_format, **{**each, **sent_at})
            entrants.append(_Entrant(make(frame_format, taken_at), taken_at, has_payload))
        except OtfsError as error:  # such as a rate below the symbol rate, or no room for a code
            refusals.append(error)
    if not entrants:
        raise refusals[0]
    best, rest = _race(entrants, chunks)
    note = _note(best, entrants) if len({each.rate for each in entrants}) > 1 else None
    frames = itertools.chain(best.frames, rest)
    return Tuning(best.receiver, frames, best.rate or best.receiver.format.sample_rate, note)


def _rates(
    recording: Recording, fields: Mapping[str, Any], rate: float | None
) -> list[tuple[dict[str, float], float | None]]:
    """The ways to read the rates, each as a change to the format and a `recording_rate`."""
    stated, own = recording.sample_rate, recording.frame_format.sample_rate
    usual = own if recording._states_format else FrameFormat.sample_rate
    nominal = {"sample_rate": fields.get("sample_rate", usual)}
    if rate is None and stated not in (None, own):
        rate = stated  # the file tells the two rates apart
    if rate is not None:
        return [(nominal, rate)]
    if stated in (None, nominal["sample_rate"]):
        return [({}, None)]
    return [({}, None), (nominal, stated)]


def _race(
    entrants: list[_Entrant], chunks: Iterable[Array]
) -> tuple[_Entrant, Iterable[ReceivedFrame]]:
    """The best one, and the frames after those that it holds."""
    if len(entrants) == 1:
        return entrants[0], entrants[0].receiver.receive(chunks)
    source = checked(chunks)
    rest: Iterable[ReceivedFrame] = ()
    try:
        for chunk in source:
            for end in range(_STEP, len(chunk) + _STEP, _STEP):
                for each in entrants:
                    each.add(each.receiver.feed(chunk[end - _STEP : end]))
                if any(each.is_done for each in entrants):
                    best = max(entrants, key=_Entrant.merit)
                    return best, best.receiver.receive(itertools.chain([chunk[end:]], source))
    except OtfsError as error:
        rest = _failing(error)
    for each in entrants:
        each.add(each.receiver.flush())
    return max(entrants, key=_Entrant.merit), rest


def _failing(error: OtfsError) -> Iterator[ReceivedFrame]:
    yield from ()
    raise error


def _note(best: _Entrant, entrants: list[_Entrant]) -> str:
    stated, nominal = next((each.rate, each.receiver.format) for each in entrants if each.rate)
    rates, own = describe_rates(stated, nominal.sample_rate), best.receiver.format.sample_rate
    way = "resampled" if best.rate else "read as it is"
    if not best.sound:
        return f"{rates}; it gave no sound frame either way, and is {way}"
    flags = f"--sample-rate {own:.10g} " * (not best.rate)
    flags += f"--recording-rate {best.rate or own:.10g}"
    return f"{rates}; its frames are sound when it is {way} ({flags} skips this trial)"


def describe_rates(recording_rate: float, format_rate: float) -> str:
    return f"the recording is at {_rate(recording_rate)}, and the format at {_rate(format_rate)}"


def _rate(rate: float) -> str:
    return f"{rate / 1e6:.7g} MS/s" if rate >= 1e6 else f"{rate / 1e3:.7g} kS/s"
