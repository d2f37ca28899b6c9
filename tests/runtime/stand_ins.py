"""Puts the stand-in GPU where the back ends look for a real one."""

import contextlib
import sys

import pytest

from otfs_runtime._backends import gpu
from support import HAS_GPU


def install_gpu(monkeypatch, folder, model):
    """Its engines and kernels compute `model`, and TensorRT's kernel cache is in `folder`."""
    if HAS_GPU:
        pytest.skip("the stand-in passes made-up handles to the real bindings")
    pytest.importorskip("cuda.bindings")
    from runtime.fake_cuda import FakeCuda

    fake = FakeCuda(model)
    monkeypatch.setenv("OTFS_CACHE_DIR", str(folder))
    monkeypatch.setattr(gpu, "_bindings", lambda name: fake)
    with contextlib.suppress(ModuleNotFoundError):
        from runtime.fake_tensorrt import FakeTensorRt, trt

        fake.trt = FakeTensorRt(fake)
        monkeypatch.setattr(trt, "Runtime", fake.trt.runtime)
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    return fake


def install_provider(monkeypatch, cuda):
    """ONNX Runtime's CUDA provider, on that stand-in GPU."""
    from runtime.fake_ort import FakeOrt

    monkeypatch.setitem(sys.modules, "onnxruntime", fake := FakeOrt(cuda))
    return fake
