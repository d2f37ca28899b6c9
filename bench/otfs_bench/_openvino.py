"""OpenVINO on the same ONNX file, as a peer to time against."""

import importlib
import sys
from typing import Any

from otfs_runtime import Detector, OtfsError
from otfs_runtime.internal import Array, Inputs, ModelFile, as_pairs, input_shapes


class _OpenVinoBackend:
    """Compiled for one frame at a time in fp32; it would otherwise choose bfloat16 where it can."""

    name, max_batch = "openvino", 1

    def __init__(self, openvino: Any, model: ModelFile, threads: int) -> None:
        core, shapes = openvino.Core(), input_shapes(model.spec)
        graph = core.read_model(model.graph_bytes())
        graph.reshape({name: [1, *shapes[name]] for name in shapes})
        settings = {
            "INFERENCE_PRECISION_HINT": "f32",
            "INFERENCE_NUM_THREADS": threads,
            "ENABLE_CPU_PINNING": False,
        }
        self._compiled, self._spec = (
            core.compile_model(graph, "CPU", settings),
            model.spec,
        )

    def run(self, inputs: Inputs, llr: Array, symbols: Array) -> None:
        outputs = self._compiled(inputs.tensors(self._spec))
        llr[...], as_pairs(symbols)[...] = outputs["llr"], outputs["symbols"]


def openvino_detector(model: ModelFile, threads: int) -> Detector:
    # Importing openvino also imports its converter, which reports usage unless this is missing.
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    try:
        openvino = importlib.import_module("openvino")
    except ImportError as error:
        raise OtfsError(
            f"backend openvino: it is not installed ({error}); pip install openvino"
        ) from error
    return Detector(model.spec, _OpenVinoBackend(openvino, model, threads))
