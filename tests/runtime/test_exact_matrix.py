"""Matrices on which iterations stall or shared variances mislead, and so need exact solves."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp

from matrices import channel, gaussian, lmmse_bits, send
from otfs_runtime import Qam, detect_matrix
from otfs_runtime._signal import expected_errors
from support import INSTRUCTION_SETS

pytestmark = pytest.mark.filterwarnings("ignore::otfs_runtime.FitWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def errors(sent, h=None, **options):
    found = detect_matrix(sent.y, sent.h if h is None else h, sent.noise_var, **options)
    return int((found.bits != sent.bits).sum())


def ill_conditioned(rng, condition):
    left, _, right = np.linalg.svd(gaussian(rng, 90, 90))
    return left * np.geomspace(3, 3 / condition, 90) @ right


def triple_null(count):
    return sparse.diags([0.22, 0.67, 0.67, 0.22], [0, -1, -2, -3], (count + 3, count)) * 1j


def with_line(count, axis):
    h = sparse.eye(count, dtype=complex, format="lil")
    h[(7, slice(None))[:: 1 - 2 * axis]] = 1
    return h.tocsr()


# The matrix, the SNR, and the most errors as a share of LMMSE's.
HARD = {
    "ill-conditioned": (lambda rng: ill_conditioned(rng, 200), 32, 0.4),
    "beyond 50 dB": (lambda rng: ill_conditioned(rng, 1e4), 66, 0.1),
    "a spectral null": (lambda rng: triple_null(150).toarray(), 55, 0.4),
    "near and far": (lambda rng: gaussian(rng, 96, 80) / 10 * np.repeat([1, 1e-3], 40), 75, 0.2),
    "uneven rows": (
        lambda rng: gaussian(rng, 80, 80) * np.geomspace(1, 1e-3, 80)[:, None],
        41,
        0.3,
    ),
}


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize("kind", HARD)
def test_it_beats_lmmse_where_iterations_stall(rng, monkeypatch, kind, instruction_set):
    monkeypatch.setenv("OTFS_INSTRUCTION_SET", instruction_set)
    draw, snr_db, most = HARD[kind]
    sent = send(rng, draw(rng), snr_db=snr_db, frames=(12,))
    linear = (lmmse_bits(sent) != sent.bits).sum()
    assert linear > 40
    assert errors(sent) <= most * linear


@pytest.mark.parametrize(
    ("h", "snr_db"),
    [(triple_null(6000), 90), (with_line(6000, 0), 27), (with_line(6000, 1), 27)],
    ids=["a null", "a dense row", "a dense column"],
)
def test_a_sparse_matrix_that_is_too_large_to_solve_densely(rng, h, snr_db):
    shuffled = h.tocsc()[:, rng.permutation(h.shape[1])]
    sent = send(rng, shuffled, snr_db=snr_db)
    wrong = detect_matrix(sent.y, shuffled, sent.noise_var).bits != sent.bits
    # One symbol is heard only in the dense row, under all the others.
    assert np.count_nonzero(wrong.any(1)) <= (h.tocsr()[7].nnz == 6000)


@pytest.mark.parametrize(("modulation", "snr_db"), [("bpsk", 0), ("qpsk", 6), ("16qam", 14)])
def test_a_small_matrix_gets_the_llrs_of_a_full_search(rng, modulation, snr_db):
    qam, h = Qam(modulation), gaussian(rng, 100, 3, 3) / 3**0.5
    sent = send(rng, h, modulation, snr_db, (100,))
    prior = rng.normal(size=sent.bits.shape)
    words = np.array(list(itertools.product((0, 1), repeat=sent.bits[0].size)))
    heard = qam.modulate(words.reshape(len(words), 3, -1)) @ h.swapaxes(1, 2)
    logits = -(abs(sent.y[:, None] - heard) ** 2).sum(-1) / sent.noise_var
    logits -= prior.reshape(100, -1) @ words.T
    sums = [[logsumexp(logits[:, bit == value], 1) for bit in words.T] for value in (0, 1)]
    exact = np.subtract(*sums).T.reshape(prior.shape)
    found = detect_matrix(sent.y, h, sent.noise_var, modulation=modulation, prior=prior)
    assert np.percentile(abs(found.llr - exact)[abs(exact) < 6], 97) < 0.05


@pytest.mark.parametrize("as_blocks", [False, True])
def test_small_blocks_have_honest_llrs_whatever_the_streams(rng, as_blocks):
    h = gaussian(rng, 400, 8, 8) / 8**0.5
    sent = send(
        rng,
        sparse.block_diag(h).tocsr() if as_blocks else h,
        snr_db=17,
        frames=() if as_blocks else (400,),
    )
    found = detect_matrix(sent.y, sent.h, sent.noise_var)
    wrong = found.bits != sent.bits
    assert errors(sent, streams=8) == wrong.sum() > 100
    assert 0.7 < expected_errors(found.llr) / wrong.sum() < 1.4
    assert (abs(found.llr[wrong]) > 8).sum() < 3


@pytest.mark.parametrize(("size", "frames"), [(8, 300), (100, 15)])
def test_less_noise_costs_no_errors_on_an_inexact_matrix(rng, size, frames):
    h = gaussian(rng, frames, size, size) / size**0.5
    told = h * (1 + 0.1 * gaussian(rng, *h.shape))
    at_30, at_60 = (
        errors(send(np.random.default_rng(1), h, snr_db=snr_db, frames=(frames,)), told)
        for snr_db in (30, 60)
    )
    assert at_60 <= 1.2 * at_30 + 5


@pytest.mark.parametrize(("modulation", "pilot"), [("16qam", 30), ("64qam", 2), ("bpsk", 10j)])
@pytest.mark.parametrize("size", [12, 128])
def test_masked_pilots_may_be_left_in(rng, modulation, pilot, size):
    h = channel(rng)[0] if size == 128 else gaussian(rng, 16, size) / 4
    mask = np.arange(size) % 11 > 1
    sent = send(rng, h, modulation, 32, (5,), mask)
    y = sent.y + h @ (pilot * (np.arange(size) % 11 == 0))
    found = detect_matrix(y, h, sent.noise_var, modulation=modulation, mask=mask)
    np.testing.assert_array_equal(found.bits[:, mask], sent.bits[:, mask])
    assert found.misfit.max() < 2
