"""A stand-in for ONNX Runtime's CUDA provider, with its I/O binding and CUDA graph.

The real CPU provider computes, through a real binding that checks names, shapes and types. The
stand-in adds the CUDA provider's rules for a graph, and says nothing about how a real GPU behaves.
"""

import threading
from types import SimpleNamespace

import numpy as np
import onnxruntime as real

PROVIDER = "CUDAExecutionProvider"
NO_CUDNN = "cuDNN is unavailable or disabled for CUDA Execution Provider"
NO_CAPTURE = "This session cannot use the graph capture feature as requested by the user"


class FakeOrt:
    """Stands where the module does. `start_error` and `run_error` are raised if they are set."""

    __version__, cuda_version, SessionOptions = real.__version__, "13.0", real.SessionOptions

    def __init__(self):
        self.sessions, self.allocations = [], 0
        self.start_error, self.run_error, self.can_capture = None, None, True
        self.largest_batch, self.faulty_batch = 64, None
        self.OrtValue = SimpleNamespace(ortvalue_from_numpy=self._allocate)

    def get_available_providers(self):
        return [PROVIDER, "CPUExecutionProvider"]

    def InferenceSession(self, graph, options, providers, enable_fallback):
        ((provider, settings),) = providers
        assert provider == PROVIDER
        assert not enable_fallback
        if self.start_error:
            raise RuntimeError(self.start_error)
        if settings.get("enable_cuda_graph") == "1" and not self.can_capture:
            raise RuntimeError(NO_CAPTURE)
        self.sessions.append(Session(self, graph, options, settings))
        return self.sessions[-1]

    def _allocate(self, array, device_type, device_id):
        assert (device_type, device_id) == ("cuda", 0)
        self.allocations += 1
        return DeviceValue(array)


class DeviceValue:
    """An upload lands only when the inputs are synchronized."""

    def __init__(self, array):
        self.memory = real.OrtValue.ortvalue_from_numpy(array.copy())
        self.in_flight = None

    def update_inplace(self, array):
        held = self.memory.numpy()
        assert (array.shape, array.dtype) == (held.shape, held.dtype)
        assert array.flags.c_contiguous
        self.in_flight = array.copy()

    def numpy(self):
        return self.memory.numpy().copy()


class Binding:
    def __init__(self, genuine):
        self.genuine, self.values = genuine, {}

    def bind_ortvalue_input(self, name, value):
        self.genuine.bind_ortvalue_input(name, value.memory)
        self.values[name] = value

    def bind_ortvalue_output(self, name, value):
        self.genuine.bind_ortvalue_output(name, value.memory)
        self.values[name] = value

    def synchronize_inputs(self):
        for value in self.values.values():
            if value.in_flight is not None:
                value.memory.update_inplace(value.in_flight)
                value.in_flight = None


class Session:
    """Has no plain `run`. As in the CUDA provider, each thread's first run captures a graph."""

    def __init__(self, ort, graph, options, settings):
        self.ort, self.settings, self.runs, self.graphs = ort, settings, 0, {}
        self.cpu = real.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
        self.get_inputs, self.get_outputs = self.cpu.get_inputs, self.cpu.get_outputs
        (self.size,) = {each.shape[0] for each in self.get_inputs()}

    def get_providers(self):
        return self.ort.get_available_providers()

    def io_binding(self):
        return Binding(self.cpu.io_binding())

    def run_with_iobinding(self, binding):
        if self.ort.run_error:
            raise RuntimeError(self.ort.run_error)
        if self.size > self.ort.largest_batch:
            raise RuntimeError("Failed to allocate memory for requested buffer of size 1073741824")
        if self.settings.get("enable_cuda_graph") == "1":
            captured = self.graphs.setdefault(threading.current_thread(), dict(binding.values))
            assert captured == binding.values, "a replay uses the addresses that were captured"
        assert all(
            np.isfinite(binding.values[each.name].numpy()).all() for each in self.get_inputs()
        )
        self.runs += 1
        self.cpu.run_with_iobinding(binding.genuine)
        if self.size == self.ort.faulty_batch:  # its last frame is a little off
            llr = binding.values["llr"].numpy()
            llr[-1] *= 1.2
            binding.values["llr"].memory.update_inplace(llr)
