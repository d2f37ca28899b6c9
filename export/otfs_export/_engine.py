"""Build an engine file. This needs neither torch nor the onnx package."""

from otfs_runtime._backends import DEFAULT_MAX_BATCH, EngineSize, build, find_library
from otfs_runtime._files import StrPath, check_output, write_atomically
from otfs_runtime._model import open_graph


def build_engine(
    model: StrPath,
    output: StrPath,
    *,
    max_batch: int = DEFAULT_MAX_BATCH,
    opt_batch: int = 1,
    library: str | None = None,
    bare: bool = False,
) -> EngineSize:
    """Build a TensorRT engine from a shipped name or an exported `.onnx` file.

    Args:
        max_batch: the engine takes 1 to this many frames a run, and is tuned for `opt_batch`.
        library: "tensorrt" or "tensorrt_rtx"; by default the first that is installed.
        bare: write only TensorRT's plan, for `trtexec` or C++. `Detector.load` cannot open that.

    Returns:
        The engine's `layers` and `scratch_bytes`.
    """
    graph = open_graph(model)
    check_output(output, (".engine", ".plan", ".trt"), graph.path)
    engine, size = build(find_library(library), graph, max_batch, opt_batch)
    write_atomically(output, engine.plan if bare else engine.to_bytes())
    return size
