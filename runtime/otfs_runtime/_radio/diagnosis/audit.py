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
from ..paths.extract import extract
from .constellation import fit_modulations, fit_uneven, is_patterned
from .equalise import Equalised, equalise, equalise_taps

CLEAR_SHAPE = 10.0  # nats of constellation that a wrongly cut frame does not reach
BLURRED = 2.5  # see `Audit.blur`
_SCALES_DB = np.arange(-10, 11) * 0.15
_PATHS = 48
_LEAST_BLUR = 0.005  # a variance that hardly matters to any modulation


@dataclass(frozen=True, eq=False)
class Audit:
    """Log-likelihoods are in nats.

    Attributes:
        shapes: for each modulation, how much better than a Gaussian it fits, at its best level.
        pilots_db: for each modulation, the pilot level that gives that fit.
        level_misfit: what the format's modulation loses at the format's pilot level. It is zero
            for an error too small to matter at the frame's SNR.
        nats: of the whole frame, to compare ways of cutting it out.
        blur: the spread around the best constellation, over what the noise accounts for.
        noise_var: of the equalised symbols, as the pilot foretells it.
        patterned: the payload is far from random, so any modulation may seem to fit.
        uneven_edges: the outer data columns are empty, as with a wider guard.
    """

    shapes: dict[str, float]
    pilots_db: dict[str, float]
    level_misfit: float
    nats: float
    blur: float
    noise_var: float
    patterned: bool
    uneven_edges: bool

    @property
    def shape(self) -> float:
        return max(self.shapes.values())


def audit(data: Equalised, layout: FrameFormat) -> Audit:
    """For one frame, equalised with the channel that its pilot gave."""
    stated = layout.modulation
    nats, variances = fit_modulations(data.symbols, _SCALES_DB)
    shapes = dict(zip(MODULATIONS, nats.max(0).tolist(), strict=True))
    excess_db = data.excess_db + _SCALES_DB[nats.argmax(0)]
    pilots_db = dict(zip(MODULATIONS, (layout.pilot_db - excess_db).tolist(), strict=True))

    own, misfit = list(MODULATIONS).index(stated), 0.0
    noise = variances[nats[:, own].argmax(), own]
    # An error of level is harmless well below the noise, and a weak pilot gives one by chance.
    tolerance = max(0.6, noise**0.5 * (1.5 + 15 * 10 ** (-layout.pilot_db / 20)))
    if abs(excess_db[own]) > tolerance:
        nearest = np.array([np.sign(excess_db[own]) * tolerance - data.excess_db])
        misfit = max(shapes[stated] - fit_modulations(data.symbols, nearest)[0][0, own], 0)
        misfit = max(misfit, 20 * (abs(data.excess_db) > tolerance + 2))
    spread, patterned = variances.flat[nats.argmax()], is_patterned(data.symbols)
    if patterned:
        uneven, noise = fit_uneven(data.symbols, stated, -data.excess_db)
        if noise < 1.2 * data.noise_var + _LEAST_BLUR:  # nothing is left for a rival to explain
            uneven = max(uneven, *shapes.values())
        if uneven >= shapes[stated]:
            shapes[stated], pilots_db[stated], misfit = uneven, layout.pilot_db, 0.0
            spread = noise if uneven == max(shapes.values()) else spread
    power, blur = abs(data.symbols) ** 2, float(spread / (data.noise_var + _LEAST_BLUR))
    # Stray pilots and silences give heavy tails, which any peaked density fits better than a bell.
    if (blur > BLURRED or not patterned) and (power**2).mean() > 2.3 * power.mean() ** 2:
        shapes = dict.fromkeys(shapes, 0.0)
    empty = not patterned and power[:, [0, -1]].mean() < 0.45 * power.mean()
    total = data.nats + max(shapes.values())
    return Audit(
        shapes, pilots_db, float(misfit), total, blur, data.noise_var, patterned, bool(empty)
    )


def audit_cuts(samples: Array, starts: Array, offsets: Array, layout: FrameFormat) -> list[Audit]:
    """Audit the frames that `extract` cuts out."""
    _, slots, _ = extract(samples, starts, offsets, layout)
    channel, noise_var = estimate_from_slots(slots, layout, _PATHS)
    return [
        audit(equalise(each, channel[i], noise_var[i], layout), layout)
        for i, each in enumerate(slots)
    ]


def pilot_level(audits: Sequence[Audit], modulation: str) -> float:
    """The pilot level that the frames agree on, to half a dB. Clearer frames count for more."""
    ranked = sorted((each.pilots_db[modulation], max(each.shape, 1)) for each in audits)
    levels, weights = np.array(ranked).T
    middle = levels[np.searchsorted(weights.cumsum(), weights.sum() / 2)]
    level = np.average(levels, weights=weights * (abs(levels - middle) < 0.6))
    return float(np.clip(round(2 * level) / 2, 10, 60))


@functools.cache
def rehearse() -> None:
    """The first audit loads code and claims memory, which would hold up a live stream."""
    layout, rng = FrameFormat(), np.random.default_rng(0)
    symbols = Qam(layout.modulation).modulate(rng.integers(0, 2, (*layout.data_mask.shape, 4)))
    samples = to_samples(symbols * layout.data_mask)
    taps = Taps(np.ones((1, len(samples)), complex), np.zeros(1, int), len(samples))
    audit(equalise_taps(samples, taps, 0.01, layout.data_mask), layout)
