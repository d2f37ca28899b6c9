"""The baselines against known answers."""

import itertools

import numpy as np
import pytest
from scipy.special import erfc, logsumexp, softmax

from deploy.dense_reference import channel_matrix
from otfs_bench import baseline
from otfs_bench._baselines.base import _problem, demapped
from otfs_bench._baselines.gibbs import _draw_edges, gibbs
from otfs_bench._baselines.linear import expectation_propagation
from otfs_bench._baselines.sparse import columns
from otfs_bench._sweep import wrong_bits
from otfs_deploy._catalog import expand, open_detector
from otfs_runtime import Channel, Frames, Link, OtfsError, Qam
from otfs_runtime._arrays import complex_normal
from otfs_runtime._detector import scaled_inputs
from otfs_runtime._signal import gaussian_prior
from support import detect, errors

PATHS = ([0.7, 0.5j, -0.4, 0.3], [0, 1, 1, 5], [0.3, -1.4, 1.8, 0.6])


def q_function(x):
    return erfc(x / 2**0.5) / 2


def problem(y, noise_var):
    return _problem(
        Qam("16qam"),
        scaled_inputs(y[None], Channel(*PATHS), np.array(noise_var), None, slice(1)),
        0,
    )


@pytest.mark.parametrize("name", ["ep", "lmmse", "mp", "amp", "mfb", "vamp-gnn", "vamp"])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 5), ("16qam", 11)])
def test_one_path_follows_awgn_theory(name, modulation, snr_db):
    qam, rng, noise_var = Qam(modulation), np.random.default_rng(0), 10 ** (-snr_db / 10)
    bits, channel = (
        rng.integers(0, 2, (30, 16, 64, qam.bits_per_symbol)),
        Channel([0.6 + 0.8j], [3], [2]),
    )
    y = channel.apply(qam.modulate(bits)) + noise_var**0.5 * complex_normal(rng, (30, 16, 64))
    ber = wrong_bits(
        open_detector(name, Link(modulation=modulation)),
        Frames(bits, y, channel, channel, noise_var),
    ).mean()
    step = (0.2 / noise_var) ** 0.5
    theory = (
        q_function(noise_var**-0.5)
        if modulation == "qpsk"
        else (3 * q_function(step) + 2 * q_function(3 * step)) / 4
    )
    assert ber == pytest.approx(theory, rel=0.05)


@pytest.mark.parametrize(("n", "m"), [(8, 12), (3, 7), (2, 6)])
def test_lmmse_matches_a_dense_solve(n, m):
    y, h = complex_normal(np.random.default_rng(0), (n, m)), channel_matrix(*PATHS, n, m)[0]
    dense = np.linalg.solve(h.conj().T @ h + 0.05 * np.eye(n * m), h.conj().T @ y.ravel())
    estimate, variance = expectation_propagation(problem(y, 0.05), iterations=1)
    np.testing.assert_allclose(estimate.ravel() / (1 + variance), dense, atol=1e-5)


def test_lmmse_reports_its_error_variance():
    h = channel_matrix(*PATHS, 16, 32)[0]
    gain = np.trace(np.linalg.solve(h.conj().T @ h + 0.05 * np.eye(512), h.conj().T @ h)).real / 512
    assert expectation_propagation(problem(np.ones((16, 32)), 0.05), iterations=1)[
        1
    ] == pytest.approx(1 / gain - 1, rel=0.02)


@pytest.mark.parametrize("taps", [None, 2])
def test_the_sparse_matrix_is_the_papers(taps):
    rows, values = columns(problem(np.ones((8, 6)), 0.1), taps)
    matrix = np.zeros((48, 48), complex)
    matrix[rows, np.arange(48)] = values
    np.testing.assert_allclose(matrix, channel_matrix(*PATHS, 8, 6, taps)[0], atol=1e-6)


def test_exhaustive_map_lies_between_the_bound_and_the_detectors():
    link = Link(modulation="qpsk", delay_bins=3, doppler_bins=2, paths=2, snr_db=10)
    frames = link.simulate(1000)
    labels = np.array(list(itertools.product((0, 1), repeat=12)))
    candidates = Qam("qpsk").modulate(labels.reshape(-1, 6, 2))
    best = 0
    for y, bits, *paths in zip(frames.y, frames.bits, *vars(frames.channel).values(), strict=True):
        fit = (
            -(abs(y.ravel() - candidates @ channel_matrix(*paths, 2, 3)[0].T) ** 2).sum(1)
            / frames.noise_var
        )
        best += ((np.exp(fit - logsumexp(fit)) @ labels > 0.5) != bits.ravel()).sum()
    counts = {
        name: wrong_bits(baseline(name, "qpsk", (3, 2)), frames).sum()
        for name in ("mfb", "ep", "mp", "lmmse")
    }
    assert counts["mfb"] < best < counts["ep"] < counts["lmmse"]
    assert counts["ep"] < 1.3 * best
    assert best < counts["mp"] < 1.6 * best


