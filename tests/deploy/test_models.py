import dataclasses

import numpy as np
import pytest
import torch

from deploy.dense_reference import amp_gnn_means, as_real, channel_matrix
from otfs_bench import baseline
from otfs_bench._calibration import calibration
from otfs_bench._sweep import open_for
from otfs_deploy._catalog import open_detector
from otfs_deploy._checkpoint import Checkpoint
from otfs_deploy._models import build_model, interference
from otfs_deploy._models.base import MAX_PRIOR
from otfs_deploy._models.forms import for_target
from otfs_deploy._models.frame import normalise, to_grid_layout
from otfs_deploy._models.interference import Interference
from otfs_deploy._models.lmmse import LmmseStage
from otfs_deploy._torch_backend import as_detector
from otfs_runtime import Channel, Detector, Link, ModelSpec, Qam
from otfs_runtime._arrays import complex_normal
from otfs_runtime._detector import scaled_inputs
from otfs_runtime._signal.link import PATH_PROFILES as PROFILES
from support import errors

CHANNELS = {
    "one path": ([0.9j], [2], [0.3]),
    "apart": ([0.7, 0.5j, -0.4], [0, 1, 4], [0.3, -1.4, 1.8]),
    "shared delays": ([0.7, 0.5j, -0.4, 0.3], [1, 1, 3, 3], [0.3, -1.4, 1.8, 0.6]),
    "coincident": ([0.7, 0.5j, -0.4, 0.2], [2, 2, 2, 0], [1.2, 1.2, 0.9, 0.0]),
    "repeated offsets": ([0.7, 0.5j, -0.4], [0, 1, 2], [0.1, 1.1, 2.1]),
    "padding": ([0, 0.8, 0, 0.5j, 0], [1, 1, 3, 4, 0], [2.0, 0.3, 1.0, -1.4, 0.0]),
}


def received(paths, n, m, mask=1):
    rng = np.random.default_rng(0)
    sent = Qam("16qam").modulate(rng.integers(0, 2, (n, m, 4))) * mask
    return Channel(*paths).apply(sent) + 0.2 * complex_normal(rng, (n, m))


def frame_of(y, paths, noise_var):
    inputs = scaled_inputs(y[None], Channel(*paths), np.array(noise_var), None, slice(1))
    tensors = inputs.tensors(inputs.fitting(ModelSpec().resized(y.shape[::-1])))
    return normalise({name: torch.from_numpy(each) for name, each in tensors.items()})


def as_vector(nodes):
    return to_grid_layout(nodes)[0].permute(2, 0, 1).flatten().numpy()


@pytest.mark.parametrize(
    "changes", [{}, {"idi_taps": 1}, {"idi": "ignored"}, {"idi": "exact"}], ids=str
)
@pytest.mark.parametrize(("m", "n"), [(6, 5), (5, 8)])
@pytest.mark.parametrize("name", CHANNELS)
def test_amp_gnn_matches_the_dense_equations(name, m, n, changes):
    model = build_model(ModelSpec(delay_bins=m, doppler_bins=n, iterations=3, **changes))
    for parameter in model.gnn.readout[-1].parameters():
        parameter.data.normal_(0, 0.5, generator=torch.Generator().manual_seed(0))
    paths, mask = (
        [np.array(each) for each in CHANNELS[name]],
        np.arange(m * n).reshape(n, m) % 7 > 0,
    )
    y = received(paths, n, m, mask)
    result = as_detector(model).detect(y, Channel(*paths), 0.04, mask=mask)
    np.testing.assert_allclose(
        result.symbols, amp_gnn_means(model, y, *paths, 0.04, mask), atol=2e-4
    )


def test_the_default_is_the_papers_model():
    spec = Detector.load("amp-gnn-16qam").spec
    assert (spec.iterations, spec.rounds, spec.node_size, spec.hidden_size, spec.mlp_sizes) == (
        15,
        2,
        8,
        12,
        (16, 12),
    )
    assert spec == ModelSpec()


@pytest.mark.parametrize("name", CHANNELS)
def test_conjugate_gradients_reach_the_dense_lmmse(name):
    paths = CHANNELS[name]
    frame, matrix = frame_of(received(paths, 8, 6), paths, 0.04), channel_matrix(*paths, 8, 6)[0]
    h = as_real(matrix / np.sqrt((abs(matrix) ** 2).sum() / 48))
    stage = LmmseStage(frame, Interference(frame), steps=40)
    for variance in (0.5, 0.1):  # the second solve starts from the first
        prior = (
            torch.randn(frame.y.shape, generator=torch.Generator().manual_seed(int(10 * variance)))
            / 4
        )
        stage.estimate(prior, torch.tensor(variance), torch.tensor(0.0), torch.tensor(0.0))
        ridge = frame.noise_var.item() / 2 / variance
        wanted = np.linalg.solve(
            h.T @ h + ridge * np.eye(96), h.T @ as_vector(frame.y) + ridge * as_vector(prior)
        )
        np.testing.assert_allclose(as_vector(stage.solution), wanted, atol=1e-4)


