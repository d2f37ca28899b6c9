"""What the GPU back ends share: buffers, turns and copies. This code has never run on a GPU."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from .._arrays import Array
from .._model import (
    OUTPUTS,
    Abilities,
    Inputs,
    ModelSpec,
    abilities_of_graph,
    as_pairs,
    frame_shapes,
    tensor_dtype,
)
from .gpu import Cuda
from .stream import CudaStream

Addresses = Mapping[str, int]  # of the graph's tensors, by name


class GpuBackend:
    """Buffers are allocated once, for the largest batch. Calls take turns at them, on any stream.

    A subclass fills `_runs` with a function for each batch size, smallest first. That puts the work
    on the buffers onto a stream.
    """

    name: str

    def __init__(self, cuda: Cuda, spec: ModelSpec, max_batch: int) -> None:
        self._cuda, self._spec, self.max_batch = cuda, spec, max_batch
        self._stream, self._lock = CudaStream(cuda), threading.Lock()
        self._buffers = {  # rows past a short batch must be harmless frames
            name: self._stream.upload(np.zeros((max_batch, *shape), tensor_dtype(name)))
            for name, shape in frame_shapes(spec).items()
        }
        self._pinned = {name: each.host.ctypes.data for name, each in self._buffers.items()}
        self._runs: dict[int, Callable[[int], None]] = {}
        cuda("cudaStreamSynchronize", self._stream.handle)

    @property
    def abilities(self) -> Abilities:
        return abilities_of_graph(self._spec, batch_sizes=self._batch_sizes(), gpu=self)

    @property
    def device(self) -> int:
        return self._stream.device

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        frames, tensors, stream = len(llr), inputs.tensors(self._spec), self._stream.handle
        with self.turn(stream, wait=False):
            for name, values in tensors.items():
                self._buffers[name].host[:frames] = values
            self._through_buffers(self._pinned, frames, stream)
            self._cuda("cudaStreamSynchronize", stream)
            llr[...] = self._buffers["llr"].host[:frames]
            as_pairs(symbols)[...] = self._buffers["symbols"].host[:frames]

    @contextmanager
    def turn(self, stream: int, wait: bool) -> Iterator[None]:
        """What is put on `stream` within this follows the last turn's work."""
        self._stream.check_process()
        with self._lock, self._cuda.on(self.device):
            self._stream.follow(stream)
            try:
                yield
            finally:
                self._stream.mark(stream)
            if wait:
                self._cuda("cudaStreamSynchronize", stream)

    def enqueue(self, addresses: Addresses, frames: int, stream: int) -> None:
        """Within a `turn`, detect any number of frames that lie on the device."""
        self._through_buffers(addresses, frames, stream)

    def _through_buffers(self, addresses: Addresses, frames: int, stream: int) -> None:
        for start in range(0, frames, self.max_batch):
            count = min(frames - start, self.max_batch)
            copies = {
                name: (each.device, addresses[name] + start * step, count * step)
                for name, each in self._buffers.items()
                for step in [each.host[0].nbytes]
            }
            for name, (own, theirs, size) in copies.items():
                if name not in OUTPUTS:
                    self._stream.copy(own, theirs, size, stream)
            self._detect_buffers(count, stream)
            for own, theirs, size in map(copies.__getitem__, OUTPUTS):
                self._stream.copy(theirs, own, size, stream)

    def _detect_buffers(self, frames: int, stream: int) -> None:
        next(run for size, run in self._runs.items() if size >= frames)(stream)

    def _batch_sizes(self) -> tuple[int, ...]:
        return tuple(self._runs)
