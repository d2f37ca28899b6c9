"""Trace a module into ONNX, check the result and put it in place."""

import io
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from otfs_runtime import Detector, ModelSpec, OtfsError
from otfs_runtime._arrays import Array
from otfs_runtime._backends import require_onnxruntime
from otfs_runtime._errors import require
from otfs_runtime._files import StrPath, atomic_path
from otfs_runtime._model import (
    OUTPUTS,
    TARGETS,
    frame_shapes,
    input_shapes,
    model_metadata,
    tensor_dtype,
)

from ._verify import verify

if TYPE_CHECKING:
    import torch

_OPSET = 17


def export_onnx(
    module: "torch.nn.Module",
    reference: Detector,
    output: StrPath,
    weights: Mapping[str, Array],
    training: Mapping[str, Any],
    target: str = TARGETS[0],
) -> None:
    """Write `module` as an exported model, if its graph agrees with `reference`.

    Args:
        module: its `forward` takes and returns the graph's tensors, in order.
        reference: the same weights run in torch in fp32. Its spec is stored in the file, and its
            `precision` sets the tolerance.
        weights: what the native back end needs, by name.
        training: how the weights were made, as JSON values.
        target: the runtime that `module` is shaped for. It is only recorded.
    """
    onnx = require("onnx", "train", "export")
    require_onnxruntime("cpu", "export's check of the graph")
    from ._tidy import tidy

    with atomic_path(output) as scratch:
        model = onnx.load_from_string(_trace(module, reference.spec))
        tidy(model, frame_shapes(reference.spec))
        model.producer_name, model.producer_version = "otfs-deploy", ""
        metadata = model_metadata(
            model.graph.SerializeToString(), reference.spec, training, weights, target
        )
        onnx.helper.set_model_props(model, metadata)
        onnx.checker.check_model(model)
        scratch.write_bytes(model.SerializeToString())
        verify(Detector.load(scratch, backend="onnxruntime"), reference)


def _trace(module: "torch.nn.Module", spec: ModelSpec) -> bytes:
    import torch

    _need_torchscript_exporter()
    shapes = input_shapes(spec)
    example = tuple(
        torch.from_numpy(np.ones((2, *shape), tensor_dtype(name))) for name, shape in shapes.items()
    )
    return _run_exporter(
        module,
        example,
        input_names=tuple(shapes),
        output_names=OUTPUTS,
        dynamic_axes={name: {0: "batch"} for name in (*shapes, *OUTPUTS)},
    )


def _need_torchscript_exporter() -> None:
    """Export one operator. However a torch comes to lack the exporter, that fails."""
    import torch

    try:
        _run_exporter(torch.nn.ReLU(), (torch.ones(1),))
    except Exception as error:
        raise OtfsError(
            f"export needs torch's TorchScript exporter, which does not work in torch "
            f"{torch.__version__} ({type(error).__name__}: {error}); install the tested torch: "
            "pip install -c constraints.txt torch, in the otfs-deploy checkout"
        ) from error


def _run_exporter(
    module: "torch.nn.Module", example: tuple["torch.Tensor", ...], **naming: Any
) -> bytes:
    import torch

    buffer = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings():
        # The tracer warns that the grid and path count become constants, which is the point. It
        # is deprecated, but takes only seconds on these long graphs, and needs no further package.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module,
            example,
            buffer,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=_OPSET,
            **naming,
        )
    return buffer.getvalue()
