"""Triton works in a process of its own.

It chooses between its compiler and its interpreter once, at import, and the interpreter patches
its language for every thread. An application's own Triton must not notice either.
"""

import importlib
import importlib.metadata
import os
import pickle
import subprocess
import sys
import traceback
from typing import Any

from ..._errors import OtfsError

_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def triton_version() -> str:
    try:
        return importlib.metadata.version("triton")
    except importlib.metadata.PackageNotFoundError:
        raise OtfsError(
            "the fused kernel needs Triton, which runs on Linux; install the 'fused' extra: "
            "pip install '.[fused]' in the otfs-deploy checkout"
        ) from None


def call_in_child(function: str, *arguments: Any, interpret: bool) -> Any:
    """Call "module:name". Its arguments and its result travel as pickles."""
    version = triton_version()
    child = subprocess.run(
        [sys.executable, "-c", _SERVE, *sys.path],
        input=pickle.dumps((function, arguments)),
        capture_output=True,
        env=os.environ | {"TRITON_INTERPRET": str(int(interpret)), "OPENBLAS_NUM_THREADS": "1"},
    )
    if child.returncode:
        log = child.stderr.decode(errors="replace").strip()
        cause = log.rpartition("\n")[2] or f"its process ended with status {child.returncode}"
        raise OtfsError(f"Triton {version} failed: {cause}") from RuntimeError(log)
    return pickle.loads(child.stdout)


def serve() -> None:
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(2, 1)  # Triton prints some of its errors
        function, arguments = pickle.load(sys.stdin.buffer)
        module, _, name = function.partition(":")
        try:
            pickle.dump(getattr(importlib.import_module(module), name)(*arguments), results)
        except Exception as error:
            traceback.print_exc()
            cause: BaseException = error
            while cause.__cause__:  # Triton wraps it once for each function that it was in
                cause = cause.__cause__
            sys.exit(f"{type(cause).__name__}: {cause}")
