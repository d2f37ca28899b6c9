"""Real engines, built by TensorRT-RTX, which needs no GPU for that."""

import dataclasses
from pathlib import Path

import onnx
import pytest

from otfs_export import build_engine
from otfs_runtime import OtfsError
from otfs_runtime._backends.tensorrt.build import build
from otfs_runtime._backends.tensorrt.library import find_library
from otfs_runtime._model.loading import open_graph, open_model
from support import FAMILIES, FIXTURES

pytest.importorskip("tensorrt_rtx")


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_exported_graphs_build(tmp_path, small_model, family, precision):
    """The default graph whole, and of the others two iterations, which hold every kind of node."""
    source = f"{family}-16qam"
    if (family, precision) != ("vamp-gnn", "fp32"):
        source = small_model(source, precision=precision)
    build_engine(source, tmp_path / "a.engine", max_batch=8, library="tensorrt_rtx")
    engine = open_model(tmp_path / "a.engine")
    assert (engine.spec.family, engine.spec.precision, engine.max_batch) == (family, precision, 8)
    assert len(engine.plan) > 100_000


def test_from_the_command_line(cli):
    small = ("--grid", "21x6", "--max-paths", 16, "--iterations", 1)
    cli("export", FIXTURES / "v1.safetensors", "-o", "a.onnx", *small, "--engine")
    assert "1 to 16" in cli("info", "a.engine")
    cli("build", "a.onnx", "--max-batch", 4, "--opt-batch", 2)
    assert "1 to 4" in cli("info", "a.engine")
    cli("build", "a.onnx", "--bare")
    assert Path("a.plan").read_bytes()[:4] == open_model("a.engine").plan[:4]
    assert "opt_batch" in cli("build", "a.onnx", "--max-batch", 1, "--opt-batch", 2, status=1)


def test_a_parser_error_names_the_node():
    file = open_graph(FIXTURES / "v1.onnx")
    model = onnx.load_from_string(file.data)
    node = next(node for node in model.graph.node if node.op_type == "Tanh")
    node.op_type = "Det"
    with pytest.raises(OtfsError, match=f"{node.name}.*Det"):
        build(
            find_library("tensorrt_rtx"),
            dataclasses.replace(file, data=model.SerializeToString()),
            1,
            1,
        )