@pytest.mark.parametrize("paths", [4, 8])
def test_the_papers_baselines_converge(paths):
    frames = Link(paths=paths, idi_taps=5).simulate(12, 1)
    for name in ("mp", "amp"):
        assert errors(baseline(name), frames) < 0.02 * frames.bits.size


@pytest.mark.parametrize("name", ["gnn", "amp-gnn-paper", "amp-gnn-v1", "amp-gnn-v2"])
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 12), ("16qam", 20)])
def test_the_learned_baselines_beat_lmmse(name, modulation, snr_db):
    link = Link(modulation=modulation, snr_db=snr_db)
    frames = link.simulate(50)
    assert errors(open_detector(name, link), frames) < errors(baseline("lmmse", modulation), frames)


def test_the_bound_must_be_told_the_symbols():
    with pytest.raises(OtfsError, match="reveal"):
        detect(baseline("mfb"), Link().simulate(1))


def exact_ones(frames, index, link, prior):
    """P(bit = 1) for one frame's data bits, by listing every frame that could have been sent."""
    qam, mask = Qam(link.modulation), frames.mask
    count = mask.sum() * qam.bits_per_symbol
    labels = np.array(list(itertools.product((0, 1), repeat=count)))
    sent = np.zeros((len(labels), *mask.shape), complex)
    sent[:, mask] = qam.modulate(labels.reshape(len(labels), mask.sum(), -1))
    error = frames.y[index] - frames.channel[index].apply(sent, antennas=link.antennas)
    fit = -(abs(error) ** 2).reshape(len(labels), -1).sum(1) / frames.noise_var
    return softmax(fit - labels @ prior[index][mask].ravel()) @ labels


@pytest.mark.parametrize(
    ("settings", "positions", "deviation"),
    [
        ({"modulation": "qpsk", "snr_db": 5}, 6, 0),
        ({"modulation": "16qam", "snr_db": 9, "guard": "slot-cp"}, 3, 1.5),
        ({"modulation": "64qam", "snr_db": 12, "antennas": 2}, 2, 0),
        ({"modulation": "bpsk", "snr_db": -2, "guard": "frame-zp", "antennas": 2}, 5, 1.5),
    ],
)
def test_gibbs_and_ep_node_follow_the_exhaustive_posterior(settings, positions, deviation):
    link, rng = Link(delay_bins=3, doppler_bins=2, paths=3, **settings), np.random.default_rng(0)
    mask, drawn = np.arange(6).reshape(2, 3) < positions, link.simulate(6)
    y = drawn.channel.apply(
        Qam(link.modulation).modulate(drawn.bits) * mask, antennas=link.antennas
    )
    y += drawn.noise_var**0.5 * complex_normal(rng, y.shape)
    frames = Frames(drawn.bits, y, drawn.channel, drawn.channel, drawn.noise_var, mask)
    prior = gaussian_prior(frames.bits, deviation, rng)
    exact = np.array([exact_ones(frames, index, link, prior) for index in range(len(y))])
    gap = {}
    for name in ("gibbs", "ep-node", "lmmse"):
        llr = detect(open_detector(name, link), frames, mask=mask, prior=prior).llr
        assert not llr[:, ~mask].any()
        gap[name] = abs(1 / (1 + np.exp(llr[:, mask].reshape(exact.shape))) - exact).mean()
    assert gap["gibbs"] < 0.004
    assert gap["ep-node"] < 0.01 < gap["lmmse"]


def test_the_chain_draws_levels_at_their_probabilities():
    levels, rng = Qam("64qam").levels, np.random.default_rng(0)
    offsets, field = rng.normal(size=(8, 1)), 0.7
    edges = _draw_edges(levels, np.tile(offsets, 2000), rng)
    drawn = ((edges[:-1] < field) & (field <= edges[1:])).mean((1, 2))
    np.testing.assert_allclose(drawn, softmax(levels * field + offsets[:, 0]), atol=0.006)


