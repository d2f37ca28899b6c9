"""ONNX Runtime's CUDA provider, through CUDA graphs. This code has never run on a GPU."""

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array
from .._errors import OtfsError
from .._model import (
    OUTPUTS,
    Inputs,
    ModelFile,
    abilities_of_graph,
    as_pairs,
    batch_for,
    frame_shapes,
    open_graph,
    tensor_dtype,
)
from .batches import frame_bytes, padded_sizes
from .gpu import DRIVER_ADVICE, Cuda, free_memory
from .onnxruntime import one_line, open_session
from .ort_package import reinstall_advice, require_onnxruntime

_PROVIDER = "CUDAExecutionProvider"
_SETTINGS = {
    "use_tf32": "0",  # TF32 would round the solver's products to ten bits
    "cudnn_conv_algo_search": "HEURISTIC",
}
_MAX_FRAMES, _MAX_SYMBOLS = 64, 65536
# Of the free memory. The rest is for cuDNN's workspaces, the arena's rounding and other programs.
_MEMORY_SHARE = 0.25
_USUAL_FREE = 4 << 30  # bytes, if the driver cannot be asked
_OUT_OF_MEMORY = re.compile("out of memory|failed to allocate|alloc_failed|available memory", re.I)
_NO_CODE = re.compile("no kernel image|NoKernelImage")
_SIZE_RATIO = 4  # each size costs a whole session
_LIBRARY_ADVICE = "the 'gpu' extra brings CUDA and cuDNN"
# ONNX Runtime captures in CUDA's global mode, which another detector's copies would break.
_TURN = threading.Lock()
_Result = TypeVar("_Result")


class CudaBackend:
    """Pads each batch to one of a few sizes. Those that fit into memory are captured at load.

    A Conv keeps only the plan for its last shape, so each size has a session of its own. ONNX
    Runtime keeps a captured graph for the thread that captured it, so one thread does all the work.
    """

    name = "cuda"

    def __init__(self, ort: ModuleType, model: ModelFile, max_batch: int) -> None:
        self._spec, self._worker = model.spec, ThreadPoolExecutor(1)
        self._sessions = self._in_turn(lambda: _open_sizes(ort, model, max_batch))
        sizes = tuple(each.size for each in self._sessions)
        self.max_batch, self.abilities = (
            sizes[-1],
            abilities_of_graph(model.spec, batch_sizes=sizes),
        )

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        frames, tensors = len(llr), inputs.tensors(self._spec)
        session = next(each for each in self._sessions if each.size >= frames)
        try:
            outputs = self._in_turn(lambda: session.run(tensors))
        except Exception as error:  # its exception types share no other base
            raise OtfsError(f"backend cuda: {one_line(error)}") from error
        llr[...], as_pairs(symbols)[...] = outputs["llr"][:frames], outputs["symbols"][:frames]

    def _in_turn(self, work: Callable[[], _Result]) -> _Result:
        with _TURN:
            return self._worker.submit(work).result()


class _BoundSession:
    """A session for `size` frames, bound to device buffers that never move."""

    def __init__(self, ort: ModuleType, session: Any, model: ModelFile, size: int) -> None:
        self.size, self._session, self._binding = size, session, session.io_binding()
        self._host, self._device = {}, {}
        for name, shape in frame_shapes(model.spec).items():
            zeros = np.zeros((size, *shape), tensor_dtype(name))  # harmless frames
            self._device[name] = ort.OrtValue.ortvalue_from_numpy(zeros, "cuda", 0)
            if name in OUTPUTS:
                self._binding.bind_ortvalue_output(name, self._device[name])
            else:
                self._binding.bind_ortvalue_input(name, self._device[name])
                self._host[name] = zeros
        self.run({})  # the first run plans every Conv and captures the graph

    def run(self, tensors: dict[str, Array]) -> dict[str, Array]:
        for name, values in tensors.items():
            self._host[name][: len(values)] = values
            self._device[name].update_inplace(self._host[name])
        self._binding.synchronize_inputs()  # the copies and the graph are on different streams
        self._session.run_with_iobinding(self._binding)
        return {name: self._device[name].numpy() for name in OUTPUTS}


