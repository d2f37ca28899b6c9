"""The second proof, for a file without the sent symbols.

The detected symbols must leave the stated noise, and sit on their constellation. A detector finds
points near any y, so the latter is shown by controls: frames that are off the constellation, and
are otherwise the same, must leave clearly more.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, complex_normal
from ..._signal import MODULATIONS, Qam, expected_errors
from .constellations import BY_DENSITY
from .conventions import mirrored
from .frames import POWER_DOUBT, read_frames, with_estimate
from .media import StoredFrames
from .reading import Reading
from .search import Outcome, Search, better, noise_fault
from .trial import SIGMAS, SMALL_SHARE, Trial, measure

_DETECTION_WORK = 3  # against a product with the channel
_MATRIX_WORK = 12  # times as much, since the kernel must prepare a stored matrix
_CONTROL_SPREAD = 2.3  # two detections of wrong readings differ by this many times 1/√n
_SURE_BER = 0.01  # an estimated channel can fit decisions that are more doubtful, even wrong ones
_UNEVEN = 1.6  # times the chance that two random symbols are equal. Half the points would give 2.
_SAME_BITS = 0.01  # the share by which two detections may differ, beyond their expected errors


@dataclass(frozen=True, eq=False)
class DetectedTrial(Trial):
    """`gain` is the factor on the scale that would leave least. `passes` refined the paths."""

    llr: Array
    gain: float
    passes: int


class DetectionSearch(Search):
    def attempt(self, reading: Reading, passes: int = 0) -> Trial:
        frames = read_frames(self.space, self.scout, reading, reading.link.trial_part)
        return self._detected(reading, frames, passes)

    def _detected(self, reading: Reading, frames: StoredFrames, passes: int = 0) -> DetectedTrial:
        detection, frames, error, _ = self.scout.detect(frames, passes)
        variances = _variances(detection.llr, frames.modulation) * frames.mask
        doubt = variances.sum((1, 2)) * frames.medium.energy / frames.y[0].size
        clean = frames.medium.through(detection.symbols)
        gain = 1 + np.vdot(clean, error).real / (np.vdot(clean, clean).real + 1e-300)
        found = vars(measure(reading, frames, error, doubt))
        return DetectedTrial(**found, llr=detection.llr, gain=gain, passes=passes)

    def work(self, reading: Reading) -> float:
        link, (size, slots) = reading.link, reading.link.place.grid
        builds_matrix = (
            reading.waveform != "otfs" or link.streams > 1 or reading.pulse == "slot-dft"
        )
        factor = max(slots, size / 16 * link.is_afdm) if builds_matrix else 1
        factor = _MATRIX_WORK if link.form == "matrix" else factor
        return super().work(reading) * (1 if link.form == "estimated" else _DETECTION_WORK * factor)

    def group(self, reading: Reading) -> float:
        """The bits for each sample. With more of them, any reading leaves less."""
        link = reading.link
        return MODULATIONS[reading.modulation] * math.prod(link.shape) / link.samples

    def judge(self, best: dict[Any, Trial]) -> Outcome:
        """The sparsest proved reading is taken, since a denser one fits whatever that one does."""
        outcomes, proved = [], None
        for group in sorted(best, key=lambda each: (best[each].leaves_more, each)):
            if proved:  # a sparser group gets one more chance, with the proved conventions
                if group > self.group(proved.trial.reading):
                    continue
                own = {k: getattr(best[group].reading, k) for k in ("link", "cells", "modulation")}
                carried = proved.trial.reading._replace(scale=None, **own)
                best[group] = self.best_of(best[group], self.listing.varied(carried, ()))
                if self.settled(best[group]).leaves_more:
                    continue
            best[group] = self.improved(best[group])
            trial = self.settled(best[group])
            fault = self._fault(trial)
            others = [] if fault else self._other_modulations(trial)
            rivals = self._rivals(best[group]) + others
            if not fault and (trial.left > SMALL_SHARE or trial.misfit_db > trial.chance_db):
                # So much may be left by frames that are taken for one frame's antennas.
                denser = [best[each].reading for each in best if each > group]
                rivals += [each for each in denser if each.modulation == trial.reading.modulation]
            outcomes.append(Outcome(trial, fault, rivals, is_final=not rivals))
            proved = proved if fault or others else outcomes[-1]
        # A dense constellation can blur a sparser one that leaves less, whose fault is the cause.
        faulty = [each.trial for each in outcomes if each.fault]
        outcomes = [
            each
            for each in outcomes
            if each.fault
            or not any(
                k.beats(each.trial) and self.group(k.reading) < self.group(each.trial.reading)
                for k in faulty
            )
        ]
        return proved or min(
            outcomes, key=lambda k: (bool(k.fault), abs(k.trial.misfit_db) * (not k.trial.is_noise))
        )

    def settled(self, trial: Trial) -> Trial:
        """The decisions show the scale better than y's power did, and twice is enough."""
        return super().settled(self._rescaled(self._rescaled(trial)))

    def _rescaled(self, trial: Trial) -> Trial:
        assert isinstance(trial, DetectedTrial)
        is_fixed = self.space.given.scale or trial.reading.link.form == "estimated"
        if is_fixed or not abs(trial.gain - 1) < POWER_DOUBT + SIGMAS / math.sqrt(trial.samples):
            return trial
        scale = float(f"{trial.scale * trial.gain:.4g}")
        return better(trial, self.tried(trial.reading._replace(scale=scale)) or trial)

    def _fault(self, trial: Trial) -> str | None:
        if not trial.is_noise:
            return noise_fault(trial)
        llr = _data_llr(trial)
        if trial.reading.link.form == "estimated" and expected_errors(llr) > _SURE_BER * llr.size:
            return "has decisions that are too doubtful to prove the channel that was fit to them"
        if not ((self.listing.modulation or _uses_all_points(llr)) and self.is_square(trial)):
            return f"does not show {trial.reading.modulation}, so it is wrong or the SNR is too low"
        return None

    def _rivals(self, best: Trial) -> list[Reading]:
        """The readings that leave about as little, and give other bits."""
        ours, group = _data_llr(best), self.group(best.reading)
        allowed = expected_errors(ours) + _SAME_BITS * ours.size
        trials = filter(None, self.trials.values())
        near = [
            each for each in trials if self.group(each.reading) == group and not best.beats(each)
        ]
        return [
            each.reading
            for each, theirs in zip(near, map(_data_llr, near), strict=True)
            if ours.shape != theirs.shape or np.count_nonzero((ours < 0) != (theirs < 0)) > allowed
        ]

    def _other_modulations(self, trial: Trial) -> list[Reading]:
        """If none is stated, a denser one is a rival until it is ruled out.

        A stated one may be stale, so a sparser one that leaves just the noise is its rival. Against
        a flag, that one must rule the denser out.
        """
        reading, at = trial.reading, BY_DENSITY.index(trial.reading.modulation)
        if not self.listing.modulation:
            denser = reading._replace(modulation=[*BY_DENSITY, "a denser one"][at + 1])
            return [] if self.rules_out_denser(trial) else [denser]
        is_estimated, given = reading.link.form == "estimated", self.space.given
        reading = reading if is_estimated else reading._replace(scale=given.scale)
        sparser = (self.tried(reading._replace(modulation=each)) for each in BY_DENSITY[:at])
        is_open = not (given.modulation or is_estimated)
        return [
            each.reading
            for each in filter(None, sparser)
            if not self._fault(each)
            and ((is_open and each.misfit_db < each.chance_db) or self.rules_out_denser(each))
        ]

    def frames(self, trial: Trial) -> StoredFrames:
        """Those of a trial, with any pilots that it found. There are too many to keep."""
        assert isinstance(trial, DetectedTrial)
        frames = read_frames(self.space, self.scout, trial.scaled, trial.reading.link.trial_part)
        changes = trial.passes or frames.finds_pilots
        return self.scout.detect(frames, trial.passes).frames if changes else frames

    def is_square(self, trial: Trial) -> bool:
        """The first control is the data turned by 45°, which does no harm to a wrong reading."""
        frames = self.frames(trial)
        pilots = frames.medium.through(frames.pilots)
        return self._leaves_less(
            trial, frames, (frames.y - pilots) * np.exp(0.25j * np.pi) + pilots
        )

    def rules_out_denser(self, trial: Trial) -> bool:
        """The second is the next denser constellation, with the stated noise and with none."""
        frames, modulation, rng = (
            self.frames(trial),
            trial.reading.modulation,
            np.random.default_rng(0),
        )
        levels = len(Qam(modulation).levels) * (1 if modulation == "bpsk" else 2)
        odd = 2 * rng.integers(levels, size=(*frames.mask.shape, 2)) + 1 - levels
        symbols = odd @ [1, 1j] * math.sqrt(1.5 / (levels**2 - 1))
        y = frames.medium.through(symbols * frames.mask + frames.pilots)
        noise = complex_normal(rng, y.shape) * np.sqrt(frames.noise_var)[:, None, None, None]
        return all(self._leaves_less(trial, frames, each) for each in (y + noise, y))

    def _leaves_less(self, trial: Trial, frames: StoredFrames, y: Array) -> bool:
        """The control gets all that the trial had, and so its own estimate of the channel."""
        control = replace(frames, y=y)
        if trial.reading.link.form == "estimated":
            control = with_estimate(self.scout, trial.reading, control)
        margin = math.exp(_CONTROL_SPREAD * SIGMAS / math.sqrt(trial.samples))
        return self._detected(trial.reading, control).left > trial.left * margin


