"""The ONNX forms of the operators in our own families that the exporter would break up, or
would write in a worse way."""

from collections.abc import Callable, Sequence
from typing import Any

import onnx_ir as ir
import torch
from onnxscript import opset18

op: Any = opset18  # its annotations are for scripts, and not for the values of a graph


def _to_dtype(values: Any, dtype: int, non_blocking: bool = False, copy: bool = False) -> Any:
    return op.Cast(values, to=dtype)


def _to_device(
    values: Any, device: str, dtype: int, non_blocking: bool = False, copy: bool = False
) -> Any:
    return op.Cast(values, to=dtype)


def _detach(values: Any) -> Any:
    return op.Identity(values)


def _subtract_from(values: Any, number: float) -> Any:
    return op.Sub(op.Constant(value=ir.tensor(number, values.dtype)), values)


def _view(values: Any, size: Sequence[int]) -> Any:
    """Should torch break a reshape up, it puts the example's batch in place of the −1."""
    return op.Reshape(values, op.Constant(value_ints=list(size) if -1 in size else [-1, *size[1:]]))


def _index_select(values: Any, dim: int, index: Any) -> Any:
    """Here and in `_gather`, the exporter would widen the index to int64."""
    return op.Gather(values, index, axis=dim)


def _gather(values: Any, dim: int, index: Any) -> Any:
    return op.GatherElements(values, index, axis=dim)


OWN_TRANSLATIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    torch.ops.aten.to.dtype: _to_dtype,
    torch.ops.aten.to.device: _to_device,
    torch.ops.aten.detach_.default: _detach,
    torch.ops.aten.rsub.Scalar: _subtract_from,
    torch.ops.aten.view.default: _view,
    torch.ops.aten._unsafe_view.default: _view,
    torch.ops.aten.index_select.default: _index_select,
    torch.ops.aten.gather.default: _gather,
}
