"""Puts the stand-in GPU where the TensorRT back end looks for a real one."""

import sys

import pytest

from otfs_runtime._backends import gpu
from support import HAS_GPU


def install_gpu(monkeypatch, folder, model):
    """Its engines compute `model`, and its kernel cache is in `folder`."""
    if HAS_GPU:
        pytest.skip("the stand-in passes made-up handles to the real bindings")
    from runtime.fake_gpu import FakeCuda, FakeTensorRt, trt

    fake = FakeCuda()
    fake.trt = FakeTensorRt(fake, model)
    monkeypatch.setenv("OTFS_CACHE_DIR", str(folder))
    monkeypatch.setattr(gpu, "_bindings", lambda: fake)
    monkeypatch.setattr(trt, "Runtime", fake.trt.runtime)
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    return fake