def _data_llr(trial: Trial) -> Array:
    """[symbols, bits], in the file's order."""
    assert isinstance(trial, DetectedTrial)
    llr = mirrored(trial.llr, trial.reading.isfft)
    return np.asarray(llr[llr.any(-1)])


def _uses_all_points(llr: Array) -> bool:
    """Whether two symbols are equal about as seldom as two random ones are."""
    width, pairs = llr.shape[1], len(llr) * (len(llr) - 1)
    counts = np.bincount((llr < 0) @ (1 << np.arange(width)))
    chance = SIGMAS * math.sqrt(2 * pairs << width)
    return bool((counts @ (counts - 1) << width) <= _UNEVEN * pairs + chance)


def _variances(llr: Array, modulation: str) -> Array:
    """Of each symbol, by its bits' LLRs."""
    qam = Qam(modulation)
    by_axis = llr.reshape(*llr.shape[:-1], qam.labels.shape[1], -1).swapaxes(-1, -2)
    logits = -by_axis.astype(float) @ qam.labels.T
    chances = np.exp(logits - logits.max(-1, keepdims=True))
    chances /= chances.sum(-1, keepdims=True)
    return np.asarray((chances @ qam.levels**2 - (chances @ qam.levels) ** 2).sum(-1).clip(0))
