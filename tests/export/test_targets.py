"""The graph's two forms give the same values, and TensorRT's makes far fewer layers."""

import dataclasses

import numpy as np
import pytest
import torch

from graph_forms import GRAPH_FORMS
from otfs_bench import Report, parity
from otfs_bench._parity import working_link
from otfs_deploy._checkpoint import Checkpoint
from otfs_deploy._models.forms import for_target, nearest
from otfs_deploy._torch_backend import as_detector, from_file, respecify
from otfs_export import build_engine
from otfs_runtime import Detector
from otfs_runtime._model import open_graph
from support import FIXTURES, assert_close, detect

FORMS = [
    *GRAPH_FORMS,
    {"precision": "fp16"},
    {"grid": (50, 7), "max_paths": 5},
    {"grid": (16, 4), "max_paths": 1},
    {"grid": (16, 4), "max_paths": 20},  # too many pairs for one operator
    {"grid": (16, 4), "max_taps": 1},
    {"name": "vamp-gnn-64qam", "grid": (16, 4), "max_taps": 5, "antennas": 8},
    {"name": "amp-gnn-16qam", "grid": (20, 6), "precision": "fp16"},
    {"name": "amp-gnn-64qam", "grid": (20, 6), "max_paths": 5, "idi_taps": 1},
]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_tensorrts_form_has_parity(small_model, form):
    file = open_graph(small_model(**form, target="tensorrt"))
    assert file.target == "tensorrt"
    assert not {"Sum", "Round", "Shape", "Range"} & file.operators().keys()
    reference, link = as_detector(from_file(file)), working_link(file.spec)
    assert not parity(reference, Detector.load(file.path, "onnxruntime"), link, 8).failures
    assert Detector.load(file.path, "native").spec == file.spec


@pytest.mark.parametrize(
    "changes",
    [{"idi": "exact"}, {"idi": "ignored"}, {"amp": False}, {"rounds": 0}, {"rounds": 3}],
    ids=str,
)
def test_the_papers_variants_have_both_forms(changes):
    model = Checkpoint.load("amp-gnn-qpsk").model
    spec = dataclasses.replace(model.spec.resized((16, 8)), iterations=3, **changes)
    detector, frames = as_detector(respecify(model, spec)), working_link(spec).simulate(3)
    with for_target("tensorrt"):
        fused = detect(detector, frames)
    assert_close(fused, detect(detector, frames), 1e-4)


def test_rounding_is_torchs():
    values = torch.tensor(np.r_[np.arange(-9, 9, 0.25), -0.49, 0.51, 255.5], dtype=torch.float32)
    assert torch.equal(nearest(values), values.round())


@pytest.mark.slow
def test_an_iteration_stays_within_its_layers(small_model, tmp_path):
    """Eight iterations and the set-up must stay within 275 layers, half of the other form's."""
    pytest.importorskip("tensorrt_rtx")
    fused, plain = (
        build_engine(small_model(target=each), tmp_path / "a.engine", library="tensorrt_rtx")
        for each in ("tensorrt", "onnxruntime")
    )
    assert 50 < fused.layers <= 96
    assert plain.layers > 1.7 * fused.layers
    assert 1e6 < fused.scratch_bytes < 2e8


@pytest.mark.slow
def test_the_commands_report_an_engines_size(cli):
    pytest.importorskip("tensorrt_rtx")
    small = ("--grid", "16x4", "--max-paths", 2, "--iterations", 1)
    output = cli("export", "vamp-gnn-qpsk", "-o", "a.onnx", "--engine", *small)
    assert "MB of scratch memory" in output
    assert "--target" not in output
    assert "tensorrt" in cli("info", "a.onnx").partition("shaped for")[2].splitlines()[0]
    assert "--target tensorrt" in cli("build", FIXTURES / "v1.onnx", "-o", "b.engine")
    table = cli("bench", "flops", "--models", "a.onnx", "--frames", 2, "--json", "a.json")
    (row,) = Report.read_json("a.json").rows("engines")
    assert f"wrote a.engine: {row['layers']} layers" in output
    assert "were not measured on a GPU" in " ".join(table.split())
