"""The reading that version 0.1.0 took on trust, which settles a tie for files that it read."""

import dataclasses
import re
import warnings

from ..._errors import FitWarning
from .flags import adopted, undecided
from .search import Choice

# Its names for each role, without case, underscores or an enclosing struct.
_NAMES = (
    "y ydd rxgrid rxdd ygrid rxsymbols received samples r rx iq rxsamples rxsignal rxsig "
    "rxwaveform",
    "gains gain chancoef pathgains pathgain channelgains hp gi h",
    "delays delay delaytaps pathdelays pathdelay lp li",
    "dopplers doppler dopplertaps pathdopplers pathdoppler kp ki nu dopplershz dopplerhz "
    "pathdopplerfreqs dopplerfreqs",
)
_MODULATION = "16qam"
_FROM_SHAPES = {"--modulation ", "--grid ", "--layout ", "--path-layout "}


def settle(choice: Choice) -> Choice:
    """Take the plain reading if it is among those that fit equally well, or else refuse."""
    stated = choice.readings.workspace.modulations
    plain = []
    for trial in (choice.best, *choice.rivals):
        reading, alone = trial.reading, dataclasses.replace(choice, best=trial, rivals=[])
        used = [re.sub(r".*\.|_", "", each) for each in (reading.place.name, *reading.source.names)]
        if (
            len(used) == len(_NAMES)
            and all(each.lower() in names.split() for each, names in zip(used, _NAMES, strict=True))
            and [reading.modulation] == (stated or [_MODULATION])
            and set(adopted(alone)) <= _FROM_SHAPES
        ):
            plain.append(alone)
    # It refused shapes that leave the axes open.
    if len({(each.best.reading.place, each.best.reading.source) for each in plain}) != 1:
        raise undecided(choice)
    warnings.warn(
        f"{undecided(choice)}. The data could not confirm the usual reading, as "
        f"{plain[0].best.reading.modulation}, which is taken",
        FitWarning,
        stacklevel=3,
    )
    return plain[0]
