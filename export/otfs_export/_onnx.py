"""Trace a module into ONNX, check the result and put it in place."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from otfs_runtime import Detector
from otfs_runtime.internal import (
    TARGETS,
    Array,
    StrPath,
    atomic_path,
    model_metadata,
    progress_bar,
    require,
    require_onnxruntime,
)

from ._verify import verify

if TYPE_CHECKING:
    import torch


def export_onnx(
    module: "torch.nn.Module",
    reference: Detector,
    output: StrPath,
    weights: Mapping[str, Array],
    training: Mapping[str, Any],
    target: str = TARGETS[0],
    *,
    progress: bool = False,
) -> None:
    """Write `module` as an exported model, if its graph agrees with `reference`.

    Args:
        module: its `forward` takes and returns the graph's tensors, in order.
        reference: the same weights run in torch in fp32. Its spec is stored in the file, and its
            `precision` sets the tolerance.
        weights: what the native back end needs, by name.
        training: how the weights were made, as JSON values.
        target: the runtime that `module` is shaped for. It is only recorded.
        progress: show how far a long export is, on standard error.
    """
    onnx = require("onnx", "train", "export")
    require("onnxscript", "train", "export")
    require_onnxruntime("cpu", "export's check of the graph")
    from ._optimising import optimise
    from ._tracing import trace, translate

    spec = reference.spec
    with atomic_path(output) as scratch, progress_bar(4, "stage", progress, desc="tracing") as bar:

        def begin(stage: str) -> None:
            bar.set_description(stage, refresh=False)
            bar.update()

        program = trace(module, spec)
        begin("translating")
        translated = translate(program, spec)
        begin("optimising")
        model = optimise(translated, spec)
        begin("checking")
        model.producer_name, model.producer_version = "otfs-deploy", ""
        metadata = model_metadata(model.graph.SerializeToString(), spec, training, weights, target)
        onnx.helper.set_model_props(model, metadata)
        onnx.checker.check_model(model)
        scratch.write_bytes(model.SerializeToString())
        verify(Detector.load(scratch, backend="onnxruntime"), reference)
