"""Decide, over a stream, whether its frames are in the format that the receiver was told."""

import dataclasses
import math
from collections import deque

import numpy as np

from ..._arrays import Array
from ..._signal import MODULATIONS
from ..setup import Setup
from .audit import CONSTELLATION_NATS, Audit, likeliest_modulation, pilot_level
from .sampling import Readers, other_sampling
from .survey import describe_difference, survey

# Evidence for a rival to the format is a sum of nats over frames, held between two bounds so that
# it can follow a change.
_FLOOR, _SETTLED, _CONVINCED, _CEILING = -12.0, -8.0, 12.0, 40.0
_ROUTINE = 32  # one frame in so many is audited without cause
# An audit costs about fifteen frames' time. One that finds no constellation counts as several.
_AUDIT_BURST, _AUDIT_SHARE, _IN_VAIN = 48.0, 1 / 32, 3
_AUDIT_SECONDS, _SURVEY_SECONDS = 0.003, 0.15  # what a budget for delay must have room for
# A fading channel makes many frames suspect. So once this many have been sound, and the evidence
# has settled, only an unbroken run of as many suspect ones reopens the question.
_PROOF, _PROVEN_BURST = 6, 4.0
_SUSPECT_RUN = 3  # suspect frames in a row that start a survey, until then
_SCATTERED, _SCATTERED_AMONG = 3, 16  # frames. ETU makes a few in a hundred suspect.
_RECOVERY = 8  # sound frames in a row that end a survey's doubt
# Frames between surveys. The first ones may have had too few frames to go by.
_PAUSES = (1, 1, 2, 4, 32, 512, 2048)
_FOUND_PAUSES = 5  # a survey that finds a cause skips the short pauses
_FRAMES_AHEAD, _FRAMES_BACK = 3, 6  # a survey needs a few frames, and looks back if none follow
_FOCUS = 1 << 14  # the fewest samples that a survey looks at closely
# A signal with so much of its power in this share of the band is a tone, and no frames.
_TONE_POWER, _TONE_BAND = 0.9, 0.01
_WINDOW = 1 << 16  # samples that a survey can look back on
_STRETCH = 256  # samples over which loudness is measured
_LEVEL = "pilot level"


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
        found = other_sampling(self._readers, samples, focus, stated, not (unseen or self.tries))
        self.tries -= bool(self.tries) and not (unseen or found)
        cause = describe_difference(stated, found) if found else None
        # A prefix of a whole slot can pass for no prefix, and only `survey` tries its length.
        if stated.is_plain and (not found or found.frame_format.guard.endswith("zp")):
            return survey(samples, focus, stated, centre, unseen=unseen) or cause
        return cause


