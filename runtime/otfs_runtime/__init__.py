"""OTFS detection for receivers: NumPy and one back end, never torch."""

from ._backends import BackendStatus, backend_status
from ._channel import Channel
from ._detector import Detection, Detector
from ._errors import OtfsError
from ._io.conventions import Conventions
from ._io.detect_file import FileDetection, detect_file
from ._io.recordings import Recording, open_recording
from ._io.writing import write_recording
from ._link import Frames, Link
from ._modem import to_grid, to_samples
from ._qam import Qam
from ._radio.estimate import estimate_channel
from ._radio.format import FrameFormat
from ._radio.receiver import ReceivedFrame, Receiver
from ._radio.transmitter import Transmitter
from ._refine import Refinement, refine, residual_db
from ._spec import ModelSpec

__all__ = [
    "BackendStatus",
    "Channel",
    "Conventions",
    "Detection",
    "Detector",
    "FileDetection",
    "FrameFormat",
    "Frames",
    "Link",
    "ModelSpec",
    "OtfsError",
    "Qam",
    "ReceivedFrame",
    "Receiver",
    "Recording",
    "Refinement",
    "Transmitter",
    "backend_status",
    "detect_file",
    "estimate_channel",
    "open_recording",
    "refine",
    "residual_db",
    "to_grid",
    "to_samples",
    "write_recording",
]
