"""A module to an ONNX model, through `torch.export`. Each node is named after its step."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import onnx_ir as ir
import torch
import torch.fx.traceback
from torch import Tensor, nn

from otfs_runtime import ModelSpec, OtfsError
from otfs_runtime.internal import OUTPUTS, input_shapes, tensor_dtype

from ._translations import OWN_TRANSLATIONS

_OPSET = 18
_FRAMES = 2  # in the example. torch would take an axis of one entry for a constant.
_TORCH = str(Path(torch.__file__).parent)
_STEP = "pkg.torch.onnx.stack_trace"  # where the exporter leaves what `_StepNotes` has noted


def trace(module: nn.Module, spec: ModelSpec) -> torch.export.ExportedProgram:
    """Following the batch size as a symbol doubles an export's time. Our own families never read
    that size, so they are traced at a fixed one."""
    example = tuple(
        torch.from_numpy(np.ones((_FRAMES, *shape), tensor_dtype(name)))
        for name, shape in input_shapes(spec).items()
    )
    batch = tuple({0: torch.export.Dim.DYNAMIC} for _ in example)
    with _exporter("torch.export cannot follow the network for any batch size"):
        return torch.export.export(
            _Stepped(module),
            example,
            dynamic_shapes=(batch,) if spec._is_custom else None,
            strict=False,
        )


def translate(program: torch.export.ExportedProgram, spec: ModelSpec) -> ir.Model:
    """The exporter first traces a program again, to break up operators that it lacks and to undo
    writes in place. That too doubles an export's time, and our own families need neither."""
    if not spec._is_custom:
        program.run_decompositions = lambda *_, **__: program
    with _exporter("the network has no ONNX form"):
        exported = torch.onnx.export(
            program,
            input_names=list(input_shapes(spec)),
            output_names=OUTPUTS,
            opset_version=_OPSET,
            custom_translation_table=None if spec._is_custom else OWN_TRANSLATIONS,
            optimize=False,
            verbose=False,
        )
    assert exported is not None
    return exported.model


def step_of(node: ir.Node) -> str:
    """Such as "LmmseStage.estimate/LmmseStage.filter_moments". A node that torch has added
    itself has a real stack trace there, and no step."""
    noted = node.metadata_props.get(_STEP, "")
    return "" if " " in noted else noted


@contextmanager
def _exporter(failure: str) -> Iterator[None]:
    """Keep the exporter's remarks on its own internals from the user, and name its failures."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except OtfsError:
        raise
    except Exception as error:  # its exception types share no other base
        cause = str(error.__cause__ or error).strip().partition("\n\n")[0]
        raise OtfsError(f"export: {failure}: {cause}") from error
    finally:
        logger.setLevel(level)


class _Stepped(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *tensors: Tensor) -> Any:
        with torch.fx.traceback.preserve_node_meta(), _StepNotes():
            return self.module(*tensors)


class _StepNotes(torch.overrides.TorchFunctionMode):
    """Notes the functions that each operation is called from. torch itself notes only those that
    are named `forward`, and with their files' paths."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        names: list[str] = []
        frame: FrameType | None = sys._getframe(1)
        while frame and (code := frame.f_code).co_filename != __file__:
            if not code.co_filename.startswith(_TORCH) and code.co_name.isidentifier():
                names.append(_function_name(frame))
            frame = frame.f_back
        torch.fx.traceback.set_stack_trace(["/".join(reversed(names[:2]))])
        return func(*args, **kwargs or {})


def _function_name(frame: FrameType) -> str:
    owner, name = frame.f_locals.get("self"), frame.f_code.co_name
    if owner is None:
        return name.strip("_")
    kind = type(owner).__name__.strip("_")
    return kind if name == "forward" or name.startswith("__") else f"{kind}.{name.strip('_')}"
