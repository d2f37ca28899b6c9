"""VAMP-GNN: vector AMP in AMP's place, with a GNN that corrects its denoiser."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from otfs_runtime import ModelSpec
from otfs_runtime.internal import Array

from .base import CORRECTIONS, Iteration, UnrolledDetector, bounded_prior
from .forms import as_nodes
from .frame import Frame, frame_mean
from .gnn import Gnn, as_grid
from .interference import Interference
from .levels import by_level, level_axis
from .lmmse import LmmseStage

_NODE_FEATURES, _FRAME_FEATURES, _EDGE_FEATURES = 6, 5, 4


class VampGnn(UnrolledDetector):
    """VAMP gives every node one variance, as if the channel mixed all symbols alike. On a sparse
    channel a node's few neighbours matter, and the GNN learns that difference.

    Variances are per real node.
    """

    confidence: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.gnn = Gnn(spec, _NODE_FEATURES + _FRAME_FEATURES, attributes=0, outputs=CORRECTIONS)
        self.schedule = nn.Parameter(torch.zeros(spec.iterations, 5))
        self.register_buffer("confidence", torch.zeros(1 + _FRAME_FEATURES + _EDGE_FEATURES))

    def factors(self) -> Tensor:
        """[T, 5]: the damping of mean and deviation, the Onsager scale, and the solver's two."""
        damping, scales = 3 * self.schedule[:, :2], 3 * self.schedule[:, 2:]
        start = scales.new_tensor([1, 0.01, 3])
        return torch.cat([(damping + 1.5).sigmoid(), start * scales.exp()], 1)

    def stored_weights(self) -> dict[str, Array]:
        return super().stored_weights() | {"factors": self.factors().detach().numpy()}

    def iterate(self, frame: Frame) -> Iterator[Iteration]:
        interference = Interference(frame)
        edge_features = (
            interference.across_delay,
            interference.across_doppler,
            interference.peak,
            interference.strength,
        )
        mask = as_nodes(frame.mask)
        data_share = frame_mean(mask).clamp(min=1e-6)
        data_weight, zero = by_level(mask / data_share), 0 * mask
        prior_mean, prior_deviation, known = zero, 0 * frame.noise_var + 0.5**0.5, None
        if frame.prior is not None:
            known = self.prior_logits(frame.prior)
            prior_mean, variance = self.frame_moments(known, mask, data_share)
            prior_deviation = (variance * (self.qam._axes / 2)).sqrt()
        # Priors and BPSK can make the variance so small that a solve gives only rounding errors.
        least = None
        if frame.prior is not None or self.qam._axes == 1:
            least = (frame.noise_var / 1000).clamp(max=0.01).sqrt()
        start = None if known is None else prior_mean
        linear = LmmseStage(frame, interference, self.spec.cg_steps, start)
        mean, state = prior_mean, None
        for mean_damping, deviation_damping, onsager_scale, floor, unsolved in self.factors():
            if least is not None:
                prior_deviation = torch.maximum(prior_deviation, least)
            estimate, r_var = linear.estimate(
                prior_mean, prior_deviation * prior_deviation, floor, unsolved
            )
            r_var = torch.maximum(r_var, frame_mean(self._gap(estimate) * data_weight))
            logits = _plus(self.gaussian_logits(estimate, r_var), known)
            plain_mean, plain_var = self.moments(logits, mask)
            doubt = plain_var / r_var
            mean_doubt = frame_mean(doubt) / data_share

            pull, misfit = linear.misfit(plain_mean)
            leakage = interference(doubt, mean_doubt)
            steps = torch.cat([estimate - plain_mean, mean - plain_mean, pull], 1) / r_var.sqrt()
            summary = None
            if self.spec.rounds:
                shared = _frame_features(frame, r_var, misfit, interference.strength, mean_doubt)
                summary = torch.cat([shared, *edge_features], 1)
                features = self.gnn.nodes(steps, doubt / 2, leakage, shared + zero)
                for _ in range(self.spec.rounds):
                    state = self.gnn.update(features, [], state)
                assert state is not None
                correction = as_grid(self.gnn.read(state), mean)
                logits = _plus(self.corrected_logits(estimate, r_var, correction), known)
            yield Iteration(logits, summary)

            # The extrinsic step takes the estimate's own share, α, out of the posterior, and
            # magnifies the rest by 1/(1 − α). A GNN in doubt must not push that far past VAMP's.
            mean, variance = self.frame_moments(logits, mask, data_share)
            share = torch.minimum(variance / r_var, 0.7 * mean_doubt + 0.3)
            alpha = (share * onsager_scale).clamp(1e-6, 0.95)
            extrinsic = (mean - alpha * estimate) / (1 - alpha) * mask
            deviation = (alpha * r_var / (1 - alpha)).sqrt()
            prior_mean = prior_mean + mean_damping * (extrinsic - prior_mean)
            prior_deviation = prior_deviation + deviation_damping * (deviation - prior_deviation)

    def final_llrs(self, frame: Frame, last: Iteration) -> Tensor:
        llrs = self.extrinsic_llrs(frame, last)
        if last.summary is not None:
            llrs = stretch(llrs, last.summary, self.confidence)
        return _plus(llrs, frame.prior)

    def extrinsic_llrs(self, frame: Frame, last: Iteration) -> Tensor:
        llrs = self.bit_llrs(last.logits, frame.mask)
        return llrs if frame.prior is None else llrs - bounded_prior(frame.prior)

    def _gap(self, estimate: Tensor) -> Tensor:
        """The squared distance to the nearest level. The sent level is no nearer, so its mean is
        a floor under the error variance that holds whatever the solve or the noise has done."""
        return self.squared_distances(estimate).amin(level_axis(), keepdim=True)


def _plus(values: Tensor, more: Tensor | None) -> Tensor:
    return values if more is None else values + more


def stretch(llrs: Tensor, summary: Tensor, confidence: Tensor) -> Tensor:
    """Calibrate large LLRs, keeping their signs and order. Errors have a heavier tail than a
    Gaussian where few neighbours dominate, and a lighter one than training saw where many mix."""
    gain = confidence[0] + (summary * confidence[1:, None, None]).sum(1, keepdim=True)
    gain = gain.clamp(-0.3, 0.5)
    return llrs * (1 + gain * llrs.abs().clamp(max=8) / 8)


def _frame_features(
    frame: Frame, r_var: Tensor, misfit: Tensor, strength: Tensor, mean_doubt: Tensor
) -> Tensor:
    """What all the nodes of a frame have in common."""
    ratios = torch.cat([frame.noise_var / 2, misfit], 1) / r_var + 1e-4
    scales = torch.cat([ratios, 50 * r_var, strength + 0.01], 1).log() / 2
    return torch.cat([scales, mean_doubt], 1)
