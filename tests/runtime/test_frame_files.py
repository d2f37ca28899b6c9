"""`otfs-deploy detect` on files as users save them."""

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from otfs_runtime import Detector, Link, Qam, detect_file, to_samples
from otfs_runtime._io.workspaces.conventions import relabel
from support import FIXTURES

FRAMES = Link(snr_db=24).simulate(3, 7)
CLEAN = {"y": FRAMES.y, **vars(FRAMES.channel), "noise_var": FRAMES.noise_var, "bits": FRAMES.bits}
Y, GAINS, DELAYS, DOPPLERS, NOISE, BITS = CLEAN.values()
SENT = Qam("16qam").modulate(BITS)
# qammod(0:15, 16), from MATLAB's documentation.
QAMMOD = np.array([complex(i, q) for i in (-3, -1, 3, 1) for q in (3, 1, -3, -1)])
QAMMOD_BITS = (
    abs(SENT[..., None] * 10**0.5 - QAMMOD).argmin(-1)[..., None] >> np.arange(3, -1, -1) & 1
)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name.replace(".", "/")] = array
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save(changes, kind="npz"):
    arrays = {name: value for name, value in (CLEAN | changes).items() if value is not None}
    path = "in.npz" if kind == "npz" else "in.mat"
    {"npz": lambda p, a: np.savez(p, **a), "v5": savemat, "v7.3": save_v73}[kind](path, arrays)
    return path


@pytest.fixture(scope="module")
def clean_llr():
    return Detector.load().detect(Y, FRAMES.channel, NOISE).llr


def renamed(**names):
    return dict.fromkeys(names) | {new: CLEAN[old] for old, new in names.items()}


BATCH_LAST = {
    "gains": GAINS.T,
    "delays": DELAYS.T.astype(float),
    "dopplers": DOPPLERS.T,
    "bits": None,
}
SAME = {
    "clean": ({}, ""),
    "M by N": ({"y": Y.transpose(0, 2, 1), "bits": BITS.transpose(0, 2, 1, 3)}, ""),
    "batch last": (BATCH_LAST | {"y": Y.transpose(1, 2, 0), "x": SENT.transpose(1, 2, 0)}, ""),
    "M by N, batch last": (BATCH_LAST | {"y": Y.T, "bits": BITS.T}, ""),
    "single precision": (
        {"y": Y.astype(np.complex64), "dopplers": DOPPLERS.astype(np.float32)},
        "",
    ),
    "unsigned delays": ({"delays": DELAYS.astype(np.uint8)}, ""),
    "usual names": (
        renamed(
            y="Ydd", gains="chan_coef", delays="delay_taps", dopplers="Doppler_taps", noise_var="N0"
        ),
        "",
    ),
    "MathWorks samples": (
        {"y": None, "rx": to_samples(Y) / 256, "noise_var": NOISE / 256**2},
        "--transform mathworks --scale 1",
    ),
    "two parts": ({"y": None, "y_re": Y.real, "y_im": Y.imag}, ""),
    "parts on an axis": ({"y": np.stack([Y.real, Y.imag], -1)}, ""),
    "any name": (renamed(y="q", noise_var="w"), "--var y=q --var noise_var=w"),
    "unnormalised": ({"y": Y * 10**0.5, "noise_var": 10 * NOISE}, ""),
    "unnormalised, in dB": ({"y": Y * 10**0.5, "noise_var": None, "SNRdB": 24}, ""),
    "SNR flag": ({"noise_var": None}, "--snr-db 24"),
    "noise for each frame": ({"noise_var": np.full((3, 1), NOISE)}, ""),
    "ADC units": ({"y": Y * 3e4, "gains": GAINS * 3e4, "noise_var": NOISE * 9e8}, ""),
    "time samples": ({"y": None, "r": to_samples(Y).T}, ""),
    "Hz by name": ({"dopplers": None, "doppler_hz": DOPPLERS * 1875, "delta_f": 30e3}, ""),
    "phase at n": ({"gains": GAINS * np.exp(-2j * np.pi * DOPPLERS * DELAYS / 1024)}, ""),
}


