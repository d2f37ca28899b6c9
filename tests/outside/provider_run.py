"""Opens a graph on one of ONNX Runtime's GPU providers, in an environment that has only those.

Arguments: cuda or webgpu, the graph, a fixed batch size or 0, and a folder. There it saves the
graph as the provider has rewritten it, and the types of the nodes that were left to the CPU. If the
folder holds inputs.npz, it runs them and writes outputs.npz. On cuda, that file gets the number of
copies from the host in a second run.
"""

import ctypes
import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime as ort

provider, graph, batch, folder = sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(sys.argv[4])
options, providers = ort.SessionOptions(), None
options.log_severity_level = 3
options.optimized_model_filepath = str(folder / "placed.onnx")
options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
if batch:
    options.add_free_dimension_override_by_name("batch", batch)
if provider == "webgpu":
    import onnxruntime_ep_webgpu as plugin

    ort.register_execution_provider_library("webgpu", plugin.get_library_path())
    devices = [each for each in ort.get_ep_devices() if each.ep_name == plugin.get_ep_name()]
    options.add_provider_for_devices(devices[:1], {})
else:
    providers = ["CUDAExecutionProvider"]
session = ort.InferenceSession(graph, options, providers=providers, enable_fallback=False)
assert provider in session.get_providers()[0].lower(), session.get_providers()
if (folder / "inputs.npz").exists():
    inputs = dict(np.load(folder / "inputs.npz"))
    outputs = dict(zip(("llr", "symbols"), session.run(None, inputs), strict=True))
    if provider == "cuda":
        count = ctypes.c_int.in_dll(ctypes.CDLL("libcudart.so.13"), "copies_from_host")
        before = count.value
        session.run(None, inputs)
        outputs = {"copies": count.value - before - len(inputs)}
    np.savez(folder / "outputs.npz", **outputs)
on_cpu = [
    node.op_type
    for part in session.get_provider_graph_assignment_info()
    for node in part.get_nodes()
    if part.ep_name == "CPUExecutionProvider"
]
(folder / "on_cpu.json").write_text(json.dumps(on_cpu))
