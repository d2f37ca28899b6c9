"""Any back end, behind the interface that the kernel's receiver calls (detection/detector.h)."""

from typing import Any

import numpy as np

from ..._backends import default_instruction_set, kernel
from ..._detector import Detector
from ..._model import DenseTaps, Inputs, Paths, batch_for
from ..._signal import Qam
from .tables import FrameDescription

# A stream has up to two batches open, and each open frame holds its estimator's working memory.
_MOST_FRAMES, _MOST_SYMBOLS = 32, 1 << 17


def tables_for(frame: FrameDescription, detector: Detector) -> Any:
    return kernel().Tables(frame, detector._abilities.instruction_set or default_instruction_set())


def connect(tables: Any, frame: FrameDescription, detector: Detector) -> Any:
    """The kernel's view of `detector`, for one stream."""
    if (runner := detector._abilities.runner) is not None:
        return kernel().KernelDetector(tables, runner)
    return kernel().BatchDetector(tables, BatchRun(frame, detector))


class BatchRun:
    """The tensors of one batch. The kernel reads the attributes by name, fills the inputs, and
    calls this with the number of frames."""

    def __init__(self, frame: FrameDescription, detector: Detector) -> None:
        spec, max_taps = detector.spec, detector._abilities.max_taps
        qam, grid = Qam(spec.modulation), frame.mask.shape
        self._detector, self._wrap = detector, "slot" if len(frame.blocks) > 1 else "frame"
        self.levels = qam.levels.astype(np.float32)
        self.axes, self.bits = qam._axes, qam.bits_per_symbol
        # No estimate has a wider span than the lags at which taps are sought.
        self.span = min(max_taps or spec.delay_bins, 2 * frame.reach + 1)
        self.paths = 0 if max_taps else spec.max_paths
        self.batch = batch = min(
            int(detector._backend.max_batch), batch_for(spec, _MOST_SYMBOLS), _MOST_FRAMES
        )
        channel = (self.span, frame.mask.size) if max_taps else (self.paths,)
        self.y = np.zeros((batch, *grid), np.complex64)
        self.channel = np.zeros((batch, *channel), np.complex64)
        self.delays = np.zeros((batch, self.paths), np.int32)
        self.dopplers = np.zeros((batch, self.paths), np.float32)
        self.noise_var = np.zeros(batch, np.float32)
        self._mask = np.tile(frame.mask, (batch, 1, 1))
        self.llr = np.zeros((batch, *grid, self.bits), np.float32)
        self.symbols = np.zeros((batch, *grid), np.complex64)

    def __call__(self, count: int) -> None:
        channel: Paths | DenseTaps = DenseTaps(self.channel[:count], self._wrap)
        if self.paths:
            channel = Paths(self.channel[:count], self.delays[:count], self.dopplers[:count])
        inputs = Inputs(self.y[:count], channel, self.noise_var[:count], self._mask[:count])
        self._detector._run(inputs, self.llr[:count], self.symbols[:count])
