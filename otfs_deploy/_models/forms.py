"""Steps that one runtime wants written in another way than the next. No value depends on the form.

Torch and ONNX Runtime run each node on its own, so they want few nodes that each do much: matrix
products, and gathers of whole rows. TensorRT fuses element-wise steps, gathers and a frame's means
into one kernel, and a matrix product or a long sum ends that kernel. So it wants many small steps.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

_FUSING: ContextVar[bool] = ContextVar("fusing", default=False)
# TensorRT unrolls a sum of up to four terms. Its tensors have at most eight axes.
_FACTORS, _MOST_FACTORS = (4, 3, 2), 4


@contextmanager
def for_target(target: str) -> Iterator[None]:
    """Within this, the models take the form for that one of `TARGETS`."""
    token = _FUSING.set(target == "tensorrt")
    try:
        yield
    finally:
        _FUSING.reset(token)


def fusing() -> bool:
    """Whether the form is for a compiler that fuses kernels."""
    return _FUSING.get()


def exporting() -> bool:
    """Whether the model is being traced into ONNX, where some steps have a leaner form."""
    return torch.compiler.is_exporting()


def lengths(x: Tensor) -> list[int]:
    """Of the axes after the batch."""
    return list(x.shape[1:])


def short_factors(count: int) -> list[int] | None:
    """Lengths of sums that fuse, whose product is `count`. None if there are no such."""
    found = []
    for factor in _FACTORS:
        while count % factor == 0:
            found.append(factor)
            count //= factor
    return found if count == 1 and len(found) <= _MOST_FACTORS else None


def fusable_count(count: int) -> int:
    """The least number of terms from `count` up whose sum fuses, or else `count`."""
    return next((more for more in range(count, 2 * count) if short_factors(more)), count)


def sum_terms(x: Tensor, before: list[int], count: int, after: list[int]) -> Tensor:
    """Take `x` as [B, *before, count, *after], and sum over the terms."""
    factors = (fusing() and short_factors(count)) or [count]
    x = x.reshape(-1, *before, *factors, *after)
    for _ in factors:
        x = x.sum(1 + len(before))
    return x


def total(x: Tensor, axis: int) -> Tensor:
    """`x.sum(axis, keepdim=True)`."""
    shape = lengths(x)
    before, count, after = shape[: axis - 1], shape[axis - 1], shape[axis:]
    if not fusing() or count <= _FACTORS[0]:
        return x.sum(axis, keepdim=True)
    summed = sum_terms(x, [math.prod(before)], count, [math.prod(after)])
    return summed.reshape(-1, *before, 1, *after)


def as_nodes(x: Tensor) -> Tensor:
    """[B, C, M, 2N] as element-wise steps take it. TensorRT puts several of a frame's means into
    one kernel only if the nodes lie along one axis."""
    channels, *grid = lengths(x)
    return with_lengths(x, [channels, 1, math.prod(grid)]) if fusing() else x


def with_lengths(x: Tensor, wanted: list[int]) -> Tensor:
    return x if lengths(x) == wanted else x.reshape(-1, *wanted)


def barrier(x: Tensor, width: int) -> Tensor:
    """`x`, made to end a fused kernel. A gather from it would otherwise work each value out again
    for every term that reads it. `width` divides its size."""
    if not fusing():
        return x
    rows = x.reshape(-1, width) @ torch.tensor(np.eye(width)).to(x)
    return rows.reshape(-1, *lengths(x))


def cut_channels(x: Tensor, first: int) -> tuple[Tensor, Tensor]:
    """The `first` channels and the rest. On CUDA, ONNX Runtime copies tables from the host for an
    uneven Split, and makes one of two slices."""
    kind, count = torch.int32, lengths(x)[0]
    before, after = (
        torch.tensor(list(each), dtype=kind, device=x.device)
        for each in (range(first), range(first, count))
    )
    return x.index_select(1, before), x.index_select(1, after)


def as_index(values: Tensor) -> Tensor:
    """Whole numbers as a table. A GPU's providers leave arithmetic on int64 to the CPU."""
    return values.int() if exporting() else values.long()


def nearest(values: Tensor) -> Tensor:
    """`values.round()`, which WebGPU lacks. A half goes to the even side."""
    up = torch.floor(values + 0.5)
    return up - (up - values == 0.5).float() * (up - 2 * torch.floor(up / 2))


def gather_rows(values: Tensor, width: int, table: Tensor) -> Tensor:
    """Cut `values` into rows of `width` and look them up: [*table.shape, width]."""
    if fusing():
        rows = values.reshape(-1, math.prod(lengths(values)) // width, width)
        places = table.reshape(-1, math.prod(lengths(table)), 1)
        found = rows.gather(1, places + torch.tensor([0] * width).to(places))
        return found.reshape(-1, *lengths(table), width)
    rows = values.reshape(-1, width)
    if exporting():
        return torch.nn.functional.embedding(table, rows)  # one Gather node; the next is faster
    return rows.index_select(0, table.reshape(-1)).reshape(*table.shape, width)


def row_starts(like: Tensor, channels: int, rows: int) -> Tensor:
    """[B, C] or [1, C]: where `gather_rows` finds each channel, at `rows` rows a channel.

    TensorRT fuses less if a tensor's batch axis comes from a count of the frames, so in its form
    each frame has rows of its own.
    """
    kind = torch.int32 if exporting() else torch.int64
    within = torch.tensor(
        [[rows * each for each in range(channels)]], dtype=kind, device=like.device
    )
    if fusing():
        return within
    return as_index(_frame_numbers(like))[:, None] * (channels * rows) + within


def _frame_numbers(like: Tensor) -> Tensor:
    """0 to B − 1. An export traces one batch size, so the graph must count the frames itself."""
    if not exporting():
        return torch.arange(len(like), device=like.device)
    node = functools.partial(torch.onnx.ops.symbolic, dtype=torch.int64)
    count = node("Shape", [like], shape=[like.dim()])[0]
    return node("Range", [torch.tensor(0), count, torch.tensor(1)], shape=[len(like)])
