"""OTFS detection for receivers: NumPy and one back end, never torch."""

from ._backends import BackendStatus, backend_status
from ._channel import Channel
from ._detector import Detection, Detector
from ._errors import OtfsError
from ._link import Frames, Link
from ._modem import to_grid, to_samples
from ._qam import Qam
from ._spec import ModelSpec

__all__ = [
    "BackendStatus",
    "Channel",
    "Detection",
    "Detector",
    "Frames",
    "Link",
    "ModelSpec",
    "OtfsError",
    "Qam",
    "backend_status",
    "to_grid",
    "to_samples",
]
