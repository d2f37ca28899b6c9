"""The graph that a frame format needs, and what to say when a detector has too little room."""

import dataclasses

from ..._detector import Detector
from ..._errors import OtfsError
from ..._model import ModelSpec
from ..air.format import FrameFormat
from .tables import PULSE_TAILS, reach_of, wrap_of

# Delays between samples and Doppler spread turn each echo into several whole-sample paths.
MANY_PATHS = 48
_GRAPH_PATHS = 24  # a graph always does the work of all its paths


def usual_taps(frame_format: FrameFormat) -> int:
    """The delay spread that the guards allow for, with a pulse's tails to both sides."""
    return min(frame_format.max_delay + 1 + 2 * PULSE_TAILS, frame_format.delay_bins)


def receiver_spec(spec: ModelSpec, frame_format: FrameFormat) -> ModelSpec:
    """`spec` for the graph that a receiver of this format needs."""
    if spec.modulation != frame_format.modulation:
        raise OtfsError(
            f"model: is for {spec.modulation}, and the frame format for {frame_format.modulation}"
        )
    grid, wrap = (frame_format.delay_bins, frame_format.doppler_bins), wrap_of(frame_format)
    if wrap != "frame":
        spec._check_takes(f"the guard {frame_format.guard}")
    if not spec._takes_taps or (spec._is_custom and spec.max_taps is None):
        return dataclasses.replace(spec.resized(grid, _GRAPH_PATHS), wrap=wrap)
    # In a graph of taps, `max_paths` only bounds the paths of `ReceivedFrame.channel`.
    return dataclasses.replace(
        spec.resized(grid, MANY_PATHS, 1), max_taps=usual_taps(frame_format), wrap=wrap
    )


def export_command(frame_format: FrameFormat, max_taps: int | None = None) -> str:
    """With the format's flags that bear on the graph."""
    usual, grid = FrameFormat(), f"{frame_format.delay_bins}x{frame_format.doppler_bins}"
    flags = {
        f"--grid {grid}": grid != f"{usual.delay_bins}x{usual.doppler_bins}",
        f"--max-delay {frame_format.max_delay}": frame_format.max_delay != usual.max_delay,
        f"--guard {frame_format.guard}": wrap_of(frame_format) != wrap_of(usual),
        f"--max-taps {max_taps}": max_taps is not None,
    }
    command = f"otfs-deploy export vamp-gnn-{frame_format.modulation} -o rx.onnx --for-receiver"
    return " ".join([command, *(flag for flag, is_needed in flags.items() if is_needed)])


def lack_of_room(frame_format: FrameFormat, detector: Detector) -> str:
    """The doubt for a cramped frame."""
    held = detector._abilities.max_taps
    room = f"{held} taps" if held else f"{detector.spec.max_paths} paths"
    every_lag = min(2 * reach_of(frame_format) + 1, frame_format.delay_bins)
    max_taps = every_lag if held and held >= usual_taps(frame_format) else None
    return (
        f"the channel needs more than the {room} that {detector.spec.family} takes on "
        f"{detector.backend}; receive with the model from: {export_command(frame_format, max_taps)}"
    )
