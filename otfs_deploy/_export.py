"""Checkpoint to exported model."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from otfs_export import export_onnx
from otfs_runtime import FrameFormat, OtfsError
from otfs_runtime._errors import check_choice
from otfs_runtime._files import StrPath, check_output
from otfs_runtime._model import TARGETS
from otfs_runtime._radio import check_format, receiver_spec

from ._checkpoint import Checkpoint
from ._models import UnrolledDetector
from ._models.forms import for_target
from ._torch_backend import as_detector, respecify


def export(
    model: StrPath,
    output: StrPath,
    *,
    grid: tuple[int, int] | None = None,
    max_paths: int | None = None,
    iterations: int | None = None,
    idi_taps: int | None = None,
    precision: str = "fp32",
    antennas: int | None = None,
    max_taps: int | None = None,
    wrap: str | None = None,
    prior: bool | None = None,
    for_receiver: FrameFormat | None = None,
    target: str = TARGETS[0],
) -> None:
    """Export a model to ONNX. The file is written only if its graph matches torch.

    An option that is left as None keeps the checkpoint's value.

    Args:
        model: a shipped name, or the path of a checkpoint.
        output: the `.onnx` file to write.
        grid: (M, N), delay bins by Doppler bins.
        max_paths: the most paths that the graph takes.
        iterations: fewer are faster, and make more errors.
        idi_taps: the Doppler taps that `amp-gnn` keeps on each side of a path.
        precision: "fp16" runs the GNN's layers in half precision. The linear stage, variances and
            beliefs span too many decades for that, and stay in fp32.
        antennas: the number of receive antennas.
        max_taps, wrap: make a graph that takes a `TapChannel`, in place of paths.
        prior: make a graph that takes prior LLRs.
        for_receiver: make the graph that a `Receiver` of this format needs. That sets the grid and
            the wrap, and gives `max_taps` and `max_paths` their defaults.
        target: the runtime that the graph is shaped for. Every back end runs either form, with the
            same results. "onnxruntime" is the faster one on a CPU and on `cuda`, and "tensorrt"
            makes an engine of less than half the layers.
    """
    check_output(output, (".onnx",))
    check_choice("target", target, TARGETS)
    checkpoint = Checkpoint.load(model)
    usual = checkpoint.model.spec
    if for_receiver is not None:
        usual = receiver_spec(usual, check_format(for_receiver))
    sized = usual.resized(grid, max_paths, antennas)
    changes: dict[str, Any] = {
        "iterations": iterations,
        "idi_taps": idi_taps,
        "precision": precision,
        "max_taps": max_taps,
        "wrap": wrap,
        "prior": prior,
    }
    spec = dataclasses.replace(
        sized, **{key: value for key, value in changes.items() if value is not None}
    )
    if for_receiver is not None:
        for name in ("delay_bins", "doppler_bins", "wrap", "antennas"):
            if (given := getattr(spec, name)) != (needed := getattr(usual, name)):
                raise OtfsError(f"{name}: the receiver needs {needed} for its format, not {given}")
    training = {"recipe": checkpoint.recipe._stored(), "step": checkpoint.step}
    export_model(respecify(checkpoint.model, spec), output, training, target)


class _Shaped(nn.Module):
    """A model whose `forward` takes the form for one target."""

    def __init__(self, model: UnrolledDetector, target: str) -> None:
        super().__init__()
        self.model, self._target = model, target

    def forward(self, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        with for_target(self._target):
            return self.model.forward(*tensors)


def export_model(
    model: UnrolledDetector, output: StrPath, training: Mapping[str, Any], target: str = TARGETS[0]
) -> None:
    """Export an fp32 torch model at the size and precision in its spec."""
    module = _Shaped(copy.deepcopy(model), target)
    if model.spec.precision == "fp16":
        module.model.gnn.half()
    export_onnx(module, as_detector(model), output, model.stored_weights(), training, target)
