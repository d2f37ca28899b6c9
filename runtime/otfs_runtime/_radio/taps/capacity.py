"""The graph that a frame format needs, and what to say when a detector has too little room."""

import dataclasses
import warnings

from ..._detector import Detector
from ..._errors import AccuracyWarning, OtfsError
from ..._model import ModelSpec
from ..air.format import FrameFormat
from .tables import PULSE_TAILS, reach_of

# Delays between samples and Doppler spread turn each echo into several whole-sample paths.
MANY_PATHS = 48
_GRAPH_PATHS = 24  # a graph always does the work of all its paths
# A warning needs this share of the expected errors to be avoidable, in so many frames that one bad
# estimate cannot raise it, and so many of them that a user could notice.
_COSTLY_SHARE, _LEAST_FRAMES, _LEAST_ERRORS = 0.2, 3, 10.0
_MEMORY = 0.999  # of the counts at each frame, so that a change of channel shows in a long stream


def wrap_of(frame_format: FrameFormat) -> str:
    return "slot" if frame_format.guard == "slot-cp" else "frame"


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
    if not spec._takes_taps:
        return spec.resized(grid, _GRAPH_PATHS)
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


class CapacityWatch:
    """Warns once if what the detector has no room for costs a fair share of the errors."""

    def __init__(self, frame_format: FrameFormat, detector: Detector) -> None:
        self._format, self._detector = frame_format, detector
        self._errors = self._avoidable = 0.0
        self._frames, self._has_warned = 0, False

    def add(self, errors: float, avoidable: float) -> None:
        """Count a frame's expected errors, and those of them that more room would mend."""
        self._errors = _MEMORY * self._errors + errors
        self._avoidable = _MEMORY * self._avoidable + avoidable
        self._frames += avoidable > _COSTLY_SHARE * errors

    def check(self, ended: bool) -> None:
        is_costly = self._avoidable > max(_COSTLY_SHARE * self._errors, _LEAST_ERRORS)
        if is_costly and not self._has_warned and (ended or self._frames >= _LEAST_FRAMES):
            self._has_warned = True
            warnings.warn(self._message(), AccuracyWarning, stacklevel=2)

    def _message(self) -> str:
        detector, held = self._detector, self._detector._abilities.max_taps
        room = f"{held} taps" if held else f"{detector.spec.max_paths} paths"
        every_lag = min(2 * reach_of(self._format) + 1, self._format.delay_bins)
        max_taps = every_lag if held and held >= usual_taps(self._format) else None
        return (
            f"the channel does not fit into the {room} that {detector.spec.family} takes on "
            f"{detector.backend}. The rest counts as noise, and causes about "
            f"{self._avoidable / self._errors:.0%} of the bit errors. Receive with the model from: "
            + export_command(self._format, max_taps)
        )
