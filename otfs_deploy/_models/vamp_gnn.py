"""VAMP-GNN: vector AMP in AMP's place, with a GNN that corrects its denoiser."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from otfs_runtime import ModelSpec

from .base import CORRECTIONS, UnrolledDetector
from .frame import Frame, frame_mean
from .gnn import Gnn, as_grid
from .interference import Interference
from .lmmse import LmmseStage

_NODE_FEATURES, _FRAME_FEATURES = 6, 5


class VampGnn(UnrolledDetector):
    """VAMP gives every node one variance, as if the channel mixed all symbols alike. On a sparse
    channel a node's few neighbours matter, and the GNN learns that difference.

    Variances are per real node.
    """

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.gnn = Gnn(spec, _NODE_FEATURES + _FRAME_FEATURES, attributes=0, outputs=CORRECTIONS)
        self.schedule = nn.Parameter(torch.zeros(spec.iterations, 4))

    def factors(self) -> Tensor:
        """[T, 4]: the damping of mean and of deviation, the Onsager scale and the ridge floor."""
        raw = 3 * self.schedule
        return torch.cat([(raw[:, :2] + 1.5).sigmoid(), raw[:, 2:3].exp(), raw[:, 3:].exp() / 500], 1)

    def kernel_weights(self) -> dict[str, Tensor]:
        return super().kernel_weights() | {"factors": self.factors().detach()}

    def iterate(self, frame: Frame) -> Iterator[Tensor]:
        linear, interference = LmmseStage(frame, self.spec.cg_steps), Interference(frame)
        data_share = frame_mean(frame.mask).clamp(min=1e-6)
        prior_mean = mean = 0 * frame.y
        prior_deviation = 0 * frame.noise_var + 0.5**0.5
        state = self.gnn.initial_state(frame.y)
        for mean_damping, deviation_damping, onsager_scale, ridge_floor in self._steps():
            estimate, r_var = linear.estimate(prior_mean, prior_deviation**2, ridge_floor)
            logits = self.gaussian_logits(estimate, r_var)
            if self.spec.rounds:
                first_mean, first_var = self.moments(logits, frame.mask)
                mean_var = frame_mean(first_var) / data_share
                pull, misfit = linear.misfit(first_mean)
                signed = torch.cat([estimate - first_mean, mean - first_mean, pull], 1)
                doubts = torch.cat([first_var / 2, 2 * interference(first_var - mean_var)], 1)
                ratios = torch.cat([frame.noise_var / 2, misfit], 1) / r_var
                scales = torch.cat([ratios + 1e-4, 50 * r_var, interference.strength + 0.01], 1)
                of_frame = torch.cat([scales.log() / 2, mean_var / r_var], 1)
                features = self.gnn.nodes(
                    signed / r_var.sqrt(), doubts / r_var, of_frame + torch.zeros_like(mean)
                )
                for _ in range(self.spec.rounds):
                    nodes, state = self.gnn.update(features, [], state)
                logits = self.corrected_logits(estimate, r_var, as_grid(self.gnn.readout(nodes), mean))
            yield logits

            # The extrinsic step takes the estimate's own share, α, out of the posterior.
            mean, variance = self.moments(logits, frame.mask)
            alpha = (frame_mean(variance) / data_share / r_var * onsager_scale).clamp(1e-6, 0.95)
            extrinsic = (mean - alpha * estimate) / (1 - alpha) * frame.mask
            deviation = (alpha * r_var / (1 - alpha)).sqrt()
            prior_mean = prior_mean + mean_damping * (extrinsic - prior_mean)
            prior_deviation = prior_deviation + deviation_damping * (deviation - prior_deviation)

    def _steps(self) -> list[list[Tensor]]:
        factors = self.factors()
        if torch.jit.is_tracing():  # type: ignore[attr-defined,no-untyped-call]
            return [[torch.tensor(value) for value in row] for row in factors.tolist()]
        return [list(row) for row in factors]