def test_the_chain_forgets_its_start_and_repeats_itself():
    qam, rng = Qam("16qam"), np.random.default_rng(0)
    sent = qam.modulate(rng.integers(0, 2, (8, 34, 4)))
    frame = problem(Channel(*PATHS).apply(sent) + 0.2 * complex_normal(rng, sent.shape), 0.04)
    from_ep, from_truth = gibbs(frame), gibbs(frame, start=sent)
    ep = demapped(expectation_propagation)(frame)
    assert abs(from_ep - from_truth).mean() < abs(ep - from_truth).mean() / 2
    np.testing.assert_array_equal(gibbs(frame, 20, 0), gibbs(frame, 20, 0))


def test_a_variance_for_each_node_pays_on_a_small_grid():
    qam, rng = Qam("16qam"), np.random.default_rng(0)
    bits = rng.integers(0, 2, (60, 8, 8, 4))
    channel = Channel(complex_normal(rng, (60, 4)) / 2, range(4), range(4))
    y = channel.apply(qam.modulate(bits)) + 0.1 * complex_normal(rng, (60, 8, 8))
    frames = Frames(bits, y, channel, channel, 0.01)
    each, one = (errors(baseline(name, grid=(8, 8)), frames) for name in ("ep-node", "ep"))
    assert each < 0.85 * one


@pytest.mark.parametrize(
    "settings",
    [
        {"modulation": "qpsk", "snr_db": 11},
        {"modulation": "16qam", "snr_db": 20},
        {"modulation": "16qam", "snr_db": 14, "antennas": 2},
        {"modulation": "bpsk", "snr_db": 6},
    ],
)
def test_mrc_lies_between_the_bound_and_lmmse(settings):
    link = Link(delay_bins=32, guard="slot-zp", **settings)
    frames = link.simulate(12)
    bound, mrc, lmmse = (
        wrong_bits(open_detector(name, link), frames).sum() for name in ("mfb", "mrc", "lmmse")
    )
    assert bound < mrc < 0.8 * lmmse


def test_mrc_takes_paths_behind_a_mask_and_refuses_a_short_one():
    rng, qam, channel = np.random.default_rng(0), Qam("qpsk"), Channel(*PATHS)
    mask, bits = np.tile(np.arange(16) < 11, (8, 1)), rng.integers(0, 2, (8, 16, 2))
    mask[3, 4] = False
    y, mrc = channel.apply(qam.modulate(bits) * mask), baseline("mrc", "qpsk", (16, 8))
    np.testing.assert_array_equal(mrc.detect(y, channel, 1e-3, mask=mask).bits[mask], bits[mask])
    with pytest.raises(OtfsError, match="mrc: takes no prior"):
        mrc.detect(y, channel, 1e-3, mask=mask, prior=np.zeros(bits.shape))
    mask[0, 11] = True
    with pytest.raises(OtfsError, match=r"mrc: takes zero-padded frames only.* delay 5"):
        mrc.detect(y, channel, 1e-3, mask=mask)


@pytest.mark.parametrize("guard", ["frame-cp", "slot-cp", "frame-zp", "ideal"])
def test_mrc_refuses_other_guards(guard):
    with pytest.raises(OtfsError, match="mrc: takes zero-padded frames only"):
        detect(baseline("mrc"), Link(guard=guard).simulate(1))


@pytest.mark.parametrize("name", ["gibbs", "ep-node"])
def test_the_dense_peers_at_their_limits(name):
    with pytest.raises(OtfsError, match=f"{name}: .* up to 2048 symbols, not 128x32"):
        baseline(name, grid=(128, 32))
    detector, bits = baseline(name, "qpsk", (4, 2)), np.arange(16).reshape(2, 4, 2) % 3 % 2
    singular = Channel([1, -1], [0, 1], [0, 0])
    y = singular.apply(Qam("qpsk").modulate(bits))
    np.testing.assert_array_equal(detector.detect(y, singular, 0).bits, bits)
    sure = detector.detect(0 * y, singular, 1e3, prior=100 - 200.0 * bits)
    np.testing.assert_array_equal(sure.bits, bits)
    assert not detector.detect(y, singular, 1, mask=np.zeros((2, 4), bool)).llr.any()


def test_all_leaves_out_the_slow_peers_and_mrc():
    names = expand(["all", "gibbs"])
    assert {"ep", "mp", "mfb", "gibbs"} <= set(names)
    assert {"ep-node", "mrc"}.isdisjoint(names)
