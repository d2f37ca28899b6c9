"""The learned blocks that both families share. Node tensors are `[B, channels, nodes]`."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from otfs_runtime import ModelSpec

from .forms import exporting, fusing, lengths, short_factors, sum_terms

MAX_FEATURE = 16.0
_MOST_INLINE_WEIGHTS = 144  # a larger layer is worth a kernel of its own


class Dense(nn.Linear):
    """One linear layer applied at every node."""

    def forward(self, input: Tensor) -> Tensor:
        return _dense(input, self.weight, self.bias)


def _dense(nodes: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if exporting():
        # Runtimes fuse a pointwise convolution with its bias and activation.
        return nn.functional.conv1d(nodes, weight[:, :, None], bias)
    return torch.baddbmm(bias[:, None], weight.expand(len(nodes), -1, -1), nodes)


def _inline(nodes: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """As `_dense`. A small layer becomes products and sums, inside the kernel of its neighbours.
    Of two such layers in a row, the second would work the first out again for each term."""
    outputs, inputs = (int(length) for length in weight.shape)
    if not (fusing() and outputs * inputs <= _MOST_INLINE_WEIGHTS and short_factors(inputs)):
        return _dense(nodes, weight, bias)
    terms = nodes[:, None] * weight[..., None]
    return sum_terms(terms, [outputs], inputs, lengths(nodes)[1:]) + bias[:, None]


class Mlp(nn.ModuleList):
    """Linear layers of the given widths with ReLUs between them."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__(Dense(inputs, outputs) for inputs, outputs in pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        for index, layer in enumerate(self):
            x = layer(x.relu() if index else x)
        return x


class Gru(nn.Module):
    """The paper's GRU, whose reset gate acts before the candidate's matrix."""

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.gates = Dense(inputs + size, 2 * size)
        self.candidate = Dense(inputs + size, size)

    def forward(self, inputs: list[Tensor], state: Tensor | None) -> Tensor:
        """A `state` of None is all zeros, which leaves nothing to reset or to keep."""
        if state is None:
            given = torch.cat(inputs, 1) if len(inputs) > 1 else inputs[0]
            to_keep = (self.gates.weight[self.size :], self.gates.bias[self.size :])
            gate, fresh = (
                _dense(given, weight[:, : -self.size], bias)
                for weight, bias in (to_keep, (self.candidate.weight, self.candidate.bias))
            )
            return (1 - gate.sigmoid()) * fresh.tanh()
        reset, keep = torch.split(
            self.gates(torch.cat([*inputs, state], 1)).sigmoid(), self.size, 1
        )
        candidate: Tensor = self.candidate(torch.cat([*inputs, reset * state], 1)).tanh()
        return candidate + keep * (state - candidate)

    def after(
        self, layer: Dense, hidden: Tensor, more: list[Tensor], state: Tensor | None
    ) -> Tensor:
        """`self([layer(hidden), *more], state)` in fewer kernels. `layer` folds into the gates, and
        one layer gives both gates and all of the candidate that the reset gate does not touch."""
        size, weight = self.size, torch.cat([self.gates.weight, self.candidate.weight])
        width = layer.out_features  # the optimiser folds slices of weights, and not a split
        first, others, own = weight[:, :width], weight[:, width:-size], weight[:, -size:]
        bias = torch.cat([self.gates.bias, self.candidate.bias]) + first @ layer.bias
        to_gates, to_candidate = own[:-size], own[-size:]
        inputs, weights = [hidden, *more], [first @ layer.weight, others]
        if state is not None:
            inputs.append(state)
            weights.append(torch.cat([to_gates, 0 * to_candidate]))
        given = torch.cat(inputs, 1) if len(inputs) > 1 else hidden
        reset, keep, candidate = torch.split(_dense(given, torch.cat(weights, 1), bias), size, 1)
        if state is None:
            return (1 - keep.sigmoid()) * candidate.tanh()
        candidate = (
            candidate + _inline(reset.sigmoid() * state, to_candidate, 0 * bias[:size])
        ).tanh()
        return candidate + keep.sigmoid() * (state - candidate)


class Gnn(nn.Module):
    """Message encoding (f_θ), the GRU update (f_φ, W₂) and the readout (f_ω)."""

    def __init__(self, spec: ModelSpec, message_size: int, attributes: int, outputs: int) -> None:
        super().__init__()
        self.encode = Mlp([message_size, *spec.mlp_sizes, spec.node_size])
        self.gru = Gru(spec.node_size + attributes, spec.hidden_size)
        self.project = Dense(spec.hidden_size, spec.node_size)
        self.readout = Mlp([spec.node_size, *spec.mlp_sizes, outputs])
        # Training starts from the classical detector, which a zero readout leaves unchanged.
        for parameter in self.readout[-1].parameters():
            nn.init.zeros_(parameter)

    def nodes(self, *features: Tensor) -> Tensor:
        """Stack features [B, C, M, 2N] as bounded node channels in the layers' precision."""
        stacked = torch.cat(features, 1) if len(features) > 1 else features[0]
        channels, size, width = (int(length) for length in stacked.shape[1:])
        bounded = stacked.clamp(-MAX_FEATURE, MAX_FEATURE).reshape(-1, channels, size * width)
        return bounded.to(self.project.weight.dtype)

    def update(self, message: Tensor, attributes: list[Tensor], state: Tensor | None) -> Tensor:
        """One round after aggregation. Returns the GRU state s, whose projection is u."""
        if fusing():
            *layers, last = self.encode
            assert isinstance(last, Dense)
            for layer in layers:
                message = layer(message).relu()
            return self.gru.after(last, message, attributes, state)
        updated: Tensor = self.gru([self.encode(message), *attributes], state)
        return updated

    def read(self, state: Tensor) -> Tensor:
        """The readout of the state's projection, which folds into the readout's first layer."""
        first, *others, last = self.readout
        assert isinstance(first, Dense)
        assert isinstance(last, Dense)
        weight, bias = self.project.weight, self.project.bias
        nodes = _dense(state, first.weight @ weight, first.weight @ bias + first.bias)
        for layer in others:
            nodes = layer(nodes.relu())
        return _inline(nodes.relu(), last.weight, last.bias)


def as_grid(nodes: Tensor, like: Tensor) -> Tensor:
    """Node channels back in fp32, shaped [B, C, M, 2N] as `like` is."""
    return nodes.float().reshape(-1, int(nodes.shape[1]), int(like.shape[2]), int(like.shape[3]))
