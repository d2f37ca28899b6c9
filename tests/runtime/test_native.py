import dataclasses
import sys
import threading

import numpy as np
import pytest
import torch

from otfs_deploy._models import build_model
from otfs_deploy._torch_backend import as_detector
from otfs_runtime import Detector, Link, ModelSpec, OtfsError
from otfs_runtime._detector import scaled_inputs
from otfs_runtime._model.loading import open_graph
from support import INSTRUCTION_SETS, assert_close, assert_same, detect, native

VAMP = {"family": "vamp-gnn", "cg_steps": 3}


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize(
    "changes",
    [
        {"idi_taps": 1},
        {"idi": "ignored"},
        {"idi": "exact"},
        {"idi": "exact", "amp": False},
        {"rounds": 0},
        {"rounds": 3, "node_size": 5, "hidden_size": 7, "mlp_sizes": (3, 9, 6)},
        VAMP | {"rounds": 0},
        VAMP | {"rounds": 2, "node_size": 3, "hidden_size": 5, "mlp_sizes": (7,)},
        VAMP | {"rounds": 1, "node_size": 128, "hidden_size": 128, "mlp_sizes": (128, 128)},
    ],
    ids=str,
)
def test_any_architecture(instruction_set, changes):
    spec = ModelSpec(delay_bins=21, doppler_bins=6, iterations=3, **changes)
    model, generator = build_model(spec), torch.Generator().manual_seed(0)
    for parameter in model.gnn.readout[-1].parameters():
        parameter.data.normal_(0, 0.5, generator=generator)
    if spec.family == "vamp-gnn":
        model.confidence.normal_(0, 0.1, generator=generator)
    frames = Link(delay_bins=21, doppler_bins=6, paths=5, snr_db=12).simulate(3)
    ours = native(spec, model.stored_weights(), instruction_set)
    given = frames.y, frames.channel, frames.noise_var
    assert_close(ours._detect(*given), as_detector(model)._detect(*given), 1e-4)


def test_threads_do_not_change_results():
    frames = Link().simulate(70)
    assert_same(detect(Detector.load(threads=3), frames), detect(Detector.load(), frames))


def test_a_frame_leaves_nothing_behind():
    frames = Link(delay_bins=21, doppler_bins=6).simulate(2)
    for name in ("vamp-gnn-16qam", "amp-gnn-16qam"):
        used = Detector.load(name, grid=(21, 6))
        wild = Link(delay_bins=21, doppler_bins=6, paths=8, max_delay=20).simulate(3)
        used.detect(wild.y * 1e9, wild.channel, 0)
        assert_same(detect(used, frames), detect(Detector.load(name, grid=(21, 6)), frames))


def test_the_gil_is_released():
    """With switching all but off, this thread runs again only if the kernel lets go of the lock."""
    frames, backend = Link().simulate(300), Detector.load("amp-gnn-16qam")._backend
    inputs = scaled_inputs(frames.y, frames.channel, np.array(0.01), None, slice(None))
    llr, symbols = (
        np.full(frames.bits.shape, np.nan, np.float32),
        np.empty(frames.y.shape, np.complex64),
    )
    worker, interval = (
        threading.Thread(target=backend.run, args=(inputs, llr, symbols)),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1000)
    try:
        worker.start()
        unfinished = np.isnan(llr[-1, -1, -1, -1])
        worker.join()
    finally:
        sys.setswitchinterval(interval)
    assert unfinished
    assert np.isfinite(llr).all()


def test_instruction_set_override(monkeypatch):
    monkeypatch.setenv("OTFS_INSTRUCTION_SET", "portable")
    assert Detector.load()._backend.instruction_set == "portable"
    monkeypatch.setenv("OTFS_INSTRUCTION_SET", "sse9")
    with pytest.raises(OtfsError, match="OTFS_INSTRUCTION_SET"):
        Detector.load(backend="native")


def test_weights_that_do_not_fit_are_refused():
    file = open_graph("amp-gnn-16qam")
    with pytest.raises(OtfsError, match="readout size"):
        native(dataclasses.replace(file.spec, modulation="64qam"), file.weights)
    with pytest.raises(OtfsError, match="do not fit"):
        native(dataclasses.replace(file.spec, mlp_sizes=(16, 12, 4)), file.weights)
    with pytest.raises(OtfsError, match=r"do not fit its spec: gnn\.embed\.bias has the wrong"):
        native(file.spec, file.weights | {"gnn.embed.bias": np.zeros(7)})
