"""The graphs on ONNX Runtime's GPU providers, with no GPU.

WebGPU computes, on Mesa's software Vulkan driver. CUDA only goes through the nodes, on libraries
that do nothing. scripts/test-outside installs both, and names them in two variables.
"""

import json
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import pytest

from c_library import only_when_asked
from graph_forms import GRAPH_FORMS
from otfs_bench._parity import working_link
from otfs_deploy import export
from otfs_runtime import Detector
from otfs_runtime._detector import scaled_inputs
from otfs_runtime._model import SHIPPED_NAMES, TARGETS, input_shapes, open_graph, tensor_dtype
from support import FIXTURES, run

HERE = Path(__file__).parent
ENVIRONMENT, VULKAN = (os.environ.get(f"OTFS_{name}") for name in ("PROVIDERS", "VULKAN"))
pytestmark = [only_when_asked, pytest.mark.skipif(not ENVIRONMENT, reason="needs the providers")]
with_vulkan = pytest.mark.skipif(not VULKAN, reason="needs micromamba, for a Vulkan driver")
FORMS = [{}, {"name": "amp-gnn-16qam"}, {"grid": (256, 4), "max_paths": 3}, *GRAPH_FORMS]
# With no fixed batch size, these count the frames. None of them touches a frame's values.
SHAPE_NODES = {"Shape", "Gather", "Range", "Cast"}


@pytest.fixture(scope="module")
def idle_cuda(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cuda")
    (provider,) = Path(ENVIRONMENT).rglob("libonnxruntime_providers_cuda.so")
    own = (HERE / "idle_cuda.c").read_text()
    wanted = re.findall(r" U ((?:__)?cu\w+)", run("nm", "-D", "-u", provider))
    wanted += set(re.findall(r"^cudnn[A-Z]\w+$", run("strings", provider), re.M))
    rest = [
        f"int {name}() {{ return 0; }}\n" for name in wanted if not re.search(f"{name}\\b", own)
    ]
    (folder / "all.c").write_text(own + "".join(rest))
    needed = re.findall(r"NEEDED +(libcu\S+)", run("objdump", "-p", provider))
    for name in (*needed, "libcudnn.so", "libcudnn.so.9"):
        soname = f"-Wl,-soname,{name},--default-symver"
        run("gcc", "-shared", "-fPIC", soname, folder / "all.c", "-o", folder / name)
    return {"LD_LIBRARY_PATH": str(folder)}


def place(provider, graph, batch, folder, variables):
    """The nodes that are left to the CPU, and the number of copies to and from it."""
    command = (Path(ENVIRONMENT, "bin/python"), HERE / "provider_run.py", provider, graph, batch)
    run(*command, folder, env=os.environ | variables)
    nodes = onnx.load(folder / "placed.onnx").graph.node
    copies = sum(node.op_type.startswith("Memcpy") for node in nodes)
    return Counter(json.loads((folder / "on_cpu.json").read_text())), copies


def on_webgpu(graph, batch, folder):
    variables = {
        "VK_ICD_FILENAMES": str(next(Path(VULKAN).glob("share/vulkan/icd.d/lvp*.json"))),
        "LD_LIBRARY_PATH": str(Path(VULKAN, "lib")),
        "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER": "1",
    }
    return place("webgpu", graph, batch, folder, variables)


@with_vulkan
@pytest.mark.parametrize("target", TARGETS)
def test_webgpu_gives_the_cpus_bits(tmp_path, target):
    export("vamp-gnn-16qam", graph := tmp_path / "a.onnx", target=target)
    spec = open_graph(graph).spec
    frames = working_link(spec).simulate(3, seed=1)
    inputs = scaled_inputs(frames.y, frames.channel, np.asarray(frames.noise_var), None, slice(3))
    np.savez(tmp_path / "inputs.npz", **inputs.tensors(spec))
    assert on_webgpu(graph, 3, tmp_path) == ({}, 0)
    llr = np.load(tmp_path / "outputs.npz")["llr"]
    wanted = Detector.load(graph, "onnxruntime").detect(frames.y, frames.channel, frames.noise_var)
    error = abs(llr - wanted.llr).mean() / abs(wanted.llr).mean()
    print(f"{target}: LLR error {error:.1e}")
    np.testing.assert_array_equal(llr < 0, wanted.bits)
    assert error < 1e-3


@with_vulkan
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_webgpu_leaves_no_data_to_the_cpu(small_model, tmp_path, form, target):
    graph = small_model(**form, target=target)
    assert on_webgpu(graph, 2, tmp_path) == ({}, 0)
    on_cpu, _ = on_webgpu(graph, 0, tmp_path)
    assert on_cpu.keys() <= SHAPE_NODES
    assert on_cpu.total() <= (0 if target == "tensorrt" else 6)


def cuda_copies(graph, batch, folder, variables):
    """In one run, beside those of the inputs."""
    assert place("cuda", graph, batch, folder, variables) == ({}, 0)
    # A convolution needs a real cuDNN, so a gather gives a result of its shape.
    model = onnx.load(graph)
    sizes = {each.name: each.dims for each in model.graph.initializer}
    for node in (each for each in model.graph.node if each.op_type == "Conv"):
        index = onnx.numpy_helper.from_array(np.zeros(sizes[node.input[1]][0], int), node.name)
        model.graph.initializer.append(index)
        node.CopyFrom(
            onnx.helper.make_node("Gather", [node.input[0], node.name], node.output, axis=1)
        )
    onnx.save(model, folder / "plain.onnx")
    shapes = input_shapes(open_graph(graph).spec).items()
    inputs = {name: np.zeros((batch, *shape), tensor_dtype(name)) for name, shape in shapes}
    np.savez(folder / "inputs.npz", **inputs)
    place("cuda", folder / "plain.onnx", batch, folder, variables)
    return int(np.load(folder / "outputs.npz")["copies"])


@pytest.mark.parametrize("name", SHIPPED_NAMES)
def test_cuda_copies_nothing_in_a_shipped_graph(idle_cuda, tmp_path, name):
    assert cuda_copies(open_graph(name).path, 1, tmp_path, idle_cuda) == 0


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_cuda_copies_nothing_in_an_export(idle_cuda, small_model, tmp_path, form, target):
    assert cuda_copies(small_model(**form, target=target), 4, tmp_path, idle_cuda) == 0


@with_vulkan
def test_the_first_releases_graph_shows_both_faults(idle_cuda, tmp_path):
    on_cpu, copies = on_webgpu(FIXTURES / "v1.onnx", 1, tmp_path)
    assert "Round" in on_cpu
    assert copies > 0
    assert cuda_copies(FIXTURES / "v1.onnx", 1, tmp_path, idle_cuda) > 0
