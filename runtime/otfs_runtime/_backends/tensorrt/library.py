"""Finding TensorRT 10 or 11, or TensorRT-RTX, and hearing what it has to say."""

import contextlib
import functools
import importlib
import importlib.util
import threading
from collections import deque
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from ..._errors import OtfsError, check_choice
from ..gpu import DRIVER_ADVICE, Gpu

LIBRARIES = ("tensorrt", "tensorrt_rtx")
_TURING, _RTX_BLACKWELL = (7, 5), (12, 0)
_RTX_BEFORE_BLACKWELL = ((8, 0), (8, 6), (8, 9))


class Library:
    """One TensorRT module and its logger, which must outlive every object made with it."""

    def __init__(self, module: ModuleType) -> None:
        self.trt: Any = module
        self.name, self.version = module.__name__, str(module.__version__)
        self.is_rtx = self.name == "tensorrt_rtx"
        self._errors: deque[str] = deque(maxlen=4)
        self._turn = threading.Lock()
        self._listeners: list[list[str]] = []
        trt, errors, listeners = self.trt, self._errors, self._listeners

        class Logger(trt.ILogger):  # type: ignore[misc,name-defined]
            def log(self, severity: Any, message: str) -> None:
                if int(severity) <= int(trt.ILogger.Severity.ERROR):
                    errors.append(" ".join(message.split()))
                for messages in listeners:
                    messages.append(message)

        self.logger = Logger()

    @contextlib.contextmanager
    def listening(self) -> Iterator[list[str]]:
        """Yields a list that gets every message, down to the verbose ones."""
        messages: list[str] = []
        with self._turn:  # two builds at once would mix theirs
            self._listeners.append(messages)
            try:
                yield messages
            finally:
                self._listeners.clear()

    def create(self, kind: str, action: str) -> Any:
        """A Builder or a Runtime. The bindings raise TypeError when TensorRT makes none."""
        try:
            made = getattr(self.trt, kind)(self.logger)
        except (TypeError, RuntimeError):
            made = None
        try:
            return self.check(made, action)
        except OtfsError as error:
            raise OtfsError(f"{error}; {DRIVER_ADVICE}") from error

    def check(self, result: Any, action: str) -> Any:
        """TensorRT reports failure as None or False, and gives the reason to the logger."""
        reasons = "; ".join(self._errors) if self._errors else "it gave no reason"
        self._errors.clear()
        if result is None or result is False:
            raise OtfsError(f"{self.name} {self.version} could not {action}: {reasons}")
        return result


def find_library(name: str | None = None) -> Library:
    """The library called `name`, or else the first of `LIBRARIES` that is installed."""
    if name is not None:
        check_choice("library", name, LIBRARIES)
    wanted = LIBRARIES if name is None else (name,)
    for candidate in wanted:
        found = importlib.util.find_spec(candidate)
        if found and found.origin:  # a bare folder of that name, as uninstalling leaves, has none
            return _open(candidate)
    raise OtfsError(
        f"{' or '.join(wanted)} is not installed; install the 'rtx' extra for TensorRT-RTX, "
        "or `pip install tensorrt` beside the 'gpu' extra; see docs/tensorrt.md for Jetson"
    )


def check_gpu(library: str, gpu: Gpu) -> None:
    """Refuse a GPU on which no engine of `library` can be trusted, however it is built."""
    listed = gpu.capability in _RTX_BEFORE_BLACKWELL or gpu.capability >= _RTX_BLACKWELL
    if library != "tensorrt_rtx" or listed:
        return
    if gpu.capability < _TURING:
        raise OtfsError(f"{gpu} is too old for TensorRT-RTX; use the native back end")
    # An engine built for Turing runs, and its FP32 products come out as zeros.
    cause = (
        f"has no FP32 matrix product on {gpu}, and fp16 models need that too"
        if gpu.capability == _TURING
        else f"does not support {gpu}"
    )
    raise OtfsError(
        f"TensorRT-RTX {cause}; use classic TensorRT, which JetPack includes and "
        "`pip install tensorrt` brings elsewhere, and give it the ONNX file with "
        "`otfs-deploy build --library tensorrt`"
    )


@functools.cache
def _open(name: str) -> Library:
    try:
        library = Library(importlib.import_module(name))
    except (ImportError, OSError) as error:
        raise OtfsError(f"{name} is installed but does not load: {error}") from error
    if not library.is_rtx and int(library.version.split(".")[0]) < 10:
        raise OtfsError(f"tensorrt {library.version} is too old; version 10 or 11 is needed")
    return library
