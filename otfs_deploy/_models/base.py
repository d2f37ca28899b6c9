"""What every family has in common: the graph's signature, and beliefs over QAM levels."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from otfs_runtime import ModelSpec, OtfsError, Qam
from otfs_runtime.internal import Array, input_shapes

from .forms import fusing
from .frame import Frame, frame_mean, normalise, to_grid_layout
from .gnn import Gnn
from .levels import by_level, each_level, level_axis, level_sum, mix, on_grid

MAX_LLR = 60.0
MAX_PRIOR = 18.0  # far below MAX_LLR, so that a bit's saturated LLR less its prior keeps its sign
MAX_LOG_SCALE = 6.0
CORRECTIONS = 2  # readout channels that `corrected_logits` takes


class Iteration(NamedTuple):
    logits: Tensor  # [B, levels, M, 2N]; see levels.py
    summary: Tensor | None = None  # [B, features, 1, 1] of each frame, for calibration


class UnrolledDetector(nn.Module):
    """A detector whose `forward` is the exported graph. A family supplies `iterate`.

    Each real or imaginary part of a symbol is one node, with logits over the QAM levels.
    """

    levels: Tensor
    half_squared_gaps: Tensor
    gnn: Gnn

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.qam = Qam(spec.modulation)
        levels = torch.tensor(self.qam.levels, dtype=torch.float32)
        self.register_buffer("levels", levels[:, None, None], persistent=False)
        squared_gaps = (levels[:, None] - levels) ** 2
        self.register_buffer("half_squared_gaps", squared_gaps / 2, persistent=False)

    def iterate(self, frame: Frame) -> Iterator[Iteration]:
        raise NotImplementedError

    def final_llrs(self, frame: Frame, last: Iteration) -> Tensor:
        return self.bit_llrs(last.logits, frame.mask)

    def stored_weights(self) -> dict[str, Array]:
        """What an exported file holds, for the native back end and for parity with torch."""
        return {name: value.numpy() for name, value in self.state_dict().items()}

    def adopt(self, source: "UnrolledDetector") -> None:
        """Take the weights of a model with the same layers.

        Its modulation and iteration count may differ. The readout's per-level outputs then start
        afresh, and per-iteration factors are cut short or continue with their last value.
        """
        for name in ("family", "node_size", "hidden_size", "mlp_sizes"):
            theirs, ours = getattr(source.spec, name), getattr(self.spec, name)
            if theirs != ours:
                raise OtfsError(f"init: its {name} is {theirs}, and the new model's is {ours}")
        weights = self.state_dict()
        for name, value in source.state_dict().items():
            if name == "schedule":
                steps = torch.arange(len(weights[name])).clamp(max=len(value) - 1)
                weights[name].copy_(value[steps])
            elif value.shape == weights[name].shape:
                weights[name].copy_(value)
            else:
                weights[name][:CORRECTIONS].copy_(value[:CORRECTIONS])

    def forward(self, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        """`detect`, on the inputs that the spec calls for, in the graph's order."""
        return self.detect(dict(zip(input_shapes(self.spec), tensors, strict=True)), self.spec.wrap)

    def detect(self, inputs: Mapping[str, Tensor], wrap: str = "frame") -> tuple[Tensor, Tensor]:
        """Detect a batch on any grid, with any number of paths, taps or antennas.

        Args:
            inputs: the graph's tensors by name; see docs/export.md.

        Returns:
            LLRs ln P(0)/P(1) [B, N, M, bits per symbol] and posterior means [B, N, M, 2].
        """
        frame = self.frame(inputs, wrap)
        *_, last = self.iterate(frame)
        symbols, _ = self.moments(last.logits, frame.mask)
        return self.as_bits(self.final_llrs(frame, last) * frame.mask), to_grid_layout(symbols)

    def frame(self, inputs: Mapping[str, Tensor], wrap: str = "frame") -> Frame:
        return normalise(inputs, wrap, self.qam._axes)

    def as_bits(self, llrs: Tensor) -> Tensor:
        """[B, bits per axis, M, 2N] → [B, N, M, bits per symbol]."""
        both = to_grid_layout(llrs)
        return both if self.qam._axes == 2 else both[..., :1]

    def prior_logits(self, prior: Tensor) -> Tensor:
        """The levels' log-probabilities, less a constant, for bits with these LLRs."""
        signs = torch.tensor(0.5 - self.qam.labels, dtype=prior.dtype, device=prior.device)
        return mix(signs, by_level(bounded_prior(prior)))

    def squared_distances(self, estimate: Tensor) -> Tensor:
        """From an estimate [B, 1, M, 2N] to each level."""
        distance = by_level(estimate) - each_level(self.levels)
        return distance * distance

    def gaussian_logits(self, estimate: Tensor, variance: Tensor) -> Tensor:
        """Log-likelihoods of the levels, for an estimate with that variance on each real axis.
        The variance is one for each frame, or one for each node."""
        return self.squared_distances(estimate) / (-2 * _beside_levels(variance))

    def corrected_logits(self, estimate: Tensor, variance: Tensor, correction: Tensor) -> Tensor:
        """`gaussian_logits` after the GNN has moved the estimate and rescaled its variance."""
        shift, log_scale = torch.split(by_level(correction), 1, level_axis())
        scale = log_scale.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()
        variance = _beside_levels(variance)
        distance = by_level(estimate) + shift * variance.sqrt() - each_level(self.levels)
        return distance * distance / (-2 * variance * scale)

    def moments(self, logits: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior mean and variance [B, 1, M, 2N]; both are zero where no data was sent."""
        mean, shares = self._mean_and_shares(logits, mask)
        return mean, on_grid(level_sum(shares), mask)

    def frame_moments(
        self, logits: Tensor, mask: Tensor, data_share: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `moments`, with the variance averaged over the share of each frame that is data."""
        mean, shares = self._mean_and_shares(logits, mask)
        if fusing():  # all of a kernel's means must be over the same nodes
            return mean, frame_mean(level_sum(shares)) / data_share
        return mean, frame_mean(shares) / (data_share / len(self.qam.levels))

    def _mean_and_shares(self, logits: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and each level's share of the variance. The variance is half the mean squared
        gap between two draws, in which nothing cancels as it does in E[x²] − E[x]²."""
        weights = _weights(logits)
        chances = weights * (by_level(mask) / level_sum(weights))
        if fusing():  # a mix of the levels would end the kernel
            mean = level_sum(chances * self.levels)
            return on_grid(mean, mask), chances * self.squared_distances(mean)
        mean = mix(self.levels.reshape(1, -1), chances)
        return on_grid(mean, mask), chances * mix(self.half_squared_gaps, chances)

    def bit_llrs(self, logits: Tensor, mask: Tensor) -> Tensor:
        """[B, bits per axis, M, 2N] on the mask's grid, bounded near ±MAX_LLR."""
        ones = self.qam.labels.T
        both = np.concatenate([1 - ones, ones])
        select = torch.tensor(both, dtype=logits.dtype, device=logits.device)
        zero, one = mix(select, _weights(logits)).log().split(len(ones), level_axis())
        return on_grid(zero - one, mask)


def bounded_prior(prior: Tensor) -> Tensor:
    return prior.clamp(-MAX_PRIOR, MAX_PRIOR)


def _beside_levels(variance: Tensor) -> Tensor:
    return variance if int(variance.shape[-1]) == 1 else by_level(variance)


def _weights(logits: Tensor) -> Tensor:
    """Unnormalised probabilities. The floor bounds the LLRs, and keeps denormals away."""
    return (logits - logits.amax(level_axis(), keepdim=True)).clamp(min=-MAX_LLR).exp()
