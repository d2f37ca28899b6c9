"""AMP-GNN, after Zhuang, Mao, He, Xie, Song, Ge and Ding, "Approximate Message Passing-Enhanced
Graph Neural Network for OTFS Data Detection"."""

from collections.abc import Iterator

import torch
from torch import Tensor

from otfs_runtime import ModelSpec

from .amp_operators import AmpOperators
from .base import CORRECTIONS, Iteration, UnrolledDetector
from .forms import cut_channels
from .frame import Frame, frame_mean
from .gnn import Dense, Gnn, as_grid
from .levels import by_level
from .neighbours import Neighbours

_TINY = 1e-6


class _EmbeddingGnn(Gnn):
    """The shared blocks, and W₁, which makes each iteration's first node features."""

    def __init__(self, spec: ModelSpec, levels: int) -> None:
        super().__init__(spec, 2 * spec.node_size + 1, attributes=3, outputs=CORRECTIONS + levels)
        self.embed = Dense(2, spec.node_size)


class AmpGnn(UnrolledDetector):
    """AMP and a GNN over the main taps, in turns. Variances are per real node."""

    gnn: _EmbeddingGnn

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.gnn = _EmbeddingGnn(spec, len(self.levels))

    def iterate(self, frame: Frame) -> Iterator[Iteration]:
        spec, y, noise_var = self.spec, frame.y, frame.noise_var / 2
        channel = AmpOperators(frame, spec.idi_taps, all_main=spec.idi == "exact")
        neighbours = Neighbours(frame, whole_columns=spec.idi == "exact")
        row_sums = channel.row_sums()
        mean, variance, scaled_residual = 0 * y, frame.mask / 2, 0 * y
        state = None
        for _ in range(spec.iterations):
            means, variances = channel.forward(mean, variance)
            (predicted, main_predicted), (z_var, main_var) = (
                means.split(1, 1),
                variances.split(1, 1),
            )

            # AMP, at the received samples: z with its Onsager term, then (y − z)/(ν_z + σ²/2).
            if spec.amp:
                z_precision = (z_var + noise_var).reciprocal()
                scaled_residual = (y - predicted + z_var * scaled_residual) * z_precision
            else:
                z_precision = (0 * y + 1) / (frame_mean((y - predicted) ** 2) + noise_var)
                scaled_residual = (y - predicted) * z_precision

            # IDI approximation: the Gaussian ζ stands for all that H̃ leaves out.
            if spec.idi == "learned":
                cleaned = y - (predicted - main_predicted)
                idi_precision = ((z_var - main_var).clamp(min=0) + noise_var).reciprocal()
            else:
                cleaned, idi_precision = y, (0 * y + 1) / noise_var

            # Back to the symbols: AMP's (r, ν_r), and ỹᵀh̃, h̃ᵀh̃ and Σe for the GNN.
            weighted = [scaled_residual, cleaned * idi_precision, row_sums * idi_precision]
            sums, precisions = channel.backward(
                torch.cat(weighted, 1), torch.cat([z_precision, idi_precision], 1)
            )
            pull, matched, edge_sum = sums.split(1, 1)
            r_var, inverse_energy = (precisions + _TINY).reciprocal().split(1, 1)
            estimate = (mean + r_var * pull).clamp(-1e3, 1e3)

            logits, state = self._refine(
                neighbours,
                node_input=(matched * inverse_energy, inverse_energy.log() / 4),
                edges=edge_sum * inverse_energy - 1,
                prior=(estimate, r_var, mean),
                state=state,
            )
            yield Iteration(logits)
            mean, variance = self.moments(logits, frame.mask)

    def _refine(
        self,
        neighbours: Neighbours,
        node_input: tuple[Tensor, Tensor],
        edges: Tensor,
        prior: tuple[Tensor, Tensor, Tensor],
        state: Tensor | None,
    ) -> tuple[Tensor, Tensor | None]:
        """The GNN module: L rounds of propagation and update, then the readout."""
        gnn = self.gnn
        estimate, r_var, last_mean = prior
        if not self.spec.rounds:
            return self.gaussian_logits(estimate, r_var), state
        innovation = (estimate - last_mean) / r_var.sqrt()
        attributes = gnn.nodes(estimate, innovation, r_var.log() / 4)
        edges = gnn.nodes(edges)
        features = gnn.embed(gnn.nodes(*node_input))
        for _ in range(self.spec.rounds):
            message = torch.cat([features, neighbours.mean(features), edges], 1)
            state = gnn.update(message, [attributes], state)
            features = gnn.project(state)
        assert state is not None
        correction, logits = cut_channels(as_grid(gnn.read(state), estimate), CORRECTIONS)
        return self.corrected_logits(estimate, r_var, correction) + by_level(logits), state
