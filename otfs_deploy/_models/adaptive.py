"""Adaptive effort, one frame at a time. This is the readable twin of the kernel's rule, and is no
faster than fixed effort: it runs the GNN everywhere, and drops what the kernel would skip.

The rule has four parts.

1. A solve takes steps until its error is small, on a coarse channel where that will do. The
   schedule was trained for a few fixed steps, so with such solves it can be bolder.
2. The GNN corrects only the unsure nodes. The others keep their Gaussian belief and GRU state.
3. A frame stops when it has settled.
4. A frame that ends stuck is detected again with far more care, and the likelier result is kept.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .base import Iteration
from .coarse import AdaptiveLmmse, Patience
from .frame import Frame, to_grid_layout
from .interference import Interference
from .lmmse import LmmseStage
from .node_ep import node_ep
from .vamp_gnn import Evidence, VampGnn

# runtime/kernel/gnn/effort.h repeats these. Counts of errors are for this many bits.
_USUAL_BITS = 4096
_FEW_ERRORS = 0.15
# A longer schedule moves more slowly, so this is shared among its iterations.
_FLIPS_PER_ERROR_IN_ALL = 1.2
# For the first iteration, and for the later ones. A search over simulated paths, EVA and ETU chose
# these and the margins in `unsure`, for the least work with no more errors.
_PATIENCES = Patience(2, 12, 0.022, 0.1, 0.02), Patience(2, 10, 0.003, 0.35, 0.02)
_DEVIATION_SHIFTS = -0.6, 0.35  # of the damping, as a share of its distance from 1
_ONSAGER_SCALES, _FLOOR_SCALE = (1.1, 1.035), 0.25
# For 64-QAM and 256-QAM.
_DENSE_PATIENCES = Patience(2, 12, 0.022, 0.1, 0.008), Patience(2, 10, 0.0004, 0.25, 0.008)
_DENSE_FLIPS_SHARE = 0.6
_FAINT_LAG = 0.01
_MISFIT_DEVIATIONS, _PEAKY_KURTOSIS = 2, 4
# The second try: gentle damping, no floor under the ridge, and solves that are all but exact.
_THOROUGH_ITERATIONS, _THOROUGH_STEP = 24, (0.5, 0.5, 0.9, 0.0, 1.0)
_THOROUGH_STEPS, _THOROUGH_TOLERANCE = 128, 1e-5
# Nodes that the GNN skips have LLRs that are too bold. But a frame that settles early in the long
# schedule of 64-QAM has LLRs that are too modest.
_EXTRA_STRETCHES = {2: -0.04, 4: -0.1, 8: 0.08, 16: 0.04}  # by the levels on an axis
# VAMP needs many symbols to average over. On grids this small the second try is per-node EP.
_SMALL_GRID, _LARGEST_DENSE_GRID, _SMALL_GRID_ERRORS = 64, 128, 0.1
# A hard frame's errors come in groups that fit the samples, so they look sure. Its LLRs end here.
_HARD_FRAME_LLR = 7.0


def detect_adaptively(
    model: VampGnn, inputs: Mapping[str, Tensor], wrap: str = "frame"
) -> tuple[Tensor, Tensor]:
    """As `model.detect`, for a batch of one frame."""
    frame = model.frame(inputs, wrap)
    symbols = frame.mask.numel() // 2
    first = _Try(model, frame, thorough=False)
    best, limit = first.run(), 0.0
    is_doubtful = first.expected_errors(best.logits) > _SMALL_GRID_ERRORS
    if first.is_stuck or (symbols <= _SMALL_GRID and is_doubtful):
        linear = LmmseStage(frame, Interference(frame), 1)
        if symbols <= _LARGEST_DENSE_GRID:
            second = Iteration(node_ep(model, frame, linear))
        else:
            second = _Try(model, frame, thorough=True).run()
        best = min(best, second, key=lambda each: _surprise(model, frame, linear, each.logits))
        limit = _HARD_FRAME_LLR
    extra = _EXTRA_STRETCHES[len(model.levels)]
    means, _ = model.moments(best.logits, frame.mask)
    llrs = model.final_llrs(frame, best, extra, limit)
    return model.as_bits(llrs * frame.mask), to_grid_layout(means)


class _Try:
    """One detection of a frame, from the start."""

    def __init__(self, model: VampGnn, frame: Frame, thorough: bool) -> None:
        self._model, self._frame = model, frame
        self.schedule: Sequence[Sequence[Tensor]] = [
            _adapted(row, is_later=t > 0) for t, row in enumerate(model.factors())
        ]
        first, later = _DENSE_PATIENCES if len(model.levels) >= 8 else _PATIENCES
        self._starts_early = thorough or model.spec.iterations <= 2
        if thorough:
            self.schedule = [list(torch.tensor(_THOROUGH_STEP))] * _THOROUGH_ITERATIONS
            first = later = Patience(model.spec.cg_steps, _THOROUGH_STEPS, _THOROUGH_TOLERANCE)
        self._patiences = itertools.chain([first], itertools.repeat(later))
        self.faint_lag = _FAINT_LAG
        self.is_stuck, self._iteration = False, 0
        self._nodes = max(float(frame.mask.sum()), 1e-6)
        self._to_usual = _USUAL_BITS / (self._nodes * model.qam._axis_bits)
        self._last_logits = 0 * frame.mask * model.levels
        if frame.prior is not None:
            self._last_logits = model.prior_logits(frame.prior)

    def linear_stage(self, interference: Interference, start: Tensor | None) -> LmmseStage:
        return AdaptiveLmmse(self._frame, interference, start, self._patiences)

    def run(self) -> Iteration:
        for result in self._model.iterate(self._frame, self):
            if self._has_settled(result.logits):
                break
            self._last_logits, self._iteration = result.logits, self._iteration + 1
        return result

    def unsure(self, evidence: Evidence) -> Tensor:
        """A node is sure if its best level leads the next by enough.

        Most errors that look sure sit beside another error. They show in a mean that has just
        moved, in a large pull, in neighbours' doubt, or in having been unsure a moment ago. Those
        signs mean little in a frame that is full of errors. The first iteration's errors are too
        many to be worth mending, except in a second try or a model of few iterations.
        """
        self.is_stuck = self._looks_stuck(evidence)
        margin, t = _margin(evidence.logits), self._iteration
        errors = self.expected_errors(evidence.logits) * self._to_usual
        if errors > 400 or not (t or self._starts_early):
            return margin < 0
        if errors > 150:  # the noisier the frame, the less the GNN can add
            return margin < (2.5 if errors > 220 else 4)
        if t < 2 and self._starts_early:
            return margin < 6
        needed = evidence.pull.abs() + 12 * evidence.leakage.clamp(min=0)
        if t == 1:
            return margin < needed + 2
        needed += 10 * evidence.move.abs() + (30 if self.is_stuck else 3 if t < 4 else 4)
        return (margin < needed) | (_margin(self._last_logits) < {2: 0, 3: 4}.get(t, 7))

    def expected_errors(self, logits: Tensor) -> float:
        return float(((1 - logits.softmax(1).amax(1, keepdim=True)) * self._frame.mask).sum())

    def _looks_stuck(self, evidence: Evidence) -> bool:
        """The residual is above the noise, and gathered at a few nodes. A wrong channel or noise
        variance raises it everywhere, and more effort would not mend that."""
        frame = self._frame
        spread = _MISFIT_DEVIATIONS / math.sqrt(frame.y.numel() / 2)
        if evidence.misfit < frame.noise_var / 2 * (1 + spread):
            return False
        squares = evidence.pull**2 * frame.mask
        return bool((squares**2).sum() * self._nodes > _PEAKY_KURTOSIS * squares.sum() ** 2)

    def _has_settled(self, logits: Tensor) -> bool:
        errors = self.expected_errors(logits)
        now, before = (_decisions(self._model, self._frame, x) for x in (logits, self._last_logits))
        flips = float(((now != before) * self._frame.mask).sum())
        is_clean = errors * self._to_usual < _FEW_ERRORS
        flips /= _DENSE_FLIPS_SHARE if len(self._model.levels) >= 8 else 1
        is_still = flips * self._model.spec.iterations <= _FLIPS_PER_ERROR_IN_ALL * errors
        return not self.is_stuck and (is_clean or is_still)


def _adapted(row: Tensor, is_later: bool) -> list[Tensor]:
    mean_damping, deviation_damping, onsager_scale, floor, unsolved = row
    return [
        mean_damping,
        deviation_damping + (1 - deviation_damping) * _DEVIATION_SHIFTS[is_later],
        onsager_scale * _ONSAGER_SCALES[is_later],
        floor * _FLOOR_SCALE,
        unsolved,
    ]


def _margin(logits: Tensor) -> Tensor:
    best = logits.topk(2, dim=1).values
    return best[:, :1] - best[:, 1:]


def _decisions(model: VampGnn, frame: Frame, logits: Tensor) -> Tensor:
    """The index of the level that is nearest to each node's mean."""
    means, _ = model.moments(logits, frame.mask)
    return (means - model.levels).abs().argmin(1, keepdim=True)


def _surprise(model: VampGnn, frame: Frame, linear: LmmseStage, logits: Tensor) -> float:
    """−ln of the chance of the decisions, less a constant."""
    chosen = _decisions(model, frame, logits)
    _, misfit = linear.misfit(model.levels.flatten()[chosen] * frame.mask)
    surprise = float(misfit * frame.y.numel() / frame.noise_var)
    if frame.prior is None:
        return surprise
    return surprise - float((model.prior_logits(frame.prior).gather(1, chosen) * frame.mask).sum())