class FormatWatch:
    """Weighs the audits of frames, surveys the samples when they look wrong, and bounds both.

    Attributes:
        centre: of a preamble's possible carrier offsets, the nearest to this one is tried first.
            In turns per sample.
        settled: whether the evidence is firmly for the stated modulation and pilot level.
        spare_time: the seconds that checks may take before frames are lost.
    """

    def __init__(self, setup: Setup, readers: Readers) -> None:
        self._setup, self._survey, self.centre = setup, _Surveyor(readers), 0.0
        self._length, self._confirmed = setup.frame_length, -_ROUTINE
        rivals = [name for name in (*MODULATIONS, _LEVEL) if name != setup.frame_format.modulation]
        self._evidence = dict.fromkeys(rivals, 0.0)
        self.settled, self.spare_time = False, math.inf
        self._audits: deque[Audit] = deque(maxlen=32)
        self._credit, self._frames, self._found = _AUDIT_BURST, 0, False
        self._surveyed: str | None = None
        self._weighed: str | None = None
        self._sound_run = self._next_survey = self._surveys = 0
        self._suspects: deque[int] = deque(maxlen=_SCATTERED)  # the latest ones' numbers
        self._was_scattered = False
        self._sound_frames = self._suspect_frames = self._suspect_run = 0
        # The latest samples end at the stream's sample `_end`, and hold no frame after `_quiet`.
        self._blocks: deque[Array] = deque()
        self._held = self._end = self._quiet = self._sound_until = self._windows = 0
        self._loudest: tuple[float, Array] | None = None

    @property
    def doubt(self) -> str | None:
        return self._surveyed or self._weighed

    @property
    def _is_proven(self) -> bool:
        return self.settled and self._sound_frames >= _PROOF > self._suspect_run and not self.doubt

    @property
    def leaning(self) -> bool:
        """Whether a rival is ahead, though not yet by enough for a doubt."""
        return not self.doubt and max(self._evidence.values()) > _CONVINCED / 4

    def hear(self, block: Array) -> None:
        """Take the stream's next samples."""
        self._blocks.append(block)
        self._held, self._end = self._held + len(block), self._end + len(block)
        while self._held - len(self._blocks[0]) >= _WINDOW + self._length:
            self._held -= len(self._blocks.popleft())

    def _spend_audit(self) -> bool:
        """Whether the budget allows an audit, which it then counts."""
        reserve = (_AUDIT_BURST - _PROVEN_BURST) * self._is_proven
        is_allowed = self._credit - reserve >= 1
        self._credit -= is_allowed
        return is_allowed

    def wants_audit(self, suspicious: bool) -> bool:
        """Ask once for each frame."""
        self._frames += 1
        self._credit = min(self._credit + _AUDIT_SHARE, _AUDIT_BURST)
        wanted = suspicious or not self.settled or self._surveyed is not None
        is_due = self._frames % _ROUTINE == 0 and self._frames >= self._confirmed + _ROUTINE
        has_time = self.spare_time > _AUDIT_SECONDS * (2 if self.settled else 1)
        return has_time and (
            (is_due and self.settled) or ((wanted or is_due) and self._spend_audit())
        )

    def confirm(self) -> None:
        """Note a frame whose detection itself showed the format, in place of `wants_audit`."""
        self._confirmed = self._frames = self._frames + 1
        self._survey.tries = 0
        self._credit = min(self._credit + _AUDIT_SHARE, _AUDIT_BURST)
        if not self.settled:
            self._count(dict.fromkeys(self._evidence, _FLOOR))

    def weigh(self, audit: Audit) -> None:
        """Count a whole frame's evidence on the modulation and the pilot level."""
        if audit.best_fit < CONSTELLATION_NATS:
            self._credit -= _IN_VAIN
            return
        frame_format = self._setup.frame_format
        steps = {
            name: fit - audit.fits[frame_format.modulation] for name, fit in audit.fits.items()
        }
        steps[_LEVEL] = audit.level_misfit - 1 if audit.level_misfit else -audit.best_fit / 20
        self._count(steps)
        if self.settled:
            return
        self._audits.append(audit)
        if self._weighed or max(self._evidence.values()) >= _CONVINCED:
            modulation = likeliest_modulation(self._audits, frame_format.modulation, _CONVINCED / 2)
            level = pilot_level(self._audits, modulation)
            if abs(level - frame_format.pilot_db) < 1:
                level = frame_format.pilot_db
            found = dataclasses.replace(frame_format, modulation=modulation, pilot_db=level)
            self._weighed = describe_difference(
                self._setup, dataclasses.replace(self._setup, frame_format=found)
            )

    def _count(self, steps: dict[str, float]) -> None:
        for name, total in self._evidence.items():
            self._evidence[name] = min(max(total + steps[name], _FLOOR), _CEILING)
        self.settled = max(self._evidence.values()) <= _SETTLED
        if self.settled:
            self._audits.clear()
            self._weighed = None

    def judge(self, start: int, suspect: bool) -> None:
        """Note a frame, which is `suspect` if it may have been cut out in the wrong way."""
        self._quiet, self._found = start + self._length, True
        self._note(start, suspect)
        if not suspect and not self.doubt:
            self._sound_until = self._quiet

    def skip(self, start: int) -> None:
        """Note a frame that was not read."""
        self._quiet = start + self._length

    def miss(self, start: int) -> None:
        """Note a clear preamble with no pilot where the format puts it."""
        self._frames += 1
        self._note(start, suspect=True)

    def _note(self, start: int, suspect: bool) -> None:
        self._tally(suspect)
        # Suspect frames among more sound ones are accidents, and not a matter of format.
        prevail = self._suspect_run >= _SUSPECT_RUN or self._suspect_frames > self._sound_frames
        has_cause = (suspect and prevail and not self._is_proven) or bool(self._weighed)
        is_due = has_cause and self._frames >= self._next_survey
        if (is_due or self._are_scattered) and self._may_survey:
            self._was_scattered |= len(self._suspects) == _SCATTERED
            self._survey_near(start, is_due)

    def _tally(self, suspect: bool) -> None:
        self._sound_run = 0 if suspect else self._sound_run + 1
        self._suspect_run = self._suspect_run + 1 if suspect else 0
        self._sound_frames = 0 if self.doubt else self._sound_frames + (not suspect)
        self._suspect_frames += suspect
        if suspect:
            self._suspects.append(self._frames)
        if self._sound_run == _RECOVERY and self._surveyed:
            self._surveyed, self._surveys, self._credit = None, 0, _AUDIT_BURST
            self._evidence, self._weighed = dict.fromkeys(self._evidence, 0.0), None
            self.settled = False
        if self._sound_run == _PAUSES[-2]:
            self._surveys = self._next_survey = 0

    @property
    def _are_scattered(self) -> bool:
        """A wrong prefix spoils only some frames, so scattered ones earn a stream one survey."""
        if len(self._suspects) < _SCATTERED or self._was_scattered or self.doubt:
            return False
        return self._frames - self._suspects[0] < _SCATTERED_AMONG

    def _survey_near(self, start: int, is_run: bool) -> None:
        """Survey the frames around `start`. A run of suspect ones leaves out the sound ones."""
        length = self._length
        has_next_frames = start + _FRAMES_AHEAD * length < self._end
        begin = start - (length // 2 if is_run and has_next_frames else _FRAMES_BACK * length)
        if is_run:
            begin = max(begin, self._sound_until - length // 8)  # less some doubt in the timing
        samples = np.concatenate(self._blocks)[max(begin - (self._end - self._held), 0) :]
        found = self._search(samples, slice(0, max(2 * _FRAMES_BACK * length, _FOCUS)))
        self._surveyed = found or self._surveyed
        self._surveys = min(self._surveys + (_FOUND_PAUSES if found else 1), len(_PAUSES))
        self._next_survey = self._frames + _PAUSES[self._surveys - 1]

    @property
    def _may_survey(self) -> bool:
        """A stream that has given no sound frame has none to lose."""
        return self.spare_time > _SURVEY_SECONDS or not self._sound_until

    def _search(self, samples: Array, focus: slice, unseen: bool = False) -> str | None:
        if _is_tone(samples[focus]):
            return None
        return self._survey(samples, focus, self._setup, self.centre, unseen=unseen)

    def check_silence(self, ended: bool, pending_from: int | None) -> None:
        """Survey a stretch in which no frame was found: it may hold frames of another format.

        The samples from `pending_from` on hold a frame that is still being read.
        """
        length, unread = self._length, self._end - self._quiet
        silent = unread if pending_from is None else pending_from - self._quiet
        if silent >= (_WINDOW + length if not ended else length if self._found else 1):
            samples = np.concatenate(self._blocks)[-unread:]
            self._quiet, self._windows = self._end - (0 if ended else 2 * length), self._windows + 1
            loudness = float(_loudness(samples).max())
            if self._loudest is None or loudness > self._loudest[0]:
                self._loudest = (loudness, samples)
            ended = ended or self._windows % 64 == 2
        if ended and self._loudest and not self._surveyed and self._may_survey:
            samples, self._loudest = self._loudest[1], None
            begin = max(_STRETCH * int(_loudness(samples).argmax()) - _FOCUS // 2, 0)
            focus = slice(begin, begin + _FOCUS)
            self._surveyed = self._search(samples, focus, unseen=not self._found)
            self._sound_run = 0


def _loudness(samples: Array) -> Array:
    return np.add.reduceat(abs(samples) ** 2, np.arange(0, len(samples), _STRETCH))


def _is_tone(samples: Array) -> bool:
    """A DC offset does not count, since the receiver takes that out."""
    if len(samples) < _STRETCH:
        return False
    windowed = (samples - samples.mean()) * np.hanning(len(samples))
    powers = np.sort(abs(np.fft.fft(windowed)) ** 2)
    return bool(powers[-int(_TONE_BAND * len(powers)) :].sum() > _TONE_POWER * powers.sum())
