"""Test one frame against its format, with no help from the detector.

A detector fits whatever constellation it is told, and takes the rest for noise. A linear equaliser
shows what was really sent.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._signal import MODULATIONS, Qam, Taps, to_samples
from ..air.format import FrameFormat
from ..paths.estimate import estimate_from_slots
from .constellation import fit_modulations, fit_uneven, is_patterned
from .equalise import Equalised, equalise, equalise_taps
from .extract import extract

CONSTELLATION_NATS = 10.0  # nats of constellation that a wrongly cut frame does not reach
HIGH_EVM_RATIO = 2.5  # see `Audit.evm_ratio`
_CLEAN_EVM_RATIO = 1.2  # the noise explains all of it, but for its estimate's scatter
_SAME_LEVEL_DB = 0.6  # levels are stated in halves of a dB, so nearer ones count as equal
# Errors of level, in dB for each unit of the noise's amplitude: one that stays well below the
# noise, and about 2.5 deviations of what a pilot of unit energy measures.
_HARMLESS_LEVEL_DB, _PILOT_SCATTER_DB = 1.5, 15
_HEAVY_TAILS = 2.3  # a kurtosis. Complex noise has 2, and every constellation less.
_EMPTY_COLUMN = 0.45  # of the mean power, so nearer to a guard's than to data's
_SCALES_DB = np.arange(-10, 11) * 0.15
_PATHS = 48
# In much noise the dense constellations look alike, and a link would then use the sparser one.
_NATS_PER_BIT = 1.5
_LEAST_EVM = 0.005  # an error vector power (−23 dB) that hardly matters to any modulation


@dataclass(frozen=True, eq=False)
class Audit:
    """Log-likelihoods are in nats.

    Attributes:
        fits: for each modulation, how much better than a Gaussian it fits, at its best level.
        pilots_db: for each modulation, the pilot level that gives that fit.
        level_misfit: what the format's modulation loses at the format's pilot level. It is zero
            for an error too small to matter at the frame's SNR.
        nats: of the whole frame, to compare ways of cutting it out.
        evm_ratio: the error vector power at the best constellation, over what the noise explains.
        noise_var: of the equalised symbols, as the pilot foretells it.
        patterned: the payload is far from random, so any modulation may seem to fit.
        uneven_edges: the outer data columns are empty, as with a wider guard.
    """

    fits: dict[str, float]
    pilots_db: dict[str, float]
    level_misfit: float
    nats: float
    evm_ratio: float
    noise_var: float
    patterned: bool
    uneven_edges: bool

    @property
    def best_fit(self) -> float:
        return max(self.fits.values())


def audit(data: Equalised, frame_format: FrameFormat) -> Audit:
    """For one frame, equalised with the channel that its pilot gave."""
    stated = frame_format.modulation
    nats, variances = fit_modulations(data.symbols, _SCALES_DB)
    fits = dict(zip(MODULATIONS, nats.max(0).tolist(), strict=True))
    excess_db = data.excess_db + _SCALES_DB[nats.argmax(0)]
    pilots_db = dict(zip(MODULATIONS, (frame_format.pilot_db - excess_db).tolist(), strict=True))

    own, misfit = list(MODULATIONS).index(stated), 0.0
    noise = variances[nats[:, own].argmax(), own]
    tolerance = _level_tolerance_db(noise, frame_format.pilot_db)
    if abs(excess_db[own]) > tolerance:
        nearest = np.array([np.sign(excess_db[own]) * tolerance - data.excess_db])
        misfit = max(fits[stated] - fit_modulations(data.symbols, nearest)[0][0, own], 0)
        misfit = max(misfit, 20 * (abs(data.excess_db) > tolerance + 2))
    spread, patterned = variances.flat[nats.argmax()], is_patterned(data.symbols)
    if patterned:
        uneven, noise = fit_uneven(data.symbols, stated, -data.excess_db)
        if noise < _CLEAN_EVM_RATIO * data.noise_var + _LEAST_EVM:  # no rival can explain more
            uneven = max(uneven, *fits.values())
        if uneven >= fits[stated]:
            fits[stated], pilots_db[stated], misfit = uneven, frame_format.pilot_db, 0.0
            spread = noise if uneven == max(fits.values()) else spread
    power, evm_ratio = abs(data.symbols) ** 2, float(spread / (data.noise_var + _LEAST_EVM))
    # Stray pilots and silences give heavy tails, which any peaked density fits better than a bell.
    if (evm_ratio > HIGH_EVM_RATIO or not patterned) and (
        power**2
    ).mean() > _HEAVY_TAILS * power.mean() ** 2:
        fits = dict.fromkeys(fits, 0.0)
    empty = not patterned and power[:, [0, -1]].mean() < _EMPTY_COLUMN * power.mean()
    total = data.nats + max(fits.values())
    return Audit(
        fits, pilots_db, float(misfit), total, evm_ratio, data.noise_var, patterned, bool(empty)
    )


def _level_tolerance_db(noise_var: float, pilot_db: float) -> float:
    """An error of level is harmless well below the noise, and a weak pilot gives one by chance."""
    per_deviation = _HARMLESS_LEVEL_DB + _PILOT_SCATTER_DB * 10 ** (-pilot_db / 20)
    return float(max(_SAME_LEVEL_DB, noise_var**0.5 * per_deviation))


def audit_cuts(
    samples: Array, starts: Array, offsets: Array, frame_format: FrameFormat
) -> list[Audit]:
    """Audit the frames that `extract` cuts out."""
    slots = extract(samples, starts, offsets, frame_format)
    channel, noise_var = estimate_from_slots(slots, frame_format, _PATHS)
    return [
        audit(equalise(each, channel[i], noise_var[i], frame_format), frame_format)
        for i, each in enumerate(slots)
    ]


def likeliest_modulation(audits: Sequence[Audit], stated: str, lead: float) -> str:
    """The one that fits the frames best, if the `stated` one starts with a `lead` in nats."""

    def nats(name: str) -> float:
        fit = sum(each.fits[name] for each in audits)
        return fit + lead * (name == stated) - _NATS_PER_BIT * MODULATIONS[name]

    return max(MODULATIONS, key=nats)


def pilot_level(audits: Sequence[Audit], modulation: str) -> float:
    """The pilot level that the frames agree on, to half a dB. Clearer frames count for more."""
    ranked = sorted((each.pilots_db[modulation], max(each.best_fit, 1)) for each in audits)
    levels, weights = np.array(ranked).T
    middle = levels[np.searchsorted(weights.cumsum(), weights.sum() / 2)]
    level = np.average(levels, weights=weights * (abs(levels - middle) < _SAME_LEVEL_DB))
    return float(np.clip(round(2 * level) / 2, 10, 60))


@functools.cache
def rehearse() -> None:
    """The first audit loads code and claims memory, which would hold up a live stream."""
    frame_format, rng = FrameFormat(), np.random.default_rng(0)
    symbols = Qam(frame_format.modulation).modulate(
        rng.integers(0, 2, (*frame_format.data_mask.shape, 4))
    )
    samples = to_samples(symbols * frame_format.data_mask)
    taps = Taps(np.ones((1, len(samples)), complex), np.zeros(1, int), len(samples))
    audit(equalise_taps(samples, taps, 0.01, frame_format.data_mask), frame_format)
