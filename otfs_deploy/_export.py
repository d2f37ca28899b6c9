"""Checkpoint to exported model."""

import copy
from pathlib import Path

from otfs_export import export_onnx
from otfs_runtime import OtfsError
from otfs_runtime._files import StrPath, check_writable

from ._checkpoint import Checkpoint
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
) -> None:
    """Export a shipped name or a checkpoint to ONNX, once the graph is seen to match torch.

    Args:
        grid: (M, N), delay bins by Doppler bins. Options left as None keep the checkpoint's value.
        precision: "fp16" runs the GNN's layers in half precision. The linear stage, variances and
            beliefs span too many decades for that, and stay in fp32.
    """
    check_writable(output)
    if Path(output).suffix == ".safetensors":
        raise OtfsError(f"output: {output} is a checkpoint's name; export writes an .onnx file")
    checkpoint = Checkpoint.load(model)
    delay_bins, doppler_bins = grid or (None, None)
    reference = respecify(
        checkpoint.model,
        delay_bins=delay_bins,
        doppler_bins=doppler_bins,
        max_paths=max_paths,
        iterations=iterations,
        idi_taps=idi_taps,
        precision=precision,
    )
    module = copy.deepcopy(reference)
    if precision == "fp16":
        module.gnn.half()
    weights = {name: value.numpy() for name, value in reference.kernel_weights().items()}
    training = {"recipe": checkpoint.recipe.to_dict(), "step": checkpoint.step}
    export_onnx(module, as_detector(reference), output, weights, training)
