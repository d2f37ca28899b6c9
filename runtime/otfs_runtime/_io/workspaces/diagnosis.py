"""When even the best reading does not fit its file, find what would."""

import warnings
from contextlib import suppress

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._radio import DEFAULT_PASSES, POOR_FIT_DB
from ..._signal import MODULATIONS
from .choosing import choose
from .conventions import Conventions
from .detection import detect_frames
from .evidence import detected_cost, shapeless_cost
from .flags import flags_of, roles_of, spell
from .frames import read_frames
from .loader import DetectorStore
from .search import Choice, clear_margin, trial_part
from .sources import ESTIMATED
from .workspace import Workspace

_FACTS = ("names", "noise_var", "snr_db", "subcarrier_spacing", "sample_rate", "labels", "llr_sign")
_WRONG_PILOTS = "the pilots' places or values are not those that were sent"


def find_problem(choice: Choice, load: DetectorStore, residual: Array) -> str | None:
    poor = residual > POOR_FIT_DB
    is_estimated = choice.best.reading.source == ESTIMATED
    if poor.mean() <= 0.25:
        cause = _no_constellation(choice, load) if is_estimated else None
        return cause or _sparser_modulation(choice, load)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cause = _wrong_flags(choice, load) or _inexact_paths(choice, load)
    cause = cause or f"{_WRONG_PILOTS}, " * is_estimated + (
        "the noise is understated (--noise-var or --snr-db), cells are empty or hold pilots "
        "(--var mask=NAME), or the frames follow a signal model that was not tried (--guard)"
    )
    cause += f". They were read with {spell(roles_of(choice.best.reading))}"
    return (
        f"in {poor.sum()} of {len(poor)} frames the residual is far above the stated noise "
        f"(by {np.median(residual[poor]):.1f} dB). Likely cause: {cause}"
    )


def _no_constellation(choice: Choice, load: DetectorStore) -> str | None:
    """An estimate can pass its own errors off as noise, so the residual alone proves little."""
    readings, reading = choice.readings, choice.best.reading
    frames = read_frames(load, readings, reading, trial_part(readings, reading))
    if detected_cost(detect_frames(load, frames))[0] < shapeless_cost(frames):
        return None
    return (
        f"the symbols show no constellation with the estimated channel: {_WRONG_PILOTS}, or the "
        "SNR is too low"
    )


def _sparser_modulation(choice: Choice, load: DetectorStore) -> str | None:
    """A dense constellation leaves little residual on the frames of any sparser one."""
    readings, reading = choice.readings, choice.best.reading
    if reading.sent or not readings.workspace.modulations:
        return None
    costs = {}
    for name, bits in MODULATIONS.items():
        if bits <= MODULATIONS[reading.modulation]:
            other = reading._replace(modulation=name)
            with warnings.catch_warnings(), suppress(OtfsError):
                warnings.simplefilter("ignore")
                frames = read_frames(load, readings, other, trial_part(readings, other))
                costs[name] = detected_cost(detect_frames(load, frames))
    best = min(costs, key=costs.__getitem__, default=reading.modulation)
    if best == reading.modulation or reading.modulation not in costs:
        return None
    (cost, doubt), (stated, stated_doubt) = costs[best], costs[reading.modulation]
    if stated - cost < clear_margin(doubt, stated_doubt):
        return None
    return (
        f"the frames fit {best} far better than the stated {reading.modulation}; "
        f"give --modulation {best}"
    )


def _wrong_flags(choice: Choice, load: DetectorStore) -> str | None:
    """Search again, free of the flags and of the modulation that the file states."""
    space = choice.readings.workspace
    facts = Conventions(**{name: getattr(space.given, name) for name in _FACTS})
    free = Workspace(space.variables, facts, None)
    free.given_grids = space.grids
    try:
        is_stated = bool(free.modulations) and not space.sent
    except OtfsError:
        is_stated = True
    if facts == space.given and not (is_stated or space.model):
        return None
    free = free.guessing(truth=False, rest=False)
    free.is_free = True
    try:
        other = choose(free, load)
    except OtfsError:
        return None
    if other.rivals or other.best.residual_db > POOR_FIT_DB / 2:
        return None
    ours = flags_of(choice.readings, choice.best)
    flags = {k: v for k, v in flags_of(other.readings, other.best).items() if ours.get(k) != v}
    return f"a convention is not as given; the frames fit with {spell(flags)}" if flags else None


def _inexact_paths(choice: Choice, load: DetectorStore) -> str | None:
    reading = choice.best.reading
    frames = read_frames(load, choice.readings, reading, trial_part(choice.readings, reading))
    try:
        after = detect_frames(load, frames, DEFAULT_PASSES).residual_db
    except OtfsError:  # taps cannot be refined
        return None
    is_mended = np.median(after) < POOR_FIT_DB / 2
    return "the gains or Dopplers are inexact; give --refine" if is_mended else None
