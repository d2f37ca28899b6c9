"""Users' frame files and recordings."""

from .containers.variables import Variables
from .recordings.opening import RAW_CHOICES, Recording, open_recording, split_name
from .recordings.preambles import read_preamble
from .recordings.tuning import Tuning, describe_rates, tune
from .recordings.writing import (
    is_recording_name,
    write_frames,
    write_recording,
    write_simulated_recording,
    written_files,
)
from .transfer.assembly import Assembly, Delivery
from .transfer.results import save_frames
from .transfer.sending import transmit_file
from .transfer.stopping import StopSignals, unwinding_on_signals
from .workspaces.conventions import CHOICES, Conventions
from .workspaces.detect_file import FileDetection, detect_file

__all__ = [
    "CHOICES",
    "RAW_CHOICES",
    "Assembly",
    "Conventions",
    "Delivery",
    "FileDetection",
    "Recording",
    "StopSignals",
    "Tuning",
    "Variables",
    "describe_rates",
    "detect_file",
    "is_recording_name",
    "open_recording",
    "read_preamble",
    "save_frames",
    "split_name",
    "transmit_file",
    "tune",
    "unwinding_on_signals",
    "write_frames",
    "write_recording",
    "write_simulated_recording",
    "written_files",
]
