"""Between IQ samples and frames: format, synchronisation, estimation and refinement."""

from .air.format import FrameFormat, check_format
from .air.payload import Framing, Piece, identify
from .air.transmitter import Transmitter
from .frame import ReceivedFrame
from .paths.estimate import estimate_channel
from .paths.refine import DEFAULT_PASSES, POOR_FIT_DB, Refinement, refine, residual_db
from .receiver import ESTIMATORS, USUAL_PASSES, Receiver, load_for
from .simulation.impairments import SINC_REACH, Impairments, resampled
from .simulation.simulate import Burst, simulate_bursts
from .summary import StreamSummary
from .taps.capacity import receiver_spec
from .taps.grid_taps import estimate_taps

__all__ = [
    "DEFAULT_PASSES",
    "ESTIMATORS",
    "POOR_FIT_DB",
    "SINC_REACH",
    "USUAL_PASSES",
    "Burst",
    "FrameFormat",
    "Framing",
    "Impairments",
    "Piece",
    "ReceivedFrame",
    "Receiver",
    "Refinement",
    "StreamSummary",
    "Transmitter",
    "check_format",
    "estimate_channel",
    "estimate_taps",
    "identify",
    "load_for",
    "receiver_spec",
    "refine",
    "resampled",
    "residual_db",
    "simulate_bursts",
]
