"""The fused C++ kernel."""

import importlib
import importlib.resources
import os
from typing import Any

from .._arrays import Array
from .._errors import OtfsError, check_choice
from .._graph import Inputs, batch_for
from .._model_file import ModelFile
from .native_weights import kernel_arguments

STAGES = ("set-up", "linear stage", "aggregation", "message MLP", "update", "readout")
_OVERRIDE = "OTFS_INSTRUCTION_SET"


def kernel() -> Any:
    try:
        return importlib.import_module("otfs_runtime._kernel")
    except ImportError as error:
        note = importlib.resources.files("otfs_runtime") / "_kernel_skipped.txt"
        if note.is_file():
            cause = f"when the package was installed, {note.read_text()}"
        else:
            cause = f"the installation had no CMake or compiler, or is damaged ({error})"
        raise OtfsError(
            f"the C++ kernel is not built: {cause}; install GCC or Clang, then reinstall"
        ) from error


def chosen_instruction_set() -> str:
    """The fastest that the CPU has, unless the environment names another."""
    available: list[str] = kernel().instruction_sets()
    name = os.environ.get(_OVERRIDE) or available[0]
    check_choice(f"{_OVERRIDE} (on this CPU)", name, available)
    return name


class NativeBackend:
    name = "native"

    def __init__(self, model: ModelFile, threads: int, instruction_set: str) -> None:
        self.max_batch, self._threads = threads * batch_for(model.spec, 32768), threads
        arguments, runner = kernel_arguments(model), kernel().Runner
        try:
            self._runner = runner(*arguments, instruction_set)
        except ValueError as error:
            raise OtfsError(f"cannot load {model.path}: {error}") from error

    @property
    def workspace_bytes(self) -> int:
        """The working memory of one thread."""
        return int(self._runner.workspace_bytes)

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        self._runner.run(*inputs, llr, symbols, self._threads, False)

    def time_stages(self, inputs: Inputs, llr: Array, symbols: Array) -> dict[str, float]:
        """As `run`, on one thread, and returns the seconds spent in each of `STAGES`."""
        nanoseconds = self._runner.run(*inputs, llr, symbols, 1, True)
        return {stage: 1e-9 * spent for stage, spent in zip(STAGES, nanoseconds, strict=True)}


def probe() -> str:
    return f"{chosen_instruction_set()} (this CPU runs {', '.join(kernel().instruction_sets())})"


def load(model: ModelFile, threads: int) -> NativeBackend:
    return NativeBackend(model, threads, chosen_instruction_set())
