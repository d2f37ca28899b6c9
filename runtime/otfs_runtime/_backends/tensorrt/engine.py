"""Run a TensorRT engine through CUDA graphs. This code has never run on a GPU."""

import threading
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._model import (
    OUTPUTS,
    Abilities,
    EngineFile,
    Inputs,
    ModelFile,
    abilities_of_graph,
    as_pairs,
    frame_shapes,
    tensor_dtype,
)
from ..batches import input_shapes, padded_sizes
from ..gpu import Cuda
from .build import DEFAULT_MAX_BATCH, build
from .cache import KernelCache
from .device import CudaStream
from .library import Library, check_gpu, find_library

_REBUILD = "run `otfs-deploy build` on its ONNX file on this machine"


class TensorRtBackend:
    """Buffers are allocated once, for the largest batch, and a lock gives threads turns at them.

    A CUDA graph fixes its shapes and its context's state. Batches are therefore rounded up to a
    power of two, and each such size gets its own context and graph at load. The contexts share one
    profile and one scratch block, which TensorRT allows as long as they never run at once.
    """

    name = "tensorrt"

    def __init__(self, library: Library, cuda: Cuda, file: EngineFile) -> None:
        self.max_batch = file.max_batch
        self._library, self._spec = library, file.spec
        self._inputs, shapes = input_shapes(file.spec), frame_shapes(file.spec)
        self._lock = threading.Lock()
        self._stream = CudaStream(cuda)
        runtime = self._stream.keep(library.create("Runtime", "start its runtime"))
        engine = self._own(
            runtime.deserialize_cuda_engine(file.plan),
            f"load the engine, which may be for another GPU family ({_REBUILD})",
        )
        self._check_tensors(engine, shapes)
        self._buffers = {
            name: self._stream.allocate((self.max_batch, *shape), tensor_dtype(name))
            for name, shape in shapes.items()
        }
        for buffer in self._buffers.values():
            buffer.host[...] = 0  # rows past a short batch must be harmless frames
        if library.is_rtx:
            config = self._runtime_config(engine)
            kernels = self._own(config.create_runtime_cache(), "create a kernel cache")
            cache = KernelCache(kernels, file, cuda.gpu())
            cache.load()
            library.check(config.set_runtime_cache(kernels), "use its kernel cache")
            self._graphs = self._record_sizes(engine, config)
            cache.save()
        else:
            strategy = library.trt.ExecutionContextAllocationStrategy.USER_MANAGED
            self._graphs = self._record_sizes(engine, strategy)

    @property
    def abilities(self) -> Abilities:
        return abilities_of_graph(self._spec, batch_sizes=tuple(self._graphs))

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        frames, tensors = len(llr), inputs.tensors(self._spec)
        graph = next(graph for size, graph in self._graphs.items() if size >= frames)
        with self._lock:
            self._stream.select_device()
            for name, values in tensors.items():
                self._buffers[name].host[:frames] = values
            self._stream.launch(graph)
            self._stream.synchronize()
            llr[...] = self._buffers["llr"].host[:frames]
            as_pairs(symbols)[...] = self._buffers["symbols"].host[:frames]

    def _own(self, made: Any, action: str) -> Any:
        return self._stream.keep(self._library.check(made, action))

    def _check_tensors(self, engine: Any, shapes: dict[str, tuple[int, ...]]) -> None:
        trt = self._library.trt
        found = {
            name: (tuple(engine.get_tensor_shape(name))[1:], engine.get_tensor_dtype(name))
            for name in map(engine.get_tensor_name, range(engine.num_io_tensors))
        }
        expected = {
            name: (shape, trt.int32 if tensor_dtype(name) == np.int32 else trt.float32)
            for name, shape in shapes.items()
        }
        if found != expected:
            raise OtfsError(f"the engine is foreign: its tensors are {found}; {_REBUILD}")

    def _runtime_config(self, engine: Any) -> Any:
        trt = self._library.trt
        config = self._own(engine.create_runtime_config(), "configure the runtime")
        # By default RTX starts on generic kernels and swaps in fast ones later, which a graph
        # captured before then would never see.
        eager = trt.DynamicShapesKernelSpecializationStrategy.EAGER
        config.dynamic_shapes_kernel_specialization_strategy = eager
        config.set_execution_context_allocation_strategy(
            trt.ExecutionContextAllocationStrategy.USER_MANAGED
        )
        return config

    def _record_sizes(self, engine: Any, how: Any) -> dict[int, Any]:
        """Each size's graph, smallest first. `how` makes a context that has no scratch memory."""
        contexts = {
            size: self._own(engine.create_execution_context(how), "create a context")
            for size in padded_sizes(self.max_batch, 2)
        }
        sized = hasattr(engine, "device_memory_size_v2")  # TensorRT 10.0 has only the older calls
        size = engine.device_memory_size_v2 if sized else engine.device_memory_size
        scratch = self._stream.allocate_on_device(max(size, 1))
        for context in contexts.values():
            if sized:
                context.set_device_memory(scratch, size)
            else:
                context.device_memory = scratch
        return {frames: self._record(context, frames) for frames, context in contexts.items()}

    def _record(self, context: Any, size: int) -> Any:
        """The graph of the upload, run and download of `size` frames."""
        check, stream = self._library.check, self._stream
        for name, shape in self._inputs.items():
            check(context.set_input_shape(name, (size, *shape)), f"set the shape of {name}")
        for name, buffer in self._buffers.items():
            check(context.set_tensor_address(name, buffer.device), f"bind {name}")

        def enqueue() -> None:
            for name in self._inputs:
                stream.upload(self._buffers[name], size)
            check(context.execute_async_v3(stream.handle), "run the engine")
            for name in OUTPUTS:
                stream.download(self._buffers[name], size)

        enqueue()  # the first run after a change of shape does work that cannot be captured
        stream.synchronize()
        if self._library.is_rtx:
            check(context.is_stream_capturable(stream.handle), "capture a CUDA graph")
        return stream.capture(enqueue)


def probe() -> str:
    library = find_library()
    title = f"{library.name} {library.version}"
    try:
        gpu = Cuda().gpu()
        check_gpu(library.name, gpu)
        library.create("Runtime", "start its runtime")
    except OtfsError as error:
        subject = "can build engines here but cannot run them" if library.is_rtx else "cannot run"
        raise OtfsError(f"{title} {subject}: {error}") from error
    return f"{title} on {gpu}"


def load(model: ModelFile | EngineFile, threads: int) -> TensorRtBackend:
    library = find_library() if isinstance(model, ModelFile) else _library_for(model)
    cuda = Cuda()
    check_gpu(library.name, cuda.gpu())
    if isinstance(model, ModelFile):
        model, _ = build(library, model, DEFAULT_MAX_BATCH, opt_batch=1)
    return TensorRtBackend(library, cuda, model)


def _library_for(engine: EngineFile) -> Library:
    built = f"the engine was built with {engine.library} {engine.library_version}"
    try:
        library = find_library(engine.library)
    except OtfsError as error:
        problem = f"{built}, but {error}"
    else:
        if library.version == engine.library_version:
            return library
        problem = f"{built} and is stale under {library.version}; {_REBUILD}"
    try:
        gpu = Cuda().gpu()
    except OtfsError:
        raise OtfsError(problem) from None
    check_gpu(engine.library, gpu)  # where that fails, neither installing nor rebuilding helps
    raise OtfsError(problem)
