"""Keep daemon threads out of other libraries' code while the interpreter shuts down.

ONNX Runtime and TensorRT abort the process if a thread comes back from them after that has begun.
"""

import atexit
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 5.0  # A forked child's copy of `_inside` lists threads that it does not have.
_inside: set[int] = set()
_closer: list[int] = []


@contextmanager
def before_exit() -> Iterator[None]:
    """The exit waits for this block. Once the exit has begun, other threads end here quietly."""
    _inside.add(thread := threading.get_ident())
    try:
        if _closer and thread not in _closer:
            raise SystemExit
        yield
    finally:
        _inside.discard(thread)


@atexit.register
def _close() -> None:
    _closer.append(threading.get_ident())
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while _inside and time.monotonic() < deadline:
        time.sleep(0.001)