def _sizes_that_fit(model: ModelFile, max_batch: int) -> list[int]:
    """Every session keeps its own memory. One frame is always tried."""
    frames = _MEMORY_SHARE * (free_memory() or _USUAL_FREE) / frame_bytes(model)
    sizes = padded_sizes(max_batch, _SIZE_RATIO)
    return [
        size for size, held in zip(sizes, accumulate(sizes), strict=True) if held <= max(frames, 1)
    ]


def _open_sizes(ort: ModuleType, model: ModelFile, max_batch: int) -> list[_BoundSession]:
    sessions: list[_BoundSession] = []
    capture = True
    for size in _sizes_that_fit(model, max_batch):
        try:
            try:
                session = _start(ort, model, size, capture)
            except OtfsError as error:
                if "cannot use the graph capture feature" not in str(error):
                    raise
                warnings.warn(f"backend cuda is slower without a CUDA graph: {error}", stacklevel=1)
                capture = False
                session = _start(ort, model, size, capture)
            sessions.append(_bind(ort, session, model, size))
        except OtfsError as error:
            if _NO_CODE.search(str(error)):
                raise _no_code(ort) from error
            if not (sessions and _OUT_OF_MEMORY.search(str(error))):
                raise
            warnings.warn(
                f"backend cuda runs batches of up to {sessions[-1].size}, since the GPU has no "
                f"memory for {size}",
                stacklevel=1,
            )
            break
    return sessions


def _bind(ort: ModuleType, session: Any, model: ModelFile, size: int) -> _BoundSession:
    try:
        return _BoundSession(ort, session, model, size)
    except Exception as error:
        advice = f"; {_LIBRARY_ADVICE}" if "cudnn" in str(error).lower() else ""
        raise OtfsError(
            f"{_PROVIDER} started, but cannot run a batch of {size}: {one_line(error)}{advice}"
        ) from error


def _no_code(ort: ModuleType) -> OtfsError:
    """Its wheels hold machine code for some GPUs, and no PTX that a driver could compile."""
    try:
        gpu = str(Cuda().gpu())
    except OtfsError:
        gpu = "this GPU"
    # scripts/quickstart looks for these words.
    return OtfsError(
        f"ONNX Runtime {ort.__version__} has no code for {gpu}; use the tensorrt back end, with "
        "classic TensorRT from `pip install tensorrt`"
    )


def _start(ort: ModuleType, model: ModelFile, size: int, capture: bool) -> Any:
    settings = _SETTINGS | {"enable_cuda_graph": str(int(capture))}
    try:
        session = open_session(ort, model, _PROVIDER, size, settings)
    except OtfsError as error:
        failure = re.search("CUDA failure [^;]*", str(error))  # amid long C++ signatures
        if not failure:
            raise
        raise _not_started(ort, failure[0].strip()) from error
    # A provider that fails to start may be dropped with only a log line.
    if session.get_providers()[0] != _PROVIDER:
        raise _not_started(ort, f"no GPU, an old driver, or missing libraries ({_LIBRARY_ADVICE})")
    return session


def _not_started(ort: ModuleType, cause: str) -> OtfsError:
    version = getattr(ort, "cuda_version", None)
    built = f"this ONNX Runtime is for CUDA {version}; " if version else ""
    return OtfsError(f"{_PROVIDER} did not start: {cause}; {built}{DRIVER_ADVICE}")


def _library() -> ModuleType:
    ort = require_onnxruntime("gpu", "it")
    if _PROVIDER not in ort.get_available_providers():
        raise OtfsError(
            f"the installed ONNX Runtime has no CUDA provider; {reinstall_advice('gpu')}"
        )
    # Finds CUDA and cuDNN where pip put them. It prints what is missing; the session says that too.
    with contextlib.redirect_stdout(io.StringIO()):
        if hasattr(ort, "preload_dlls"):  # new in 1.21
            ort.preload_dlls()
    return ort


def probe() -> str:
    # The provider is listed even with no GPU, and starts even with no cuDNN. So run a frame.
    ort = _library()
    CudaBackend(ort, open_graph("vamp-gnn-qpsk"), max_batch=1)
    return f"ONNX Runtime {ort.__version__}"


def load(model: ModelFile, threads: int) -> CudaBackend:
    return CudaBackend(_library(), model, min(batch_for(model.spec, _MAX_SYMBOLS), _MAX_FRAMES))
