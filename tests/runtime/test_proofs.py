"""`detect` takes only a reading that it has proved, whatever else a workspace holds."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from matrices import channel, gaussian, send
from otfs_runtime import Channel, Conventions, OtfsError, Qam, detect_file
from workspaces import ENERGY, qammod_bits, save

M, N = 16, 8
NAMES = ["Y", "y_all", "r", "H_all", "G", "h", "x_hat", "F", "slots", "z", "A", "tmp", "q", "B2"]


def right_workspace(rng, form, modulation="qpsk", snr_db=18):
    h, paths = channel(rng)
    s = send(rng, h, modulation, snr_db)
    if form == "matrix":
        return s, {"y": s.y, "H": h, "x": s.x, "noise_var": s.noise_var}
    named = dict(zip(("gains", "delays", "dopplers"), map(np.squeeze, paths), strict=True))
    return s, {"y": s.y.reshape(N, M), "x": s.x.reshape(N, M), "noise_var": s.noise_var} | named


def equalised(s):
    back = s.h.conj().T
    return np.linalg.solve(back @ s.h + s.noise_var * np.eye(len(back)), back @ s.y)


def decisions(s):
    return Qam("qpsk").modulate(Qam("qpsk").demodulate(equalised(s)))


def dft(size):
    return np.fft.fft(np.eye(size), norm="ortho")


CLUTTER = {
    "a copy of y": lambda s, rng: s.y.copy(),
    "y as a grid": lambda s, rng: s.y.reshape(N, M).T,
    "y scaled": lambda s, rng: 3 * s.y,
    "y conjugated": lambda s, rng: s.y.conj(),
    "y in time": lambda s, rng: np.fft.ifft(s.y.reshape(N, M), axis=0, norm="ortho"),
    "y in frequency": lambda s, rng: np.fft.fft2(s.y.reshape(N, M), norm="ortho"),
    "y before the noise": lambda s, rng: s.h @ s.x,
    "the noise": lambda s, rng: s.y - s.h @ s.x,
    "matched": lambda s, rng: s.h.conj().T @ s.y,
    "equalised": lambda s, rng: equalised(s),
    "decisions": lambda s, rng: decisions(s),
    "decisions as a grid": lambda s, rng: decisions(s).reshape(N, M),
    "decided bits": lambda s, rng: Qam("qpsk").demodulate(decisions(s)).ravel(),
    "a small DFT": lambda s, rng: np.fft.fft(np.eye(4)),
    "the slots' DFT": lambda s, rng: dft(N),
    "the frame's DFT": lambda s, rng: np.kron(dft(N), np.eye(M)),
    "an identity": lambda s, rng: np.eye(M * N, dtype=complex),
    "an estimate of H": lambda s, rng: s.h + 0.03 * gaussian(rng, *s.h.shape) * (abs(s.h) > 0.1),
    "HᴴH": lambda s, rng: s.h.conj().T @ s.h,
    "another channel": lambda s, rng: channel(rng)[0],
    "other symbols": lambda s, rng: send(rng, s.h, "qpsk").x,
    "an unrelated grid": lambda s, rng: gaussian(rng, N, M),
    "unrelated gains": lambda s, rng: gaussian(rng, 4),
    "unrelated numbers": lambda s, rng: rng.integers(0, 4, 4) * 1.0,
}


def detected(variables, conventions=None):
    with tempfile.TemporaryDirectory() as folder:
        return detect_file(save(variables, "npz", Path(folder)), conventions)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    form=st.sampled_from(["matrix", "paths"]),
    keeps=st.sampled_from(["the names", "no sent symbols", "no names"]),
    clutter=st.dictionaries(st.sampled_from(NAMES), st.sampled_from(list(CLUTTER)), min_size=3),
)
def test_clutter_gives_the_same_result_or_a_refusal(seed, form, keeps, clutter):
    rng = np.random.default_rng(seed)
    s, variables = right_workspace(rng, form)
    clean = detected(variables)
    if keeps == "no sent symbols":
        del variables["x"]
    elif keeps == "no names":
        variables = {f"v{index}": each for index, each in enumerate(variables.values())}
    try:
        result = detected({k: CLUTTER[v](s, rng) for k, v in clutter.items()} | variables)
    except OtfsError:
        return
    assert result.problem is None
    np.testing.assert_array_equal(result.detection.bits.ravel(), clean.detection.bits.ravel())
    assert keeps == "no sent symbols" or result.bit_errors in (None, clean.bit_errors)


@pytest.mark.parametrize("form", ["matrix", "paths"])
def test_all_the_clutter_at_once_does_not_hide_a_named_reading(form):
    rng = np.random.default_rng(0)
    s, variables = right_workspace(rng, form, snr_db=8)
    clutter = {f"v{index}": make(s, rng) for index, make in enumerate(CLUTTER.values())}
    clean, result = detected(variables), detected(clutter | variables)
    assert result.bit_errors == clean.bit_errors > 0
    np.testing.assert_array_equal(result.detection.llr, clean.detection.llr)


def test_errors_are_not_counted_against_what_may_be_decisions():
    s, variables = right_workspace(np.random.default_rng(0), "matrix", snr_db=8)
    result = detected({"b": decisions(s), "a": variables.pop("x")} | variables)
    assert result.bit_errors is None
    assert "--var x=a" in result.notes[-1]


def test_two_experiments_in_one_workspace_are_asked_about():
    rng = np.random.default_rng(0)
    first, second = (send(rng, channel(rng)[0]) for _ in range(2))
    variables = dict(
        zip("abcdef", (first.y, first.h, first.x, second.y, second.h, second.x), strict=True)
    )
    with pytest.raises(OtfsError, match=r"--var y=(a or d|d or a)"):
        detected(variables | {"noise_var": first.noise_var})


def test_without_the_sent_symbols_no_role_comes_from_a_shape():
    _, variables = right_workspace(np.random.default_rng(0), "matrix")
    variables = {"y": variables["y"], "A": variables["H"], "noise_var": variables["noise_var"]}
    with pytest.raises(OtfsError, match="--var matrix=NAME"):
        detected(variables)
    assert detected(variables, Conventions(names={"matrix": "A"})).problem is None


@pytest.mark.parametrize("has_symbols", [True, False])
@pytest.mark.parametrize(("factor", "words"), [(0.2, "dB more than"), (5, "dB less than")])
def test_the_residual_must_be_the_noise_neither_more_nor_less(has_symbols, factor, words):
    _, variables = right_workspace(np.random.default_rng(0), "matrix", "64qam", 38)
    variables["noise_var"] *= factor
    with pytest.raises(OtfsError, match=words):
        detected({k: v for k, v in variables.items() if has_symbols or k != "x"})


@pytest.mark.parametrize("snr_db", [0, 8, 14, 20])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam"])
def test_another_frames_matrix_is_refused_at_any_snr(modulation, snr_db):
    rng = np.random.default_rng(snr_db)
    s = send(rng, channel(rng)[0], modulation, snr_db, frames=(8,))
    with pytest.raises(OtfsError, match="no reading is proved"):
        detected({"y": s.y, "H": channel(rng)[0], "N0": s.noise_var, "modulation": modulation})


@pytest.mark.parametrize("snr_db", [6, 10, 14])
@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_make_a_dense_constellation_pass_for_a_sparser_one(seed, snr_db):
    rng = np.random.default_rng(seed)
    s = send(rng, channel(rng)[0], "64qam", snr_db, frames=(16,))
    with pytest.raises(OtfsError, match="--modulation"):
        detected({"y": s.y, "H": s.h, "N0": s.noise_var})


def test_noisy_antennas_are_asked_about_since_two_frames_can_pass_for_them():
    rng, paths = np.random.default_rng(0), {"delays": [0, 2], "dopplers": [0, 1.0]}
    gains, bits = np.array([[0.8, 0.6j], [-0.6, 0.8]]), rng.integers(0, 2, (16, 64, 2))
    y = Channel(gains, **paths).apply(Qam("qpsk").modulate(bits), antennas=2)
    variables = paths | {"y": y + 0.4 * gaussian(rng, *y.shape), "gains": gains, "N0": 0.16}
    with pytest.raises(OtfsError, match="--layout ANM or BNM"):
        detected(variables)
    assert (detected(variables, Conventions(layout="ANM")).detection.bits != bits).mean() < 0.01


ODD = np.arange(-31, 32, 2)
FOREIGN = {
    "8-PSK": np.exp(2j * np.pi * np.arange(8) / 8),
    "8-PSK, between the axes": np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8),
    "16-PSK": np.exp(2j * np.pi * np.arange(16) / 16),
    "QPSK on the axes": 1j ** np.arange(4),
    "1024-QAM": (ODD[:, None] + 1j * ODD).ravel() / 682**0.5,
}


@pytest.mark.parametrize("has_symbols", [True, False])
@pytest.mark.parametrize("name", FOREIGN)
def test_a_constellation_that_we_lack_is_refused_by_its_name(name, has_symbols):
    rng = np.random.default_rng(0)
    h, x = np.linalg.qr(gaussian(rng, 128, 128))[0], rng.choice(FOREIGN[name], (4, 128))
    variance = 2e-5 if "QAM" in name else 0.01
    variables = {"y": x @ h.T + variance**0.5 * gaussian(rng, 4, 128), "H": h, "N0": variance}
    with pytest.raises(OtfsError, match=name.partition(",")[0]):
        detected(variables | ({"x": x} if has_symbols else {}))


@pytest.mark.parametrize("has_symbols", [True, False])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_qammods_scale_gives_its_labels(modulation, has_symbols):
    s, _ = right_workspace(np.random.default_rng(1), "matrix", modulation, 30)
    scale = ENERGY[modulation] ** 0.5
    variables = {"y": s.y * scale, "H": s.h, "N0": s.noise_var * scale**2}
    variables |= {"x": s.x * scale} if has_symbols else {}
    result = detected(variables)
    np.testing.assert_array_equal(result.detection.bits, qammod_bits(s.x * scale, modulation))
    assert "--labels matlab" in result.notes[-1]
    np.testing.assert_array_equal(
        detected(variables, Conventions(labels="3gpp")).detection.bits, s.bits
    )
    assert "matlab" not in str(detected(variables | {"bits": s.bits}).notes)
