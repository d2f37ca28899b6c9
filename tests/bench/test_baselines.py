"""The baselines against known answers."""

import itertools

import numpy as np
import pytest
from scipy.special import erfc, logsumexp

from deploy.dense_reference import channel_matrix
from otfs_bench import baseline
from otfs_bench._baselines.base import _problem
from otfs_bench._baselines.linear import expectation_propagation
from otfs_bench._baselines.sparse import columns
from otfs_bench._sweep import wrong_bits
from otfs_deploy._catalog import open_detector
from otfs_runtime import Channel, Frames, Link, OtfsError, Qam
from otfs_runtime._arrays import complex_normal
from otfs_runtime._detector import scaled_inputs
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
    np.testing.assert_allclose(0.7 * matrix, channel_matrix(*PATHS, 8, 6, taps)[0], atol=1e-6)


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
