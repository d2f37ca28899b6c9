"""Notice frames that keep misfitting their channel, and look for the convention that would fit.

matlab/src/fit_check.h does the same for MATLAB's conventions.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Array, mean_power
from ._detection import Detection, PendingMisfit
from ._errors import OtfsError
from ._signal import MODULATIONS, AnyChannel, Channel, Qam, TapChannel, expected_errors

SHORT_REST, LONG_REST = 20, 512  # frames between rounds, where the misfit is free and where not
REAL_Y = "y: is real; was its imaginary part lost?"
# A round of frames ends at so many that fit, if they are half of it, or at so many that do not.
# The last few are kept.
_SOUND, _ODD, _KEPT = 4, 14, 4
_REST_AFTER_HIGH, _REST_AFTER_LOW = 1024, 128  # frames
# Soft decisions absorb noise, so a low misfit says only that the detector is unsure. That is usual
# at a low SNR, so only one such round in many has trials.
_LESS_NOISE, _TRIAL_SPACING = 30, 128
_SURE_BER = 0.02  # the LLRs expect more with a wrong constellation, at any SNR
# A residual that a few wrong symbols would leave says nothing of conventions. It is this share of
# y's power, over the energy of qammod's constellation.
_FEW_ERRORS = 0.1
_OTHERS = (
    "an inexact channel, an understated noise_var, or another convention for the Doppler phase, "
    "the guard or the transform; `otfs-deploy detect` can find it from a saved frame"
)
_OTHERS_FOR_MATRIX = (
    "an inexact h, an understated noise_var, or symbols that are empty or are pilots, which need a "
    "mask"
)


class KeptFrame(NamedTuple):
    """One frame of a call, copied. `channel` is a `Channel`, a `TapChannel` or a matrix."""

    y: Array
    channel: Any
    noise_var: float
    mask: Array | None


Detect = Callable[[KeptFrame], Detection]
Change = Callable[[KeptFrame], KeptFrame]


class FitCheck:
    """Looks at rounds of frames, with rests between them, until it has something to say.

    Attributes:
        rest: how many frames are to pass unseen. The caller counts it down.
    """

    def __init__(self, modulation: str, samples: int, rest: int, reads_llrs: bool = False) -> None:
        """If it `reads_llrs`, unsure ones count as a low misfit. A matrix needs that, since its
        near-exact solves let soft decisions fit a sparser constellation."""
        self._modulation, self._usual_rest, self._reads_llrs = modulation, rest, reads_llrs
        self._limit = 1 + max(0.25, 5 / math.sqrt(samples))
        self.rest: float = 0
        self._sound = self._high = self._low = self._low_rounds = 0
        self._low_trial_at = 0
        self._kept: list[KeptFrame] = []

    def see(
        self,
        result: Detection,
        count: int,
        frame: Callable[[int], KeptFrame],
        detector_for: Callable[[str], Detect],
    ) -> str | None:
        """Count a call's frames, and return a warning's text if they complete the evidence.

        `detector_for(modulation)` detects the frames again, in the trials.
        """
        known, message = result._misfit, None  # type: ignore[attr-defined]
        misfit_at = known.of if isinstance(known, PendingMisfit) else known.item
        for index in range(count):
            if self.rest > 0:
                self.rest -= count - index
                break
            misfit = misfit_at(index)
            if self._reads_llrs and misfit <= self._limit:
                llr = result.llr.reshape(count, -1)[index]
                misfit *= expected_errors(llr[llr != 0]) <= _SURE_BER * np.count_nonzero(llr)
            message = self._count(misfit, functools.partial(frame, index), detector_for)
        return message

    def _count(
        self, misfit: float, frame: Callable[[], KeptFrame], detector_for: Callable[[str], Detect]
    ) -> str | None:
        if 1 / self._limit <= misfit <= self._limit:
            self._sound += 1
            if self._sound >= max(_SOUND, self._high + self._low):
                self._end_round(self._usual_rest)
            return None
        self._high, self._low = self._high + (misfit > 1), self._low + (misfit < 1)
        is_high, odd = self._high > self._low, self._high + self._low
        is_due = is_high or self._low_rounds >= self._low_trial_at
        if odd > _ODD - _KEPT and is_due:
            self._kept.append(frame())
        if odd < _ODD:
            return None
        kept = self._kept
        self._low_rounds += not is_high
        self._end_round(_REST_AFTER_HIGH if is_high else max(_REST_AFTER_LOW, self._usual_rest))
        if not (kept and is_due):
            return None
        if not is_high:
            self._low_trial_at = self._low_rounds + _TRIAL_SPACING
        trials = _Trials(kept, self._modulation, self._limit, detector_for)
        message = trials.why_high() if is_high else trials.why_low()
        if message:
            self.rest = math.inf
        return message

    def _end_round(self, rest: int) -> None:
        self.rest, self._kept = max(self.rest, rest), []
        self._sound = self._high = self._low = 0


class _Trials:
    """Detects a few frames again, as they would be under other conventions."""

    def __init__(
        self,
        frames: list[KeptFrame],
        modulation: str,
        limit: float,
        detector_for: Callable[[str], Detect],
    ) -> None:
        self._frames, self._modulation = frames, modulation
        self._limit, self._detector_for = limit, functools.cache(detector_for)
        self._is_matrix = not isinstance(frames[0].channel, AnyChannel)
        self._others = _OTHERS_FOR_MATRIX if self._is_matrix else _OTHERS

    def why_low(self) -> str | None:
        claims_low_snr = all(10 * each.noise_var > mean_power(each.y) for each in self._frames)
        if claims_low_snr and self._fits(lambda f: f._replace(noise_var=f.noise_var / _LESS_NOISE)):
            return (
                f"the residual is far below the noise_var of {self._frames[-1].noise_var:.3g}. "
                "Likely cause: noise_var is in dB, or is an SNR; it must be the linear variance"
            )
        return self._sparser()

    def _sparser(self) -> str | None:
        """A dense constellation can leave little residual on the frames of a sparser one."""
        for name in MODULATIONS:
            if _energy(name) < _energy(self._modulation) and self._fits(_same, name, surely=True):
                return f"the modulation is {name}, and the model is for {self._modulation}"
        return None

    def why_high(self) -> str | None:
        if self._fits(_same):
            return self._sparser()
        cause = next(self._causes(), self._others)
        return (
            "the frames keep leaving a residual above the noise, so their bits are not to be "
            f"trusted. Likely cause: {cause}"
        )

    def _causes(self) -> Iterator[str]:
        energy, gains = _energy(self._modulation), "h" if self._is_matrix else "the gains"
        if energy > 1 and self._fits(lambda f: f._replace(channel=_scaled(f.channel, energy**0.5))):
            yield (
                f"the symbols are on qammod's scale of ±1, ±3 and so on; multiply {gains} by "
                f"sqrt({energy:g})"
            )
        misreadings = _of_a_matrix if self._is_matrix else _of_a_grid
        yield from (cause for change, cause in misreadings(self._frames[0]) if self._fits(change))
        if sparser := self._sparser():
            yield sparser
        if self._fits(_levelled, surely=True):
            verb = "is" if self._is_matrix else "are"
            yield f"{gains} {verb} not on the scale of y, for symbols of unit energy"
        # A denser constellation fits much that is none, so it comes last.
        if self._misfit_of(self._frames[0], self._modulation)[1] > _SURE_BER:
            for name in sorted(MODULATIONS, key=_energy):
                if _energy(name) > energy and self._fits(_same, name):
                    denser = f"the modulation is {name}, not {self._modulation}"
                    yield f"{denser}; or else {self._others}"

    def _fits(
        self,
        change: Change,
        modulation: str | None = None,
        *,
        surely: bool = False,
    ) -> bool:
        """Whether at least half of the frames fit once they are changed."""
        modulation, fitting = modulation or self._modulation, 0
        for frame in self._frames:
            try:
                changed = change(frame)
                least = _FEW_ERRORS / _energy(modulation) * mean_power(frame.y) / self._limit
                changed = changed._replace(noise_var=max(changed.noise_var, least))
                misfit, ber = self._misfit_of(changed, modulation)
                fitting += misfit <= self._limit and not (surely and ber > _SURE_BER)
            except OtfsError:  # The frames cannot be meant in that way.
                return False
            if 2 * fitting >= len(self._frames):
                return True
        return False

    def _misfit_of(self, frame: KeptFrame, modulation: str) -> tuple[float, float]:
        """The misfit, and the BER that the LLRs claim."""
        result = self._detector_for(modulation)(frame)
        assert result.misfit is not None
        sent = result.llr if frame.mask is None else result.llr[frame.mask]
        return float(result.misfit), expected_errors(sent) / max(sent.size, 1)


def _of_a_grid(first: KeptFrame) -> Iterator[tuple[Change, str]]:
    slots, size = first.y.shape[-2:]
    yield (
        lambda f: f._replace(y=f.y.reshape(-1, size, slots).swapaxes(1, 2).reshape(f.y.shape)),
        "y's axes are delay by Doppler; they must be Doppler by delay",
    )
    factors = {
        -1.0: "the Doppler sign is the opposite one; negate the dopplers",
        slots: "the Doppler unit is subcarrier spacings; multiply the dopplers by N",
        slots * size: "the Doppler unit is turns per sample; multiply the dopplers by M·N",
    }
    for factor, cause in factors.items():
        yield functools.partial(_with_dopplers, factor=factor), cause


def _of_a_matrix(_: KeptFrame) -> Iterator[tuple[Change, str]]:
    yield lambda f: f._replace(channel=f.channel.T), "h is transposed; give h.T"
    yield lambda f: f._replace(channel=f.channel.conj().T), "h is the adjoint; give h.conj().T"


def _same(frame: KeptFrame) -> KeptFrame:
    return frame


def _energy(modulation: str) -> float:
    """Of the constellation whose levels are ±1, ±3 and so on."""
    bits = Qam(modulation).bits_per_symbol
    return 1.0 if bits == 1 else 2 * ((1 << bits) - 1) / 3


def _scaled(channel: Any, factor: float) -> Any:
    if isinstance(channel, TapChannel):
        return TapChannel(channel.taps * factor, channel.wrap, first_lag=channel.first_lag)
    if isinstance(channel, Channel):
        return Channel(channel.gains * factor, channel.delays, channel.dopplers)
    return channel * factor


def _with_dopplers(frame: KeptFrame, factor: float) -> KeptFrame:
    paths = frame.channel
    if not isinstance(paths, Channel):
        raise OtfsError("taps have no Dopplers")
    return frame._replace(channel=Channel(paths.gains, paths.delays, paths.dopplers * factor))


def _levelled(frame: KeptFrame) -> KeptFrame:
    """With the gains scaled to the power of y."""
    channel, is_grid = frame.channel, isinstance(frame.channel, AnyChannel)
    shape = frame.y.shape[-2:] if is_grid else channel.shape[1]
    sent = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
    sent *= 1 if frame.mask is None else frame.mask
    heard = channel.apply(sent, antennas=frame.y.size // sent.size) if is_grid else channel @ sent
    ratio = max(mean_power(frame.y) - frame.noise_var, 0) / (mean_power(heard) + 1e-300)
    return frame._replace(channel=_scaled(frame.channel, math.sqrt(ratio)))
