"""The kernel's receiver, which turns samples into reports of frames."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._backends import kernel
from ..._detector import Detector
from ..._signal import Channel, Taps
from ..air.format import PREAMBLE_SIGNS, FrameFormat
from ..air.ldpc import LdpcCode
from ..setup import Setup
from .detectors import connect, tables_for
from .tables import describe_air_frame, wrap_of

STAGES = (
    "preamble search",
    "timing and carrier",
    "channel estimation",
    "detection",
    "fit check and output",
)
_SEARCH_HZ = 110e3
# In turns per symbol: the usual preamble is always searched this far, and none further than that.
_USUAL_RANGE, _WIDEST_RANGE = 0.1, 0.25
# A frame is cramped if more room would mend this share of its expected errors, and so many bits.
_COSTLY_SHARE, _COSTLY_ERRORS = 0.2, 0.5


class FrameReport(NamedTuple):
    """As in the kernel's radio/reader.h."""

    has_frame: bool
    start: float
    match: float
    is_cut_short: bool
    is_clear: bool
    turns: float
    noise: float
    power: float
    misfit: float
    errors: float
    gain_step: float
    left_out: float
    avoidable_errors: float
    bits: Array
    llr: Array
    estimates: Array
    symbols: Array | None
    sketch: object
    crc_ok: bool | None
    pilot_level: float
    shed: int


def search_settings(setup: Setup) -> tuple[tuple[int, ...], float, int]:
    """The `signs`, `range` and `slack` of the kernel's radio/stream.h."""
    frame_format, widest = setup.frame_format, min(_SEARCH_HZ / setup.symbol_rate, _WIDEST_RANGE)
    # An offset moves a chirp's peak by as many symbols as it makes turns in that chirp.
    if frame_format.custom_preamble is not None:
        return (), widest, math.ceil(widest * frame_format._preamble_length * 2) + 2
    widest = max(widest, _USUAL_RANGE)
    return PREAMBLE_SIGNS, widest, math.ceil(widest * frame_format.segment_length) + 2


class TapReader:
    """The tables for one frame format and detector, which any number of streams share."""

    def __init__(self, frame_format: FrameFormat, detector: Detector) -> None:
        self._format, self._detector = frame_format, detector
        self._frame = describe_air_frame(frame_format)
        self._tables = tables_for(self._frame, detector)
        self._most_paths = detector.spec.max_paths
        self._pilots_only: Any = None
        self.reads_singly = detector._abilities.runner is not None

    def open(self, setup: Setup, passes: int, threads: int, code: LdpcCode | None = None) -> Any:
        """A new stream. Its `push(samples, wait, reports)` adds `FrameReport`s to that list, as
        tuples. None in place of the samples ends it."""
        detector = connect(self._tables, self._frame, self._detector)
        return kernel().Stream(
            detector,
            setup.step,
            setup.receive_filter,
            *search_settings(setup),
            passes,
            threads,
            code,
        )

    def paths(self, sketch: object) -> Channel:
        gains, delays, dopplers = self._tables.paths(sketch, self._most_paths)
        return Channel(
            np.frombuffer(gains, complex), np.frombuffer(delays, np.int32), np.frombuffer(dopplers)
        )

    def is_cramped(self, report: FrameReport) -> bool:
        """Whether what the detector had no room for causes a fair share of the frame's errors."""
        if not report.avoidable_errors > max(_COSTLY_SHARE * report.errors, _COSTLY_ERRORS):
            return False
        # Paths describe taps only roughly, even with room to spare.
        takes_taps = self._detector._abilities.max_taps is not None
        return takes_taps or len(self.paths(report.sketch).gains) == self._most_paths

    def by_pilot_alone(self, report: FrameReport) -> tuple[Array, Taps, float] | None:
        """A frame's samples less the pilot, its taps and its noise, or None if no tap shows."""
        if report.symbols is None:
            return None
        frame_format = self._format
        if self._pilots_only is None:
            described = describe_air_frame(frame_format, preamble=False)
            self._pilots_only = tables_for(described, self._detector)
        found = kernel().estimate_rows(self._pilots_only, report.symbols)
        if found is None:
            return None
        samples, planes, delays, noise_var = found
        slots = 1 if wrap_of(frame_format) == "slot" else frame_format.doppler_bins
        taps = Taps(_joined(planes, len(delays)), np.array(delays), slots * frame_format.delay_bins)
        return np.frombuffer(samples, np.complex64), taps, noise_var


def _joined(planes: bytearray, count: int) -> Array:
    """Complex taps [count, N·M] from the kernel's real and imaginary planes."""
    parts = np.frombuffer(planes, np.float32).reshape(count, 2, -1)
    return np.asarray(parts[:, 0] + 1j * parts[:, 1])
