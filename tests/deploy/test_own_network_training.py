import dataclasses

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from otfs_deploy import Recipe, load_recipe, train, training_report
from otfs_deploy._checkpoint import Checkpoint
from otfs_runtime import ModelSpec, OtfsError

SPEC = ModelSpec(modulation="qpsk", delay_bins=16, doppler_bins=8, max_paths=4)
TAPS = dataclasses.replace(SPEC, family="vamp-gnn", cg_steps=1, max_taps=5, wrap="slot", prior=True)
RECIPE = Recipe(model=SPEC, steps=4, batch=2, validation_frames=8, checkpoint_every=2)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "mine.safetensors"


class Slicer(nn.Module):
    """It starts with the wrong sign, and can learn a flat channel of gain 1."""

    def __init__(self, dropout=0.0, fails_after=None):
        super().__init__()
        self.gain, self.dropout = nn.Parameter(-torch.ones(2) / 4), nn.Dropout(dropout)
        self.tied, self.steps, self.fails_after = self.gain, 0, fails_after

    def forward(self, y, *others):
        self.inputs, self.steps = (y, *others), self.steps + self.training
        if self.fails_after and self.steps > self.fails_after:
            raise KeyboardInterrupt
        return self.dropout(y) * self.gain[0], y * self.gain[1]


def test_both_outputs_learn_and_the_module_keeps_its_weights(tmp_path, output):
    np.savez(tmp_path / "flat.npz", taps=np.ones((5, 1, 128)), M=16, N=8)
    settings = {"steps": 40, "learning_rate": 0.2, "snr_db": (14, 14), "validation_frames": 8}
    recipe = load_recipe(model={"modulation": "qpsk"}, data=tmp_path / "flat.npz", **settings)
    module = Slicer()
    assert train(recipe, output, model=module) == 0
    assert module.gain[0] > 1
    assert module.gain[1].item() == pytest.approx(2, abs=0.3)  # `Detector` halves such frames
    assert torch.equal(safetensors.torch.load_file(output)["gain"], module.gain)
    (row,) = training_report(output).rows("held_out")
    assert (row["errors_before"], row["errors_after"]) == (row["bits"], 0)

    for again in (
        (recipe, output),
        (
            dataclasses.replace(recipe, init=str(output), steps=1, learning_rate=1e-9),
            tmp_path / "b.safetensors",
        ),
    ):
        train(*again, model=(fresh := Slicer()))
        torch.testing.assert_close(fresh.gain, module.gain)


@pytest.mark.parametrize(
    ("spec", "shapes"),
    [
        (SPEC, [(8, 16, 2), (4, 2), (4,), (4,), (), (8, 16)]),
        (TAPS, [(8, 16, 2), (5, 128, 2), (), (8, 16), (8, 16, 2)]),
    ],
)
def test_it_gets_the_graphs_inputs(output, spec, shapes):
    train(dataclasses.replace(RECIPE, model=spec), output, model=(module := Slicer()))
    assert [each.shape[1:] for each in module.inputs] == shapes
    assert module.inputs[2].dtype == (torch.int32 if spec is SPEC else torch.float32)


def test_a_run_with_dropout_resumes_to_the_same_weights(tmp_path, output):
    with pytest.raises(KeyboardInterrupt):
        train(RECIPE, output, model=Slicer(0.5, fails_after=3))
    state = torch.get_rng_state()
    train(RECIPE, output, model=(resumed := Slicer(0.5)))
    train(RECIPE, tmp_path / "whole.safetensors", model=(whole := Slicer(0.5)))
    assert resumed.steps == 2
    assert torch.equal(resumed.gain, whole.gain)
    assert training_report(output).tables == training_report(tmp_path / "whole.safetensors").tables
    assert torch.equal(state, torch.get_rng_state())


def with_forward(forward):
    return type("Mine", (Slicer,), {"forward": forward})()


@pytest.mark.parametrize(
    ("module", "message"),
    [
        ("vamp-gnn-qpsk", "must be a torch.nn.Module"),
        (nn.Identity(), "no parameters"),
        (with_forward(lambda self, y: y), r"failed on y \[B, 8, 16, 2\], gains"),
        (with_forward(lambda self, y, *_: y), r"must return llr \[B, 8, 16, 2\] and symbols"),
        (with_forward(lambda self, y, *_: (y[..., :1], y)), r"got \[B, 8, 16, 1\]"),
        (with_forward(lambda self, y, *_: (y, y)), "no gradient"),
    ],
)
def test_modules_that_do_not_fit(output, module, message):
    with pytest.raises(OtfsError, match=message):
        train(RECIPE, output, model=module)
    assert not output.exists()


def test_channels_that_its_graph_cannot_take(output):
    recipe = dataclasses.replace(RECIPE, model=TAPS, profiles={"long-delay": 1})
    with pytest.raises(OtfsError, match=r"max_taps: the channels of long-delay .* need 9"):
        train(recipe, output, model=Slicer())


def test_its_checkpoint_serves_no_other_network(output):
    train(RECIPE, output, model=Slicer())
    with pytest.raises(OtfsError, match="your own network, Slicer"):
        Checkpoint.load(output)
    with pytest.raises(OtfsError, match="another network"):
        train(RECIPE, output)
    wider = Slicer()
    wider.more = nn.Linear(1, 1)
    with pytest.raises(OtfsError, match=r"differ in more\.bias"):
        train(RECIPE, output, model=wider)
