"""The learned blocks that both families share. Node tensors are `[B, channels, nodes]`."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from otfs_runtime import ModelSpec

from .operators import exporting

MAX_FEATURE = 16.0


class Dense(nn.Linear):
    """One linear layer applied at every node."""

    def forward(self, input: Tensor) -> Tensor:
        if exporting():
            # Runtimes fuse a pointwise convolution with its bias and activation.
            return nn.functional.conv1d(input, self.weight[:, :, None], self.bias)
        return torch.baddbmm(self.bias[:, None], self.weight.expand(len(input), -1, -1), input)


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

    def forward(self, inputs: list[Tensor], state: Tensor) -> Tensor:
        reset, keep = self.gates(torch.cat([*inputs, state], 1)).sigmoid().split(self.size, 1)
        candidate: Tensor = self.candidate(torch.cat([*inputs, reset * state], 1)).tanh()
        updated: Tensor = candidate + keep * (state - candidate)
        return updated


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
        return cast(bounded, self.project.weight.dtype)

    def initial_state(self, like: Tensor) -> Tensor:
        """Zeros [B, N_h, nodes] for frames shaped as `like` [B, 1, M, 2N]."""
        return (self.nodes(like) * 0).repeat(1, self.gru.size, 1)

    def update(
        self, message: Tensor, attributes: list[Tensor], state: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One round after aggregation. Returns the node features u and the GRU state s."""
        state = self.gru([self.encode(message), *attributes], state)
        return self.project(state), state


def cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    """As `x.to(dtype)`, but leaves no idle node in an fp32 graph."""
    return x if x.dtype == dtype else x.to(dtype)


def as_grid(nodes: Tensor, like: Tensor) -> Tensor:
    """Node channels back in fp32, shaped [B, C, M, 2N] as `like` is."""
    return cast(nodes, torch.float32).reshape(
        -1, int(nodes.shape[1]), int(like.shape[2]), int(like.shape[3])
    )