@pytest.mark.parametrize(("m", "n"), [(7, 3), (12, 8)])
def test_paths_with_one_doppler_are_solved_at_once(m, n):
    paths = ([0.7, 0.69j, 0.1, 0], [0, 5, 5, 2], [0.4, 0.4, 0.4, 0])
    frame = frame_of(received(paths, n, m), paths, 1e-4)
    stage = LmmseStage(frame, Interference(frame), steps=1)
    stage.estimate(0 * frame.y, torch.tensor(0.5), torch.tensor(0.0), torch.tensor(0.0))
    assert stage._residual.abs().max() < 1e-4


@pytest.mark.parametrize("name", ["apart", "shared delays", "padding"])
def test_interference_is_the_squared_gram_matrix_at_the_middle_row(name):
    paths, n, m = CHANNELS[name], 5, 128
    frame, matrix = frame_of(received(paths, n, m), paths, 0.04), channel_matrix(*paths, n, m)[0]
    h = as_real(matrix / np.sqrt((abs(matrix) ** 2).sum() / (n * m)))
    edges = (h.T @ h) ** 2
    np.fill_diagonal(edges, 0)
    values = torch.rand(frame.y.shape, generator=torch.Generator().manual_seed(0))
    ours = as_vector(Interference(frame)(values, 0).sum(1, keepdim=True) / 2).reshape(2, n, m)
    np.testing.assert_allclose(
        ours[..., m // 2], (edges @ as_vector(values)).reshape(2, n, m)[..., m // 2], rtol=0.03
    )


@pytest.mark.parametrize("profile", PROFILES)
def test_vamp_gnn_keeps_up_with_ep(profile):
    frames = Link(profile=profile, snr_db=15, paths=5).simulate(25, 11)
    assert errors(Detector.load(), frames) < 1.05 * errors(baseline("ep"), frames)


@pytest.mark.parametrize(("family", "ratio"), [("vamp-gnn", 1.0), ("amp-gnn", 1.15)])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 9), ("16qam", 17), ("64qam", 23)])
def test_every_shipped_model_is_near_ep(family, ratio, modulation, snr_db):
    frames = Link(modulation=modulation, snr_db=snr_db).simulate(50, 12)
    assert errors(Detector.load(f"{family}-{modulation}"), frames) < ratio * errors(
        baseline("ep", modulation), frames
    )


@pytest.mark.parametrize(("profile", "snr_db"), [("paper", 33), ("eva", 35)])
def test_256qam_is_near_ep(profile, snr_db):
    frames = Link(modulation="256qam", profile=profile, snr_db=snr_db).simulate(40, 12)
    ours = errors(Detector.load("vamp-gnn-256qam"), frames)
    assert 50 < ours < 1.05 * errors(baseline("ep", "256qam"), frames)


@pytest.mark.parametrize("profile", PROFILES)
def test_no_error_floor(profile):
    link = Link(profile=profile, snr_db=40)
    counts = [
        errors(Detector.load(), dataclasses.replace(link, paths=paths).simulate(100))
        for paths in (2, 4, 8)
    ]
    assert sum(counts) < 2e-5 * 300 * 4096


@pytest.mark.parametrize(
    ("modulation", "snr_db"), [("qpsk", 10), ("16qam", 18), ("64qam", 24), ("256qam", 30)]
)
def test_llrs_claim_the_error_rate_that_is_seen(modulation, snr_db):
    link = Link(modulation=modulation, snr_db=snr_db)
    rows = calibration(open_for(open_detector, "vamp-gnn", link), link, 1500)
    assert len(rows) == 8
    assert all(1 / 1.5 < row["ratio"] < 1.5 for row in rows)


def test_the_floor_on_probabilities_spares_the_priors_of_four_bits():
    model = Checkpoint.load("vamp-gnn-256qam").model
    prior = MAX_PRIOR * torch.tensor(1 - 2.0 * model.qam.labels.T).float()[None, :, None]
    llrs = model.bit_llrs(model.prior_logits(prior), torch.ones(1, 1, 1, 16))
    torch.testing.assert_close(llrs, prior)


@pytest.mark.parametrize("wrap", ["frame", "slot"])
@pytest.mark.parametrize(("m", "n"), [(12, 4), (7, 5), (5, 1)])
def test_all_ways_to_the_interference_agree(m, n, wrap, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    inputs = {
        "y": torch.zeros(2, 2, n, m, 2),
        "taps": torch.randn(2, 2, 4, n * m, 2, generator=generator),
        "noise_var": torch.ones(2),
        "mask": torch.ones(2, n, m),
    }
    frame, values = normalise(inputs, wrap), torch.rand(2, 1, m, 2 * n, generator=generator)
    by_dft = Interference(frame)
    monkeypatch.setattr(interference, "ByDft", interference.ByTable)
    by_table = Interference(frame)
    assert type(by_dft._convolve) is not type(by_table._convolve)
    wanted = by_table(values, 0.4)
    np.testing.assert_allclose(by_dft(values, 0.4), wanted, rtol=1e-4, atol=1e-6)
    with for_target("tensorrt"):
        by_product = Interference(frame)(values, 0.4)
    np.testing.assert_allclose(by_product.reshape(wanted.shape), wanted, rtol=1e-4, atol=1e-6)


def test_a_sure_node_keeps_its_tiny_variance():
    model = build_model(ModelSpec())
    logits = torch.tensor([-50.0, -40, -25, 0]).reshape(1, 4, 1, 1)
    _, variance = model.moments(logits, torch.ones(1, 1, 1, 1))
    assert variance.item() == pytest.approx(0.4 * np.exp(-25), rel=1e-4, abs=0)
