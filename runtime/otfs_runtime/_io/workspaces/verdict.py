"""Stage 3: the proved reading of a file, or a refusal that names the cause."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._radio import DEFAULT_PASSES
from ..._signal import MODULATIONS
from .by_detection import DetectionSearch
from .by_symbols import SymbolSearch
from .constellations import BY_DENSITY, foreign_name, lacking
from .conventions import TIME_FLAGS, Conventions, is_given
from .detection import Detectors
from .flags import differences, flags_of, spell, to_copy
from .links import CHANNEL_ROLES, Links
from .listing import Listing
from .media import StoredFrames
from .reading import Reading
from .search import WORK, Outcome, Search
from .trial import Trial
from .workspace import Workspace

# The flags that choose among readings. The others state facts, or say how to write the result.
_CHOOSING = (*TIME_FLAGS, "modulation", "layout", "scale", "transform")
_TELLING = 0.4  # stored symbols that leave less of y are the sent ones, though the reading is wrong
_SOLVER_STEPS = 50


def prove(space: Workspace, scout: Detectors, passes: int) -> tuple[Reading, str | None]:
    """The proved reading. If the user's flags chose one with no proof: that, and its problem.

    Raises:
        OtfsError: if no reading is proved, or several that give different bits.
    """
    path, given = space.variables.path, space.given
    with warnings.catch_warnings(), np.errstate(all="ignore"):  # wrong readings cause both
        warnings.simplefilter("ignore")
        search, (trial, fault, rivals, _) = _best(space, scout, passes, space.stated_modulation())
        if isinstance(search, DetectionSearch) and (fault or not search.rules_out_denser(trial)):
            for each in (next(filter(None, search.trials.values())), trial):
                if name := foreign_name(_equalised(search.frames(each))):
                    raise lacking(f"{path}: the frames hold", name)
        cause = fault and (_wrong_flags(search, trial) or _cause(search, trial))
    reading = trial.scaled
    if fault:
        is_named = not any(space.is_guess(*each) for each in reading.link.roles.items())
        if is_named and (given.names or _has_chosen(given)):
            return reading, f"the reading {fault}. {cause}"
        raise OtfsError(
            f"{path}: no reading is proved. The nearest one {fault}. {cause}. To detect with it "
            f"all the same, give {to_copy(reading)}"
        )
    for sparser in (each.modulation for each in rivals if given.modulation):
        if sparser != given.modulation:
            return reading, f"the frames are {sparser}, not as given; give --modulation {sparser}"
    if rivals:
        raise OtfsError(
            f"{path}: can be read in several ways that fit about as well; give "
            f"{differences(reading, rivals)}"
        )
    return reading, None


def _has_chosen(given: Conventions) -> bool:
    return any(is_given(getattr(given, each)) for each in _CHOOSING)


def _listings(
    space: Workspace, named: Links, modulation: str | None
) -> Iterator[tuple[Listing, bool]]:
    """Each listing, and whether its roles come from names. Only stored symbols prove the others."""
    yield Listing(space, named, True, modulation), True
    yield Listing(space, Links(space, by_shape=True), True, modulation), False
    yield Listing(space, named, False, modulation), True
    has_paths = any("delays" in each for each in named.channels())
    if not (has_paths or any(map(space.variables.is_mapped, CHANNEL_ROLES))):
        for has_symbols in (True, False):
            yield Listing(space, named.estimated(), has_symbols, modulation), True


def _best(
    space: Workspace, scout: Detectors, passes: int, modulation: str | None, is_brief: bool = False
) -> tuple[Search, Outcome]:
    """The first search that proves a reading, or else the one that came nearest."""
    named, nearest, errors, is_telling = Links(space, by_shape=False), None, [], False
    work = WORK / 4 if is_brief else WORK
    for listing, is_named in _listings(space, named, modulation):
        if (is_telling and not listing.has_symbols) or (is_brief and not is_named):
            continue
        search = (SymbolSearch if listing.has_symbols else DetectionSearch)(
            listing, scout, passes, work
        )
        outcome = search.run()
        if outcome and not outcome.fault:
            return search, outcome
        errors += listing.errors[:1] * is_named
        if outcome and not is_telling:
            is_telling = listing.has_symbols and outcome.trial.left < _TELLING
            nearest = (search, outcome) if is_named or is_telling else nearest
    if nearest is None:
        raise errors[0] if errors else named.why_none()
    return nearest


def _equalised(frames: StoredFrames) -> Array:
    """The data's LMMSE estimate, which takes no constellation for granted."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    medium, mask, y = frames.medium, frames.mask, frames.y
    operator: Any = LinearOperator(
        (y.size, mask.size),
        lambda x: medium.through(x.reshape(mask.shape) * mask).ravel(),
        lambda error: (medium.adjoint(error.reshape(y.shape)) * mask).ravel(),
        dtype=complex,
    )
    data, damping = y - medium.through(frames.pilots), float(frames.noise_var.mean()) ** 0.5
    estimate = lsqr(operator, data.ravel(), damping, iter_lim=_SOLVER_STEPS)[0]
    return np.asarray(estimate[mask.ravel()])


def _wrong_flags(search: Search, nearest: Trial) -> str | None:
    """Search again, free of the flags and of the modulation that the file states."""
    given = search.space.given
    if not (_has_chosen(given) or search.space.variables.candidates("modulation")):
        return None
    facts = Conventions(**{k: v for k, v in vars(given).items() if k not in _CHOOSING})
    free = Workspace(search.space.variables, facts, None)
    try:
        outcome = _best(free, search.scout, 0, None, is_brief=True)[1]
    except OtfsError:  # without the flags, it cannot be read at all
        return None
    ours, theirs = flags_of(nearest.scaled), flags_of(outcome.trial.scaled)
    flags = {name: value for name, value in theirs.items() if ours.get(name) != value}
    is_proved = flags and not (outcome.fault or outcome.rivals)
    return f"The frames are proved with {spell(flags)}" if is_proved else None


def _cause(search: Search, trial: Trial) -> str:
    noise, modulation = trial.reading.noise, trial.reading.modulation
    if (
        noise
        and noise.name
        and not noise.per
        and trial.left > 2 * (trial.residual + trial.absorbed)
    ):
        return (
            f"{noise.name} is more than the power of y; if it is an SNR in dB, give --snr-db or "
            "--var snr_db=NAME"
        )
    if trial.reading.link.form == "estimated":
        return "The pilots' places or values may not be those that were sent"
    if trial.is_noise:
        return "Sent symbols with a known name, or with --var x=NAME, need less SNR for a proof"
    if trial.misfit_db < 0:
        return "Perhaps y is from before the noise, or the noise is overstated (--noise-var)"
    if (
        isinstance(search, DetectionSearch)
        and modulation == BY_DENSITY[-1]
        and search.is_square(trial)
    ):
        denser = f"{4 << MODULATIONS[modulation]}-QAM"
        return f"The frames look like {denser}, which we lack, or the noise is understated"
    refined = search.refined(trial, DEFAULT_PASSES)
    if refined.is_noise and (not isinstance(search, DetectionSearch) or search.is_square(refined)):
        return "The gains or Dopplers are inexact; give --refine"
    return (
        "Perhaps the noise is understated (--noise-var or --snr-db), the channel is an estimate or "
        "another frame's, cells are empty or hold pilots (--var mask=NAME), or the signal model is "
        "not one of ours (store its matrix)"
    )
