"""Helpers that several test modules share."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from otfs_runtime import Detector, OtfsError
from otfs_runtime._backends import status_of
from otfs_runtime._backends.gpu import Cuda
from otfs_runtime._backends.native import NativeBackend, kernel

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
FAMILIES = ("vamp-gnn", "amp-gnn")
COMMAND = (sys.executable, "-m", "otfs_deploy")
INSTRUCTION_SETS = kernel().instruction_sets()

# Our kernel cache, the driver's and Triton's would otherwise go to the user's home.
_CACHE = tempfile.TemporaryDirectory(prefix="otfs-cache-")
for _name in ("OTFS_CACHE_DIR", "CUDA_CACHE_PATH", "TRITON_CACHE_DIR"):
    os.environ[_name] = _CACHE.name
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # or ONNX Runtime keeps a device identifier there


def _has_gpu():
    try:
        return bool(Cuda().gpu())
    except OtfsError:
        return False


HAS_GPU = _has_gpu()
without_gpu = pytest.mark.skipif(HAS_GPU, reason="this is about machines with no GPU")


def need_backend(name):
    if not (status := status_of(name)).available:
        pytest.skip(status.detail)


def native(spec, weights, instruction_set=None):
    return Detector(spec, NativeBackend(spec, weights, 1, instruction_set))


def detect(detector, frames, **options):
    return detector.detect(frames.y, frames.channel, frames.noise_var, **options)


def errors(detector, frames):
    return int((detect(detector, frames).bits != frames.bits).sum())


def assert_same(first, second):
    for name in ("bits", "llr", "symbols"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def assert_close(first, second, tolerance=1e-3):
    """Equal but for rounding, which the iterations may magnify at a few symbols."""
    assert first.llr.shape == second.llr.shape
    assert abs(first.llr - second.llr).mean() <= tolerance * (abs(second.llr).mean() + 0.01)
    assert abs(first.symbols - second.symbols).mean() <= tolerance


def run(*command, status=0, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == status, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout + result.stderr


# Put before a script, to read its process's peak memory in MB.
PEAK_MB = """
def peak_mb():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
