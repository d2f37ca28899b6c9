"""A torch model behind the `Detector` interface, as the reference for parity and speed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from otfs_runtime import Detector, ModelSpec
from otfs_runtime._arrays import Array
from otfs_runtime._graph import Inputs, as_pairs, batch_for

from ._models import UnrolledDetector, build_model


class TorchBackend:
    """Runs on the CPU with just the paths that a frame has, so padding costs torch nothing."""

    def __init__(self, name: str, forward: Callable[..., Any], spec: ModelSpec) -> None:
        self.name, self.max_batch = name, batch_for(spec, 4096)
        self._forward = forward

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        tensors = inputs.tensors(inputs.gains.shape[1]).values()
        with torch.inference_mode():
            outputs = self._forward(*map(torch.from_numpy, tensors))
        llr[...], as_pairs(symbols)[...] = (output.numpy() for output in outputs)


def respecify(model: UnrolledDetector, **changes: Any) -> UnrolledDetector:
    """A copy of `model` for a changed spec. Changes that are None are left out."""
    given = {key: value for key, value in changes.items() if value is not None}
    with torch.random.fork_rng(devices=[]):
        copy = build_model(dataclasses.replace(model.spec, **given))
    copy.adopt(model)
    return copy.eval().requires_grad_(False)


def as_detector(model: UnrolledDetector, compiled: bool = False) -> Detector:
    if compiled:
        backend = TorchBackend("torch-compile", torch.compile(model, dynamic=False), model.spec)
    else:
        backend = TorchBackend("torch", model, model.spec)
    return Detector(model.spec, backend)
