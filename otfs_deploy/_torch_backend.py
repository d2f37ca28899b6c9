"""A torch model behind the `Detector` interface, as the reference for parity and speed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from otfs_runtime import Detector, ModelSpec, OtfsError
from otfs_runtime.internal import (
    MAX_THREADS,
    Array,
    Inputs,
    ModelFile,
    abilities_of_graph,
    abilities_of_weights,
    as_pairs,
    batch_for,
    check_count,
)

from ._models import UnrolledDetector, build_model


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    check_count("threads", count, 1, MAX_THREADS)
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class TorchBackend:
    """Runs on the CPU with just a frame's own paths or taps, so padding costs torch nothing.
    A custom network gets its graph's padding."""

    def __init__(
        self, name: str, forward: Callable[..., Any], spec: ModelSpec, threads: int
    ) -> None:
        self.name, self.max_batch = name, batch_for(spec, 4096)
        self._forward, self._spec, self._threads = forward, spec, threads
        self.abilities = (abilities_of_graph if spec._is_custom else abilities_of_weights)(spec)

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        spec = self._spec if self._spec._is_custom else inputs.fitting(self._spec)
        tensors = {name: torch.from_numpy(each) for name, each in inputs.tensors(spec).items()}
        with torch_threads(self._threads), torch.inference_mode():
            outputs = self._forward(tensors, spec.wrap)
        llr[...], as_pairs(symbols)[...] = (output.numpy() for output in outputs)


def respecify(model: UnrolledDetector, spec: ModelSpec) -> UnrolledDetector:
    """A copy of `model` for another spec with the same layers."""
    copy = build_model(spec)
    copy.adopt(model)
    return copy.eval().requires_grad_(False)


def from_file(file: ModelFile) -> UnrolledDetector:
    """The fp32 torch model whose weights an exported file holds."""
    file.check_weights("torch")
    model = build_model(file.spec)
    try:
        model.load_state_dict(
            {name: torch.tensor(file.weights[name]) for name in model.state_dict()}
        )
    except (KeyError, RuntimeError) as error:
        raise OtfsError(f"model: the weights in {file.path} do not fit its spec") from error
    return model.eval().requires_grad_(False)


def network_detector(module: torch.nn.Module, spec: ModelSpec) -> Detector:
    """For a module whose `forward` is the graph of `spec`."""
    return Detector(spec, TorchBackend("torch", lambda given, _: module(*given.values()), spec, 1))


def as_detector(model: UnrolledDetector, *, compiled: bool = False, threads: int = 1) -> Detector:
    name, forward = ("torch-compile", _compiled(model)) if compiled else ("torch", model.detect)
    return Detector(model.spec, TorchBackend(name, forward, model.spec, threads))


def _compiled(model: UnrolledDetector) -> Callable[..., Any]:
    return traced(model, lambda graph, _: torch.compile(graph, dynamic=False))


def traced(
    model: UnrolledDetector, finish: Callable[..., Callable[..., Any]]
) -> Callable[..., Any]:
    """`model.detect`, traced for each shape of input. Neither `torch.compile` nor a CUDA graph can
    follow the NumPy that builds its constants. `finish` takes a trace, and its example."""
    from torch.fx.experimental.proxy_tensor import make_fx

    graphs: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def forward(tensors: dict[str, torch.Tensor], wrap: str) -> Any:
        form = (wrap, *((name, tensor.shape) for name, tensor in tensors.items()))
        if form not in graphs:
            with torch.inference_mode(False), torch.no_grad():
                example = {name: tensor.clone() for name, tensor in tensors.items()}
                trace = make_fx(lambda inputs: model.detect(inputs, wrap))(example)
                graphs[form] = finish(trace, example)
        return graphs[form](tensors)

    return forward
