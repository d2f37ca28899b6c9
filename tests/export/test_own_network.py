"""A user's module, from its export to the receiver."""

import sys
from importlib.util import find_spec

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import otfs_deploy
from otfs_runtime import Detector, FrameFormat, Link, ModelSpec, OtfsError
from otfs_runtime._model import open_graph, open_model
from support import ROOT, run

SPEC = ModelSpec(modulation="qpsk", delay_bins=16, doppler_bins=8)


class Slicer(nn.Module):
    """It reads the batch size, writes in place, has dropout, and ignores the mask."""

    def __init__(self):
        super().__init__()
        self.layer, self.dropout = nn.Linear(2, 2), nn.Dropout(0.5)

    def forward(self, y, gains, delays, dopplers, noise_var, mask):
        llr = self.dropout(self.layer(y.reshape(y.shape[0], -1, 2))).reshape(y.shape)
        llr += gains.sum(1)[:, None, None]
        return llr, torch.zeros_like(y)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path, module = tmp_path_factory.mktemp("network") / "mine.onnx", Slicer()
    otfs_deploy.export(module, path, spec=SPEC)
    assert module.dropout.training
    return path


def test_it_runs_any_batch_and_keeps_to_the_mask(exported):
    detector, mask = Detector.load(exported), np.arange(128).reshape(8, 16) > 20
    assert (detector.backend, detector.spec.family) == ("onnxruntime", "custom")
    for count in (1, 5):
        frames = Link(modulation="qpsk", delay_bins=16, doppler_bins=8).simulate(count)
        llr = detector._detect(frames.y, frames.channel, frames.noise_var, mask=mask).llr
        np.testing.assert_array_equal(llr != 0, np.broadcast_to(mask[..., None], llr.shape))


def test_its_nodes_are_named_and_hold_no_paths(exported):
    assert any("/Slicer/" in node.name for node in onnx.load(exported).graph.node)
    assert b".py" not in exported.read_bytes()


def test_the_commands_take_it(cli, exported):
    assert "Slicer" in cli("info", exported)
    assert "unoptimised" in cli("parity", exported, "--frames", 8)
    assert "nodes" in cli("bench", "flops", "--models", exported, "--frames", 1, "--no-engines")


@pytest.mark.parametrize("backend", ["native", "fused", "fused-cpu"])
def test_kernels_refuse_it_by_name(exported, backend):
    with pytest.raises(OtfsError, match=f"backend {backend}: .* holds a custom network"):
        Detector.load(exported, backend)


def test_its_spec_alone_trains_nothing(tmp_path):
    with pytest.raises(OtfsError, match="give your module"):
        otfs_deploy.train(otfs_deploy.Recipe(model=SPEC._as_custom()), tmp_path / "a.safetensors")


def with_forward(forward):
    return type("Mine", (nn.Module,), {"forward": forward})()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Slicer(), {"spec": None}, "needs a ModelSpec"),
        ("vamp-gnn-qpsk", {}, "spec: applies to a module"),
        (Slicer(), {"precision": "fp16"}, "precision: applies to vamp-gnn"),
        (Slicer(), {"max_taps": 4}, r"Slicer.forward failed on y \[B, 8, 16, 2\], taps"),
        (Slicer(), {"for_receiver": FrameFormat(modulation="qpsk", guard="slot-cp")}, "max_taps"),
        (with_forward(lambda self, y, *_: y), {}, r"must return llr \[B, 8, 16, 2\]"),
        (with_forward(lambda self, y, *_: (y if y.sum() > 0 else -y, y)), {}, "data-dependent"),
        (with_forward(lambda self, y, *_: (y * len(y), y)), {}, "any batch size|differ from"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, model, options, message):
    with pytest.raises(OtfsError, match=message):
        otfs_deploy.export(model, tmp_path / "a.onnx", **{"spec": SPEC} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_example_goes_from_training_to_a_received_file(tmp_path):
    output = run(sys.executable, ROOT / "examples/own_network.py", 20, cwd=tmp_path)
    assert "parity: passed" in output
    assert (tmp_path / "received.bin").read_bytes() == (tmp_path / "sent.bin").read_bytes()
    if find_spec("tensorrt_rtx"):
        assert open_model(tmp_path / "mine.engine").spec == open_graph(tmp_path / "mine.onnx").spec
