import numpy as np
import onnx
import onnxruntime
import pytest

from otfs_bench import parity
from otfs_bench._flops import graph_counts
from otfs_bench._parity import working_link
from otfs_deploy._checkpoint import Checkpoint
from otfs_deploy._torch_backend import as_detector, from_file, respecify
from otfs_export import export_onnx
from otfs_runtime import Detector, Link, OtfsError
from otfs_runtime._model.graph import OUTPUTS, Inputs, Paths
from otfs_runtime._model.loading import open_graph
from otfs_runtime._model.locating import SHIPPED_NAMES
from support import FAMILIES, FIXTURES, assert_close, detect

REFUSED = {
    "Loop",
    "If",
    "Scan",
    "NonZero",
    "ScatterElements",
    "ScatterND",
    "DFT",
    "Mod",
    "Sum",
    "Round",
}


@pytest.mark.parametrize("name", SHIPPED_NAMES)
def test_shipped_graphs_match_their_checkpoints(name):
    checkpoint, file = Checkpoint.load(name), open_graph(name)
    assert file.spec == checkpoint.model.spec
    assert file.training["recipe"]["steps"] == checkpoint.step
    weights = checkpoint.model.stored_weights()
    assert file.weights.keys() == weights.keys()
    for key, value in weights.items():
        np.testing.assert_allclose(file.weights[key], value, rtol=1e-6, atol=0)
    assert not REFUSED & file.operators().keys()
    for backend in ("onnxruntime", "native"):
        result = parity(
            as_detector(checkpoint.model),
            Detector.load(name, backend, effort="fixed"),
            working_link(file.spec),
            12,
        )
        assert not result.failures


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("grid", "paths"), [((16, 8), 16), ((50, 7), 1), ((512, 32), 8)])
def test_other_sizes(small_model, family, grid, paths):
    path = small_model(f"{family}-16qam", grid=grid, max_paths=paths)
    frames = Link(delay_bins=grid[0], doppler_bins=grid[1], paths=paths).simulate(2)
    assert_close(
        detect(Detector.load(path, "onnxruntime"), frames),
        detect(Detector.load(path, "native", effort="fixed"), frames),
    )


def test_iterations_and_taps_from_the_command_line(cli):
    assert "change the BER" in cli(
        "export",
        "amp-gnn-qpsk",
        "-o",
        "a.onnx",
        "--iterations",
        2,
        "--idi-taps",
        5,
        "--grid",
        "20x16",
    )
    spec = Detector.load("a.onnx").spec
    assert (spec.iterations, spec.idi_taps, spec.delay_bins, spec.doppler_bins) == (2, 5, 20, 16)
    cli("export", FIXTURES / "v1.safetensors", "-o", "b.onnx", "--iterations", 4)
    frames = Link().simulate(4)
    assert_close(
        detect(Detector.load("b.onnx", "native", effort="fixed"), frames),
        detect(Detector.load("b.onnx", "onnxruntime"), frames),
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_fp16_is_confined_to_the_gnn(small_model, family):
    path = small_model(f"{family}-16qam", precision="fp16")
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    half = {
        value.name
        for value in graph.value_info
        if value.type.tensor_type.elem_type == onnx.TensorProto.FLOAT16
    }
    in_half = {node.op_type for node in graph.node if node.output[0] in half}
    assert "Conv" in in_half
    assert not in_half & {"Div", "Exp", "Log", "Reciprocal", "ReduceMean", "Sqrt"}
    reference = as_detector(from_file(open_graph(path)))
    for snr_db in (0, 20, 60):
        assert not parity(
            reference, Detector.load(path, "onnxruntime"), Link(snr_db=snr_db), 10
        ).failures


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_bare_graph_takes_any_scale_and_batch(family, scale):
    frames, name = Link().simulate(3), f"{family}-16qam"
    channel = frames.channel
    inputs = Inputs(
        (frames.y * scale).astype(np.complex64, order="C"),
        Paths(
            (channel.gains * scale).astype(np.complex64, order="C"),
            channel.delays,
            channel.dopplers.astype(np.float32),
        ),
        np.full(3, frames.noise_var * scale**2, np.float32),
        None,
    )
    llr, _ = onnxruntime.InferenceSession(open_graph(name).path).run(
        OUTPUTS, inputs.tensors(open_graph(name).spec)
    )
    assert abs(llr - detect(Detector.load(name, effort="fixed"), frames).llr).mean() < 1e-2


def test_a_graph_that_differs_from_torch_is_not_written(tmp_path):
    model = Checkpoint.load(FIXTURES / "v1.safetensors").model
    other, path = respecify(model, model.spec), tmp_path / "a.onnx"
    other.gnn.readout[-1].bias += 0.05
    path.write_text("earlier")
    with pytest.raises(OtfsError, match="differ from torch"):
        export_onnx(other, as_detector(model), path, model.stored_weights(), {})
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_the_default_graph_stays_lean():
    """It is the one that `cuda` gets, which launches each node."""
    counts = graph_counts(open_graph("vamp-gnn-16qam"))
    assert counts["nodes"] <= 2551
    assert counts["matrix multiply-adds"] < 52e6
    assert counts["values gathered"] < 2.1e6
