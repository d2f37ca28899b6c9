"""A CUDA stream with its buffers and graphs. This code has never run on a GPU."""

import ctypes
import math
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..gpu import Cuda


@dataclass(frozen=True)
class Buffer:
    """Pinned host memory [max batch, ...] and its twin on the device."""

    host: Array
    device: int


class _Kept(list[Any]):
    """Objects that go newest first, even at exit: each may point into those made before it."""

    def release(self) -> None:
        while self:
            self.pop()

    __del__ = release


class CudaStream:
    """Owns a non-default stream and all that is allocated or captured for it."""

    def __init__(self, cuda: Cuda) -> None:
        self._cuda, self._api = cuda, cuda.api
        self._device = cuda("cudaGetDevice")
        self._owned = ExitStack()
        # At exit the driver reclaims everything, and may already be unloaded.
        weakref.finalize(self, self._owned.close).atexit = False
        self._stream = cuda("cudaStreamCreateWithFlags", self._api.cudaStreamNonBlocking)
        self._owned.callback(cuda, "cudaStreamDestroy", self._stream)
        self.handle = int(self._stream)
        self._kept = _Kept()
        self._owned.callback(self._kept.release)

    def keep(self, made: Any) -> Any:
        """Keep a TensorRT object alive until the graphs that use it are gone."""
        self._kept.append(made)
        return made

    def select_device(self) -> None:
        """The current device belongs to the calling thread, so set it before each use."""
        self._cuda("cudaSetDevice", self._device)

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Buffer:
        size = math.prod(shape) * dtype.itemsize
        host = self._cuda("cudaHostAlloc", size, self._api.cudaHostAllocDefault)
        self._owned.callback(self._cuda, "cudaFreeHost", host)
        device = self.allocate_on_device(size)
        memory = (ctypes.c_char * size).from_address(int(host))
        return Buffer(np.frombuffer(memoryview(memory), dtype).reshape(shape), device)

    def allocate_on_device(self, size: int) -> int:
        device = self._cuda("cudaMalloc", size)
        self._owned.callback(self._cuda, "cudaFree", device)
        return int(device)

    def upload(self, buffer: Buffer, frames: int) -> None:
        host, kind = buffer.host[:frames], self._api.cudaMemcpyKind.cudaMemcpyHostToDevice
        self._cuda(
            "cudaMemcpyAsync", buffer.device, host.ctypes.data, host.nbytes, kind, self._stream
        )

    def download(self, buffer: Buffer, frames: int) -> None:
        host, kind = buffer.host[:frames], self._api.cudaMemcpyKind.cudaMemcpyDeviceToHost
        self._cuda(
            "cudaMemcpyAsync", host.ctypes.data, buffer.device, host.nbytes, kind, self._stream
        )

    def synchronize(self) -> None:
        self._cuda("cudaStreamSynchronize", self._stream)

    def capture(self, enqueue: Callable[[], None]) -> Any:
        """Record what `enqueue` puts on the stream as a graph for `launch`."""
        mode = self._api.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal
        self._cuda("cudaStreamBeginCapture", self._stream, mode)
        try:
            enqueue()
        except BaseException:
            self._api.cudaStreamEndCapture(self._stream)  # its status only repeats the failure
            raise
        graph = self._cuda("cudaStreamEndCapture", self._stream)
        try:
            executable = self._cuda("cudaGraphInstantiate", graph, 0)
        finally:
            self._cuda("cudaGraphDestroy", graph)
        self._owned.callback(self._cuda, "cudaGraphExecDestroy", executable)
        return executable

    def launch(self, executable: Any) -> None:
        self._cuda("cudaGraphLaunch", executable, self._stream)
