"""Between IQ samples and frames: format, synchronisation, estimation and refinement."""

from .air.format import FrameFormat, check_format
from .air.payload import SENDING_FIELDS, Framing, Piece, identify
from .air.transmitter import Transmitter, peak_of
from .frame import ReceivedFrame
from .paths.estimate import estimate_channel
from .paths.refine import DEFAULT_PASSES, POOR_FIT_DB, Refinement, refine, residual_db
from .receiver import Receiver, checked, load_for
from .simulation.impairments import SINC_REACH, Impairments, resampled
from .simulation.simulate import Burst, simulate_bursts
from .summary import StreamSummary
from .taps.capacity import receiver_spec
from .taps.grid_taps import estimate_taps

__all__ = [
    "DEFAULT_PASSES",
    "POOR_FIT_DB",
    "SENDING_FIELDS",
    "SINC_REACH",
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
    "checked",
    "estimate_channel",
    "estimate_taps",
    "identify",
    "load_for",
    "peak_of",
    "receiver_spec",
    "refine",
    "resampled",
    "residual_db",
    "simulate_bursts",
]
