"""ONNX files that another tool wrote or changed."""

import re
from pathlib import Path

import onnx
import onnxruntime
import pytest
from onnxruntime.quantization import QuantType, quantize_dynamic

import otfs_deploy
from graph_forms import GRAPH_FORMS
from otfs_runtime import Detector, OtfsError
from otfs_runtime._matrix import MatrixDetector
from otfs_runtime._model import open_graph
from support import FIXTURES

MODEL = FIXTURES / "v1.onnx"


def edited(edit, path, source=MODEL, keeps_metadata=False):
    model = onnx.load(source)
    edit(model.graph)
    if not keeps_metadata:
        del model.metadata_props[:]
    onnx.save(model, path)
    return path


def scale_layers(graph):
    layers = {node.input[1] for node in graph.node if node.op_type == "Conv"}
    for tensor in (each for each in graph.initializer if each.name in layers):
        values = 1.1 * onnx.numpy_helper.to_array(tensor)
        tensor.CopyFrom(onnx.numpy_helper.from_array(values, tensor.name))


def test_a_simplified_graph_passes(cli):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = "simple.onnx"
    onnxruntime.InferenceSession(MODEL, options)
    assert open_graph("simple.onnx").origin == "changed"
    assert "fp32 parity: passed" in cli("parity", "simple.onnx", "--against", MODEL, "--frames", 8)
    assert "--against" in cli("parity", "simple.onnx", status=1)


def test_a_quantised_graph_passes(cli):
    source = open_graph("vamp-gnn-16qam").path
    quantize_dynamic(
        source, "int8.onnx", op_types_to_quantize=["Conv"], weight_type=QuantType.QUInt8
    )
    output = cli("parity", "int8.onnx", "--against", "vamp-gnn-16qam", "--frames", 8)
    assert "int8 parity: passed" in output


@pytest.mark.parametrize("keeps_metadata", [True, False])
def test_changed_weights_fail(cli, keeps_metadata):
    path = edited(scale_layers, "other.onnx", keeps_metadata=keeps_metadata)
    assert "LLR error is above" in cli("parity", path, "--against", MODEL, "--frames", 4, status=1)


def test_stored_weights_never_stand_for_a_changed_graph(cli):
    path = edited(scale_layers, "other.onnx", keeps_metadata=True)
    with pytest.warns(UserWarning, match="has changed since its export"):
        assert Detector.load(path).backend == "onnxruntime"
    for command in (
        *(f"parity {path} --backend {name}" for name in ("native", "fused", "fused-cpu")),
        *(f"bench latency --detectors {path}@{name}" for name in ("native-fixed", "torch")),
        f"bench gpu --model {path}",
    ):
        assert "edited after its export" in cli(*command.split(), status=1)
    with pytest.raises(OtfsError, match="edited after its export"):
        MatrixDetector.load(path)


@pytest.mark.parametrize("form", GRAPH_FORMS, ids=str)
def test_shapes_give_the_spec(small_model, tmp_path, form):
    original = small_model(**form)
    path = edited(lambda graph: None, tmp_path / "bare.onnx", original)
    ours, theirs = open_graph(path).spec, open_graph(original).spec
    assert ours == theirs._as_custom().resized(None, theirs.max_taps and 64)
    assert not otfs_deploy.parity(path, against=original, frames=4).failures


def test_the_habits_of_other_writers(tmp_path):
    def rewrite(graph):
        for value in (*graph.input, *graph.output):
            value.type.tensor_type.shape.dim[0].dim_param = "frames"
        graph.output[1].type.tensor_type.shape.dim[2].dim_param = "unknown"
        for node in graph.node:
            node.domain = ""
            node.metadata_props.add(key="scope", value="here")
        first = graph.initializer[0]
        first.data_location = onnx.TensorProto.DEFAULT
        graph.input.append(
            onnx.helper.make_tensor_value_info(first.name, first.data_type, first.dims)
        )

    path = edited(rewrite, tmp_path / "theirs.onnx")
    assert not otfs_deploy.parity(path, against=MODEL, frames=4).failures


def axis(values, name, index):
    return next(each for each in values if each.name == name).type.tensor_type.shape.dim[index]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda graph: graph.input.pop(), "no tensor 'mask'"),
        (lambda graph: graph.output.pop(0), "no tensor 'llr'"),
        (lambda graph: graph.input.add(name="snr"), "the unknown tensor 'snr'"),
        (lambda graph: setattr(axis(graph.input, "y", 0), "dim_value", 1), "any batch size"),
        (lambda graph: axis(graph.input, "y", 2).Clear(), "does not show its size"),
        (lambda graph: setattr(axis(graph.output, "llr", 3), "dim_value", 3), "has 3 bits"),
        (
            lambda graph: setattr(graph.input[2].type.tensor_type, "elem_type", 7),
            "'delays' is int64 [?, 8], and must be int32",
        ),
    ],
)
def test_other_tensors_are_refused(tmp_path, edit, message):
    with pytest.raises(OtfsError, match=re.escape(message)):
        Detector.load(edited(edit, tmp_path / "bad.onnx"))


def test_a_reference_for_other_frames_is_refused(cli):
    path = edited(lambda graph: None, "theirs.onnx")
    assert "takes other frames" in cli("parity", path, "--against", "vamp-gnn-bpsk", status=1)


def test_it_is_described_and_timed(cli):
    path = edited(lambda graph: None, Path("theirs.onnx"))
    assert re.search("origin +foreign\nfamily +custom", cli("info", path))
    assert "skipped native" in cli("check", path, "--frames", 4)
    quick = ("--seconds", 0.05, "--ber-frames", 0)
    assert f"{path}@onnxruntime" in cli("bench", "latency", "--detectors", f"{path}@all", *quick)
    refused = cli("bench", "ber", "--detectors", path, "--grid", "32x8", "--workers", 1, status=1)
    assert "is a custom graph for --grid" in refused