@pytest.mark.parametrize("kind", ["npz", "v5", "v7.3"])
@pytest.mark.parametrize("name", SAME)
def test_same_result_as_a_clean_file(cli, clean_llr, name, kind):
    changes, flags = SAME[name]
    output = cli("detect", save(changes, kind), "-o", "out.npz", *flags.split())
    np.testing.assert_allclose(np.load("out.npz")["llr"], clean_llr, atol=0.05)
    assert f"{((clean_llr < 0) != BITS).sum()} bit errors" in output


ADOPTED = {
    "Doppler sign": ({"dopplers": -DOPPLERS}, "--doppler-sign minus"),
    "delays from 1": ({"delays": DELAYS + 1}, "--first-delay 1"),
    "two candidates": ({"y": Y[::-1], "rxGrid": Y}, "--var y=rxGrid"),
    "no name for the gains": (renamed(gains="zeta"), "--var gains=zeta"),
    "no name for the delays": (renamed(delays="zeta"), "--var delays=zeta"),
    "MathWorks noise": ({"noise_var": NOISE / (64**2 * 16)}, "--transform mathworks"),
    "MathWorks samples": (
        {"y": None, "rx": to_samples(Y) / 256, "noise_var": NOISE / 256**2},
        "--scale 0.00390625",
    ),
    "plain FFT": ({"y": Y * 4, "noise_var": NOISE * 16}, "--scale 4"),
}


@pytest.mark.parametrize("name", ADOPTED)
def test_what_is_adopted_is_printed_as_the_flag_that_says_it(cli, clean_llr, name):
    changes, flag = ADOPTED[name]
    assert flag in cli("detect", save(changes), "-o", "found.npz")
    cli("detect", "in.npz", "-o", "told.npz", *flag.split())
    for output in ("found.npz", "told.npz"):
        np.testing.assert_allclose(np.load(output)["llr"], clean_llr, atol=0.05)


NEEDS_A_FLAG = {
    "Hz": ({"dopplers": DOPPLERS * 1875}, 1, "--doppler-unit hz", "--subcarrier-spacing 30e3"),
    "seconds": ({"delays": DELAYS / 1.92e6}, 1, "--sample-rate", "1.92e6"),
    "dB as a variance": ({"noise_var": 24}, 1, "--var snr_db=", None),
    "inexact gains": ({"gains": GAINS + 0.08}, 1, "--refine", None),
}


@pytest.mark.parametrize("name", NEEDS_A_FLAG)
def test_the_message_names_the_flag_that_settles_it(cli, clean_llr, name):
    changes, status, flag, more = NEEDS_A_FLAG[name]
    assert flag in cli("detect", save(changes), status=status)
    if more is not None:
        cli("detect", "in.npz", "-o", "out.npz", *flag.split(), *more.split())
        np.testing.assert_allclose(np.load("out.npz")["llr"], clean_llr, atol=0.05)


def test_the_suggested_refinement_works(cli):
    assert "BER 0.0" in cli("detect", save(NEEDS_A_FLAG["inexact gains"][0]), "--refine")


def test_a_refusal_gives_the_nearest_reading_as_flags_to_copy(cli, tmp_path):
    path = save({"noise_var": NOISE / 30, "dopplers": -DOPPLERS})
    message = cli("detect", path, "-o", "out.npz", status=1)
    assert "the noise is understated" in message
    assert not (tmp_path / "out.npz").exists()
    flags = message.rpartition("give ")[2].split()
    assert "dB more than the stated noise" in cli("detect", path, "-o", "out.npz", *flags, status=3)
    assert (np.load("out.npz")["bits"] != BITS).mean() < 0.01


@pytest.mark.parametrize("kind", ["v5", "v7.3"])
def test_one_frame_in_a_struct_with_a_column_of_qammod_bits(cli, kind):
    paths = {
        "pathGains": GAINS[0][:, None],
        "pathDelays": DELAYS[0] * 1.0,
        "pathDopplers": DOPPLERS[0][:, None],
    }
    struct = (
        {"chanParams": paths}
        if kind == "v5"
        else {f"chanParams.{key}": value for key, value in paths.items()}
    )
    changes = (
        dict.fromkeys(["gains", "delays", "dopplers"])
        | struct
        | {"y": Y[0].T, "bits": QAMMOD_BITS[0].reshape(-1, 1)}
    )
    output = cli("detect", save(changes, kind), "-o", "out.mat")
    assert "--labels matlab" in output
    assert " 0 bit errors" in output
    np.testing.assert_array_equal(loadmat("out.mat")["bits"], QAMMOD_BITS[0])


