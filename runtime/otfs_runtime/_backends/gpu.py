"""The CUDA runtime, and what it says of the GPU and driver. This code has never run on a GPU."""

import importlib
from dataclasses import dataclass
from typing import Any

from .._errors import OtfsError

DRIVER_ADVICE = (
    "packages for CUDA 13 need NVIDIA driver 580 or later, and those for CUDA 12 need 535 or "
    "later; docs/tensorrt.md gives the commands for CUDA 12 and for Jetson"
)


@dataclass(frozen=True)
class Gpu:
    """`driver` and `runtime` are CUDA versions, as 1000 × major + 10 × minor."""

    name: str
    capability: tuple[int, int]
    driver: int
    runtime: int

    def __str__(self) -> str:
        return f"{self.name} (compute capability {self.capability[0]}.{self.capability[1]})"


class Cuda:
    """The CUDA runtime with every status checked. Its calls return (status, *results)."""

    def __init__(self) -> None:
        self.api = _bindings()

    def __call__(self, function: str, *arguments: Any) -> Any:
        try:
            status, *results = getattr(self.api, function)(*arguments)
        except (RuntimeError, OSError) as error:  # the driver or runtime library is missing
            raise OtfsError(f"CUDA is not usable: {error}") from error
        if status != self.api.cudaError_t.cudaSuccess:
            raise OtfsError(f"{function} failed with {status.name}")
        return results[0] if results else None

    def gpu(self) -> Gpu:
        """The calling thread's current device."""
        try:
            driver, runtime = self("cudaDriverGetVersion"), self("cudaRuntimeGetVersion")
            if driver == 0:
                raise OtfsError("no driver was found")
            if driver // 1000 < runtime // 1000:
                raise OtfsError(
                    f"the driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, and "
                    f"cuda-bindings is for CUDA {runtime // 1000}"
                )
            found = self("cudaGetDeviceProperties", self("cudaGetDevice"))
        except OtfsError as error:
            raise OtfsError(f"no usable NVIDIA GPU or driver: {error}; {DRIVER_ADVICE}") from error
        name = found.name.partition(b"\0")[0].decode()
        return Gpu(name, (found.major, found.minor), driver, runtime)


def free_memory() -> int | None:
    """Of the current device, in bytes. None if cuda-bindings cannot say."""
    try:
        return int(Cuda()("cudaMemGetInfo"))
    except OtfsError:
        return None


def _bindings() -> Any:
    try:
        return importlib.import_module("cuda.bindings.runtime")
    except ImportError as error:
        raise OtfsError(
            f"it needs cuda-bindings ({error}); install the 'rtx' or 'gpu' extra, or follow "
            "docs/tensorrt.md for CUDA 12 and for Jetson"
        ) from error
