"""A user's own torch module in the place of a detector."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

from otfs_runtime import ModelSpec, OtfsError
from otfs_runtime.internal import OUTPUTS, frame_shapes, input_shapes


def run_network(
    module: nn.Module, inputs: Mapping[str, Tensor], spec: ModelSpec
) -> tuple[Tensor, Tensor]:
    """Its `llr` and `symbols` for the graph's inputs, or an error that says how it does not fit."""
    name = type(module).__name__
    try:
        outputs = module(*inputs.values())
    except (TypeError, RuntimeError, IndexError) as error:
        shapes = ", ".join(f"{key} {_shape_text(each.shape[1:])}" for key, each in inputs.items())
        raise OtfsError(f"model: {name}.forward failed on {shapes}: {error}") from error
    wanted = [_shape_text(frame_shapes(spec)[key]) for key in OUTPUTS]
    found = [
        _shape_text(each.shape[1:]) if isinstance(each, Tensor) else type(each).__name__
        for each in (outputs if isinstance(outputs, tuple | list) else [outputs])
    ]
    if found != wanted:
        raise OtfsError(
            f"model: {name}.forward must return llr {wanted[0]} and symbols {wanted[1]} for "
            f"{spec.modulation}, got {' and '.join(found)}"
        )
    return outputs[0], outputs[1]


def _shape_text(frame: Sequence[int]) -> str:
    return f"[{', '.join(['B', *map(str, frame)])}]"


class Masked(nn.Module):
    """A network whose outputs are as `Detector` promises: fp32, and zero where nothing was sent."""

    def __init__(self, network: nn.Module, spec: ModelSpec) -> None:
        super().__init__()
        self.network, self._spec = network, spec

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        inputs = dict(zip(input_shapes(self._spec), tensors, strict=True))
        outputs = run_network(self.network, inputs, self._spec)
        return tuple(each.float() * inputs["mask"][..., None] for each in outputs)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """With dropout and the like switched off. Each layer then gets its own mode back."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode
