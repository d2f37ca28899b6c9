"""`detect_matrix`, against matrices and an LMMSE detector that are written out in the tests."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from matrices import channel, gaussian, lmmse_bits, send
from otfs_runtime import Channel, Detector, FitWarning, OtfsError, Qam, _matrix, detect_matrix
from otfs_runtime._signal import expected_errors, gaussian_prior
from support import INSTRUCTION_SETS, assert_same


@pytest.fixture
def rng():
    _matrix._fit_check.cache_clear()
    return np.random.default_rng(0)


def detect(sent, **options):
    return detect_matrix(sent.y, sent.h, sent.noise_var, **options)


def errors(sent, **options):
    return int((detect(sent, **options).bits != sent.bits).sum())


# The matrix, the SNR, the streams, and the most errors as a share of LMMSE's.
KINDS = {
    "otfs": (lambda rng: channel(rng)[0], 18, 1, 0.2),
    "otsm": (lambda rng: channel(rng, "otsm")[0], 18, 1, 0.2),
    "afdm": (lambda rng: channel(rng, "afdm")[0], 18, 1, 0.2),
    "two streams": (lambda rng: channel(rng, "otfs", (8, 8), 2, 2)[0], 16, 2, 0.2),
    "a weak stream": (
        lambda rng: channel(rng, "otfs", (8, 8), 2, 2)[0] * np.repeat([1, 0.1], 64),
        33,
        2,
        0.2,
    ),
    "random": (lambda rng: gaussian(rng, 100, 100) / 10, 20, 1, 0.05),
    "wide": (lambda rng: gaussian(rng, 90, 100) / 10, 28, 1, 0.05),
    "tall": (lambda rng: gaussian(rng, 150, 37) / 12, 15, 1, 0.9),
    "uneven columns": (
        lambda rng: gaussian(rng, 96, 64) / 10 * np.geomspace(0.1, 2, 64),
        24,
        1,
        0.8,
    ),
    "4 by 4": (lambda rng: gaussian(rng, 4, 4) / 2, 20, 1, 0.6),
    "diagonal": (lambda rng: np.diag(gaussian(rng, 200)), 18, 1, 1.05),
    "blocks": (lambda rng: sparse.block_diag(gaussian(rng, 64, 2, 2)).toarray(), 20, 1, 0.9),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_beats_lmmse_with_no_warning(rng, kind):
    draw, snr_db, streams, most = KINDS[kind]
    sent = [
        send(rng, draw(rng), snr_db=snr_db, frames=(10,))
        for _ in range(40 if kind == "4 by 4" else 8)
    ]
    linear = sum(int((lmmse_bits(each) != each.bits).sum()) for each in sent)
    assert linear > 50
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sum(errors(each, streams=streams) for each in sent) <= most * linear


@pytest.mark.parametrize(
    ("modulation", "snr_db"),
    [("bpsk", 3), ("qpsk", 8), ("16qam", 15), ("64qam", 22), ("256qam", 28)],
)
def test_it_matches_the_detector_for_paths_and_its_llrs_hold(rng, modulation, snr_db):
    paths_detector = Detector.load(f"vamp-gnn-{modulation}", grid=(16, 16))
    ours = theirs = claimed = 0
    for _ in range(24):
        h, paths = channel(rng, grid=(16, 16))
        sent = send(rng, h, modulation, snr_db, (5,))
        found = detect(sent, modulation=modulation)
        other = paths_detector.detect(
            sent.y.reshape(-1, 16, 16), Channel(*(k.ravel() for k in paths)), sent.noise_var
        )
        ours, claimed = ours + (found.bits != sent.bits).sum(), claimed + expected_errors(found.llr)
        theirs += (other.bits.reshape(sent.bits.shape) != sent.bits).sum()
    assert 100 < ours < 1.1 * theirs
    assert 1 / 1.5 < ours / claimed < 1.5


@pytest.mark.parametrize("snr_db", [40, 300])
def test_no_error_floor(rng, snr_db):
    static = np.stack([np.roll(np.r_[0.6, 0.6j, 0, 0.5, np.zeros(196)], i) for i in range(200)], 1)
    for h in (channel(rng)[0], gaussian(rng, 150, 150) / 12, static):
        assert errors(send(rng, h, snr_db=snr_db, frames=(10,))) == 0


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda h: np.repeat(h, 2, -1)[:, ::2],
    "swapped": lambda h: h.astype(h.dtype.newbyteorder()),
    "list": lambda h: h.tolist(),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "lil": sparse.lil_matrix,
    "halves": lambda h: sparse.csr_matrix(
        (
            np.repeat(h.ravel() / 2, 2),
            np.tile(np.repeat(np.arange(h.shape[1]), 2), len(h)),
            2 * h.shape[1] * np.arange(len(h) + 1),
        )
    ),
}


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    streams = draw(st.sampled_from([1, 1, 2, 5]))
    columns = streams * draw(st.integers(1, 200 // streams))
    rows = columns + draw(st.integers(0, 40))
    is_kept = rng.random((rows, columns)) < draw(st.sampled_from([0.02, 0.1, 1]))
    h = gaussian(rng, rows, columns) * is_kept / (3 * is_kept.sum(0) + 1) ** 0.5 + np.eye(
        rows, columns
    )
    mask = rng.random(columns) > draw(st.sampled_from([0, 0, 0.3]))
    modulation = draw(st.sampled_from(["bpsk", "qpsk", "16qam", "64qam", "256qam"]))
    sent = send(rng, h, modulation, draw(st.floats(0, 30)), (2,), mask)
    prior = gaussian_prior(sent.bits, 2.0, rng) if draw(st.booleans()) else None
    return sent, {"modulation": modulation, "streams": streams, "mask": mask, "prior": prior}


def assert_alike(first, second):
    """Rounding can tip adaptive effort, so a few LLRs may differ."""
    assert np.isfinite(first.llr).all()
    assert np.median(abs(first.llr - second.llr)) < 0.02
    assert (first.bits != second.bits).mean() <= 0.03


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(problems(), st.sampled_from(list(FORMS)), st.integers(-100, 100))
def test_the_form_the_scale_and_the_instruction_set_do_not_matter(problem, form, exponent):
    sent, options = problem
    scale = 10.0**exponent
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore", FitWarning)
        expected = detect(sent, **options)
        assert not expected.llr[:, ~options["mask"]].any()
        residual = np.mean(abs(sent.y - expected.symbols @ sent.h.T) ** 2, -1)
        np.testing.assert_allclose(expected.misfit, residual / sent.noise_var, rtol=0.5, atol=0.05)
        other = sent.y * scale, FORMS[form](sent.h * scale), sent.noise_var * scale**2
        assert_alike(detect_matrix(*other, **options), expected)
        for name in INSTRUCTION_SETS:
            patch.setenv("OTFS_INSTRUCTION_SET", name)
            assert_alike(detect(sent, **options), expected)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_batch_is_its_frames_one_by_one(rng, threads):
    masks, noises = rng.random((5, 128)) < 0.9, 0.01 * np.arange(1, 6)
    shared, each = channel(rng)[0], np.stack([channel(rng)[0] for _ in range(5)])
    for h, mask in ((shared, masks[0]), (sparse.csr_matrix(shared), masks), (each, masks)):
        sent = send(rng, h, frames=(5,), mask=mask)
        batch = detect_matrix(sent.y, h, noises, mask=mask, threads=threads)
        for i, cells in enumerate(np.broadcast_to(mask, masks.shape)):
            alone = detect_matrix(
                sent.y[i, :, None], h[i] if h.ndim == 3 else h, noises[i], mask=cells
            )
            np.testing.assert_array_equal(batch.llr[i], alone.llr)
            assert batch.misfit[i] == alone.misfit
    assert_same(pickle.loads(pickle.dumps(batch)), batch)


def test_a_prior_helps_and_stays_in_the_llrs(rng):
    sent = send(rng, channel(rng)[0], snr_db=11, frames=(20,))
    prior = gaussian_prior(sent.bits, 2.5, rng)
    extrinsic = detect(sent, prior=prior).llr - prior
    assert ((extrinsic < 0) != sent.bits).sum() < 0.7 * errors(sent)


def test_an_empty_column_keeps_its_prior_or_gets_zeros(rng):
    h = channel(rng)[0] * (np.arange(128) != 5)
    sent = send(rng, h, snr_db=30)
    found = detect(sent)
    assert not found.llr[5].any()
    assert np.flatnonzero((found.bits != sent.bits).any(1)).tolist() in ([], [5])
    found = detect(sent, prior=(prior := 40 * (0.5 - sent.bits)))
    np.testing.assert_array_equal(found.llr[5], prior[5])
    assert found.symbols[5] == pytest.approx(sent.x[5], abs=1e-6)
    for nothing in (np.zeros((128, 3)), sparse.csr_matrix((128, 3))):
        found = detect_matrix(np.full(128, 2j), nothing, 0.5)
        assert not found.llr.any()
        assert found.misfit == pytest.approx(8)


def test_a_large_sparse_matrix_with_one_dense_row(rng):
    count = 100_000
    band = sparse.diags([0.9, 0.4j], [0, -317], (count, count))
    h = sparse.vstack([band, gaussian(rng, 1, count) / count**0.5]).tocsr()
    assert errors(send(rng, h, "qpsk"), modulation="qpsk") == 0


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, lambda h: np.stack([h] * 3)])
def test_the_real_form_is_the_complex_one(rng, form):
    mask = np.arange(40) % 9 > 0
    sent = send(rng, gaussian(rng, 50, 40) / 7, snr_db=14, frames=(3,), mask=mask)
    y, h = np.hstack([sent.y.real, sent.y.imag]), sent.h
    h = form(np.block([[h.real, -h.imag], [h.imag, h.real]]))
    assert_same(detect_matrix(y, h, sent.noise_var / 2, mask=mask), detect(sent, mask=mask))


Y, H = np.ones(4, complex), np.eye(4)
BAD = [
    ((Y * np.nan, H, 1), {}, "y: holds NaN"),
    ((Y, H + np.inf, 1), {}, "h: holds NaN"),
    ((Y, sparse.csr_matrix(H * np.nan), 1), {}, "h: holds NaN"),
    ((Y.real, H * 1j, 1), {}, "y: is real, and the symbols are complex"),
    ((Y.real, H * 1j, 1), {"modulation": "bpsk"}, "y: is real, and the channel is complex"),
    ((Y.real, np.tri(4), 1), {}, "h is not the real form"),
    ((Y, H, np.nan), {}, "noise_var: holds NaN"),
    ((Y, H, -3), {}, "noise_var: must not be negative"),
    ((Y, H, [1, 1]), {}, "noise_var: must be a scalar"),
    ((Y[:3], H, 1), {}, r"y: must have shape \[4\]"),
    ((Y.reshape(2, 2), H, 1), {}, "flatten it"),
    ((np.ones((4, 3), complex), H, 1), {}, "transpose it"),
    ((Y, Y, 1), {}, "h: must be a matrix"),
    ((Y, "h", 1), {}, "h: must hold numbers"),
    ((Y, H[:, :0], 1), {}, "each side must be from 1"),
    ((Y, np.stack([H, H]), 1), {}, "holds 2 frames' matrices"),
    ((Y, np.broadcast_to(1j, (10**5, 10**5)), 1), {}, "past the limit.*sparse"),
    ((Y, sparse.coo_matrix((4, 10**9)), 1), {}, "each side must be from 1 to 524288"),
    ((Y, H, 1), {"streams": 3}, "3 does not divide the 4 columns"),
    ((Y, H, 1), {"streams": 0}, "streams: must be a whole number"),
    ((Y, H, 1), {"modulation": "8psk"}, "modulation: '8psk' is not known"),
    ((Y, H, 1), {"mask": [1, 0]}, "mask: must have a value for each"),
    ((Y, H, 1), {"mask": [1, 0, 2, 1]}, "mask: must hold only"),
    ((Y, H, 1), {"prior": np.zeros(16)}, "prior: must have the shape of llr"),
    ((Y, H, 1), {"prior": np.full((4, 4), np.nan)}, "prior: holds NaN"),
]


@pytest.mark.parametrize(("arguments", "options", "message"), BAD, ids=[each[2] for each in BAD])
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(OtfsError, match=message):
        detect_matrix(*arguments, **options)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (
            lambda s: s._replace(y=s.y * 10**0.5, noise_var=s.noise_var * 10),
            r"multiply h by sqrt\(10",
        ),
        (lambda s: s._replace(h=s.h.T), "h is transposed"),
        (lambda s: s._replace(h=s.h * 5), "not on the scale of y"),
        (lambda s: s._replace(noise_var=20), "in dB"),
        (
            lambda s: s._replace(y=s.y + (Qam("qpsk").modulate(s.bits[..., :2]) - s.x) @ s.h.T),
            "modulation is qpsk",
        ),
        (lambda s: s._replace(h=np.roll(s.h, 1, 0) + s.h), "inexact h"),
    ],
)
def test_a_mistake_is_named_once(rng, mistake, cause):
    sent = mistake(send(rng, channel(rng)[0], snr_db=24, frames=(40,)))
    with pytest.warns(FitWarning, match=cause) as seen:
        [detect_matrix(y, sent.h, sent.noise_var) for y in sent.y]
    assert len(seen) == 1