@pytest.mark.parametrize(
    ("modulation", "symbol", "number"),
    [
        ("qpsk", -1 + 1j, 0),
        ("qpsk", 1 - 1j, 3),
        ("64qam", -7 + 7j, 0),
        ("64qam", -7 - 7j, 4),
        ("64qam", 3 + 1j, 58),
    ],
)
def test_qammod_labels(modulation, symbol, number):
    qam = Qam(modulation)
    bits = (
        relabel(0.5 - qam.demodulate(symbol * qam.levels[-1] / (len(qam.levels) - 1)), "matlab") < 0
    )
    assert int("".join(str(int(bit)) for bit in bits), 2) == number


def test_sionnas_sign(cli, clean_llr):
    cli("detect", save({}), "-o", "out.npz", "--llr-sign", "sionna")
    np.testing.assert_array_equal(np.load("out.npz")["llr"], -clean_llr)
    np.testing.assert_array_equal(np.load("out.npz")["bits"], clean_llr < 0)


@pytest.mark.parametrize("modulation", ["qpsk", "64qam"])
def test_other_modulations_and_grids(cli, modulation):
    frames = Link(
        modulation=modulation, delay_bins=32, doppler_bins=32, paths=10, snr_db=38
    ).simulate(2)
    save({"y": frames.y, **vars(frames.channel), "noise_var": frames.noise_var, "bits": None})
    assert f"--modulation {modulation} --grid 32x32 --layout BNM" in cli("detect", "in.npz")
    assert "--layout BNM" in cli(
        "detect", "in.npz", "--layout", "BMN", "--modulation", modulation, status=3
    )
    cli("detect", "in.npz", "--layout", "BNM", "--modulation", modulation, "-o", "out.npz")
    np.testing.assert_array_equal(np.load("out.npz")["bits"], frames.bits)


@pytest.mark.parametrize(
    "options",
    [
        "--snr-db 0",
        "--snr-db 60",
        "--frames 16",
        "--frames 4",
        "--frames 1",
        "--paths 1",
        "--grid 16x8 --modulation qpsk",
        "--frames 2 --modulation bpsk",
        "--frames 2 --antennas 2",
        "--frames 1 --antennas 2 --guard slot-zp",
        "--frames 2 --guard ideal",
        "--frames 2 --profile eva --guard slot-cp",
    ],
)
@pytest.mark.parametrize("name", ["made.npz", "made.mat"])
def test_simulated_files_raise_no_alarm(cli, name, options):
    cli("simulate", name, *options.split())
    output = cli("detect", name)
    assert "BER" in output
    assert "Note" not in output


def test_unusable_files(cli, tmp_path):
    whole = (tmp_path / save({})).read_bytes()
    for content, message in [
        (whole[:999], "cannot read"),
        (b"", "is not an .npz"),
        (b"# Created by Octave 9", "no variables"),
    ]:
        (tmp_path / "bad.mat").write_bytes(content)
        assert message in cli("detect", "bad.mat", status=1)
    assert "y: holds NaN" in cli("detect", save({"y": Y * np.nan}), status=1)
    assert "a pickled object" in cli("detect", save({"y": np.array([{"pickled": 1}])}), status=1)
    assert "it is the input" in cli("detect", "in.npz", "-o", "in.npz", status=1)
    assert "No such file" in cli("detect", "absent.npz", status=1)


def test_a_file_from_the_python_toolbox():
    assert detect_file(FIXTURES / "simulators/toolbox_16qam.npz").bit_errors <= 6


@pytest.mark.parametrize("left_out", [None, "y", "r"])
def test_a_file_from_the_monash_code(tmp_path, left_out):
    """As Octave saved it, then with only the time samples, and with only the grid."""
    path = FIXTURES / "simulators/octave_16qam.mat"
    if left_out:
        kept = {k: v for k, v in loadmat(path).items() if k != left_out and not k.startswith("_")}
        savemat(path := tmp_path / "in.mat", kept)
    result = detect_file(path)
    assert result.symbol_errors == 0
    assert abs(result.residual_db[0]) < 0.5
    assert result.problem is None
