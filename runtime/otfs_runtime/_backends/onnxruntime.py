"""ONNX Runtime on the CPU, and the session handling that the CUDA back end shares."""

from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

from .._arrays import Array
from .._errors import OtfsError
from .._model import OUTPUTS, Inputs, ModelFile, as_pairs, batch_for, frame_shapes
from .ort_package import require_onnxruntime

_CPU = "CPUExecutionProvider"


def open_session(
    ort: ModuleType,
    model: ModelFile,
    provider: str,
    batch: int | None,
    settings: dict[str, str],
    is_plain: bool = False,
) -> Any:
    """A single-threaded session on `provider`, for `batch` frames or for any number. A plain one
    runs the nodes as they are written."""
    options = ort.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # failures arrive as exceptions
    # Without this, bytes that also pass for ONNX Runtime's own format would skip our checks.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    if is_plain:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    if batch:  # with every shape known, shapes and the tables' offsets fold into constants
        options.add_free_dimension_override_by_name("batch", batch)
    if provider == _CPU:
        # Run the nodes in the graph's own order, and let the memory pattern alone place their
        # tensors. Together these save a few percent.
        options.execution_order = ort.ExecutionOrder.PRIORITY_BASED
        options.enable_mem_reuse = False
    graph = model.graph_bytes()
    try:
        session = ort.InferenceSession(
            graph, options, providers=[(provider, settings)], enable_fallback=False
        )
    except Exception as error:  # its exception types share no other base
        raise OtfsError(f"ONNX Runtime cannot load {model.path}: {one_line(error)}") from error
    tensors = [*session.get_inputs(), *session.get_outputs()]
    shapes = {each.name: tuple(each.shape[1:]) for each in tensors}
    if model.origin == "exported" and shapes != frame_shapes(model.spec):
        raise OtfsError(f"the graph in {model.path} does not match the spec stored with it")
    return session


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())


class SessionBackend:
    """Runs a session on `frames_per_run` frames at a time, with the runs shared among threads."""

    name = "onnxruntime"

    def __init__(self, session: Any, model: ModelFile, frames_per_run: int, threads: int) -> None:
        self.max_batch = 8 * frames_per_run * threads
        self._session, self._spec, self._step = session, model.spec, frames_per_run
        self._threads = threads

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        tensors, pairs = inputs.tensors(self._spec), as_pairs(symbols)

        def run_from(start: int) -> None:
            part = slice(start, start + self._step)
            feed = {name: values[part] for name, values in tensors.items()}
            try:
                llr[part], pairs[part] = self._session.run(OUTPUTS, feed)
            except Exception as error:
                raise OtfsError(f"backend {self.name}: {one_line(error)}") from error

        starts = range(0, len(llr), self._step)
        # No thread outlives the call, since a forked child would wait for ever on its parent's.
        with ThreadPoolExecutor(self._threads) as pool:
            list((pool.map if min(self._threads, len(starts)) > 1 else map)(run_from, starts))


def _library() -> ModuleType:
    return require_onnxruntime("cpu", "it")


def probe() -> str:
    return f"ONNX Runtime {_library().__version__}"


def load(model: ModelFile, threads: int) -> SessionBackend:
    # The operators are too small to split among threads, and one frame's tensors fill the L2
    # cache, so frames run apart and each thread takes its own.
    frames = batch_for(model.spec, 1024)
    session = open_session(_library(), model, _CPU, 1 if frames == 1 else None, {})
    return SessionBackend(session, model, frames, threads)


def load_plain(model: ModelFile) -> SessionBackend:
    """One frame at a time and node by node, as the reference for a network that torch lacks."""
    backend = SessionBackend(open_session(_library(), model, _CPU, None, {}, True), model, 1, 1)
    backend.name = "onnxruntime (unoptimised)"
    return backend
