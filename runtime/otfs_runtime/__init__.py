"""OTFS detection for receivers: NumPy and one back end, never torch."""

from ._backends import BackendStatus, backend_status
from ._detector import Detection, Detector
from ._errors import AccuracyWarning, FitWarning, OtfsError
from ._io import Conventions, FileDetection, Recording, detect_file, open_recording, write_recording
from ._matrix import detect_matrix
from ._model import ModelSpec
from ._radio import (
    FrameFormat,
    ReceivedFrame,
    Receiver,
    Refinement,
    Transmitter,
    estimate_channel,
    refine,
    residual_db,
)
from ._signal import Channel, Frames, Guard, Link, Qam, TapChannel, to_grid, to_samples

__all__ = [
    "AccuracyWarning",
    "BackendStatus",
    "Channel",
    "Conventions",
    "Detection",
    "Detector",
    "FileDetection",
    "FitWarning",
    "FrameFormat",
    "Frames",
    "Guard",
    "Link",
    "ModelSpec",
    "OtfsError",
    "Qam",
    "ReceivedFrame",
    "Receiver",
    "Recording",
    "Refinement",
    "TapChannel",
    "Transmitter",
    "backend_status",
    "detect_file",
    "detect_matrix",
    "estimate_channel",
    "open_recording",
    "refine",
    "residual_db",
    "to_grid",
    "to_samples",
    "write_recording",
]
