"""What runs a model: the C++ kernel, ONNX Runtime, CUDA and TensorRT."""

from .choice import (
    BACKENDS,
    EFFORTS,
    MAX_THREADS,
    BackendStatus,
    backend_status,
    can_resize,
    open_backend,
    status_of,
)
from .native import (
    COUNTS,
    STAGES,
    NativeBackend,
    default_instruction_set,
    for_kernel,
    has_kernel,
    kernel,
    usual_effort,
)
from .ort_package import require_onnxruntime
from .tensorrt.build import DEFAULT_MAX_BATCH, EngineSize, build
from .tensorrt.library import LIBRARIES, find_library

__all__ = [
    "BACKENDS",
    "COUNTS",
    "DEFAULT_MAX_BATCH",
    "EFFORTS",
    "LIBRARIES",
    "MAX_THREADS",
    "STAGES",
    "BackendStatus",
    "EngineSize",
    "NativeBackend",
    "backend_status",
    "build",
    "can_resize",
    "default_instruction_set",
    "find_library",
    "for_kernel",
    "has_kernel",
    "kernel",
    "open_backend",
    "require_onnxruntime",
    "status_of",
    "usual_effort",
]
