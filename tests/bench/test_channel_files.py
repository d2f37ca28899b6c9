import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from otfs_bench._channel_file import read_channels
from otfs_bench._data_link import data_link
from otfs_runtime import Channel, Detector, Link, OtfsError, Qam, TapChannel
from support import errors

GRID = {"M": 16, "N": 8}
LINK = Link(delay_bins=16, doppler_bins=8, paths=3)
PATHS = vars(LINK.draw_channel(6))
TAPS = TapChannel.from_paths(**PATHS, grid=(16, 8)).taps
X = Qam("qpsk").modulate(np.random.default_rng(0).integers(0, 2, (6, 8, 16, 2)))
RATE = 16 * 15e3


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name="site.npz", **arrays):
    if name.endswith(".mat"):
        savemat(name, arrays)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.update(arrays)
    else:
        np.savez(name, **arrays)
    return name


def assert_acts_as(file, channel):
    """But for one real factor."""
    ours, theirs = file.pick(np.arange(6)).apply(X), channel.apply(X)
    norm = np.linalg.norm
    np.testing.assert_allclose(ours / norm(ours), theirs / norm(theirs), atol=1e-6)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5"])
@pytest.mark.parametrize(
    "arrays",
    [
        {"taps": TAPS, "wrap": "frame"},
        {"h_time": 1e-9 * TAPS[:, None]},
        PATHS,
        dict(zip(("chan_coef", "delay_taps", "Doppler_taps"), PATHS.values(), strict=True)),
        {
            "gains": PATHS["gains"],
            "tau": np.float32(PATHS["delays"] / RATE),
            "dopplers_hz": PATHS["dopplers"] * 15e3 / 8,
            "delta_f": 15e3,
        },
    ],
)
def test_every_form_gives_the_same_channels(name, arrays):
    file = read_channels(saved(name, **arrays, **GRID))
    assert_acts_as(file, Channel(**PATHS))
    power = np.mean(abs(file.pick(np.arange(6)).apply(X)) ** 2)
    assert power == pytest.approx(1, abs=0.1)


def test_static_responses_and_shared_delays():
    gains = PATHS["gains"]
    for arrays in ({"cir": gains}, {"gains": gains, "delays": [0, 1, 2]}):
        for name in ("a.npz", "a.mat"):
            file = read_channels(saved(f"{len(arrays)}{name}", **arrays, **GRID))
            assert_acts_as(file, Channel(gains, [0, 1, 2], [0, 0, 0]))


@pytest.mark.parametrize(
    "arrays",
    [
        {"taps": TAPS, "first_lag": -2, "wrap": "slot"},
        PATHS | {"delays": PATHS["delays"] * 0.7},
        PATHS | {"wrap": "slot"},
        vars(Link(delay_bins=16, doppler_bins=8, antennas=2).draw_channel(6)),
    ],
)
def test_its_frames_are_detected_and_keep_one_shape(arrays):
    link = data_link(read_channels(saved(**arrays, **GRID)), "qpsk", 40)
    detector = Detector.load("vamp-gnn-qpsk", grid=(16, 8), antennas=link.antennas)
    frames = pickle.loads(pickle.dumps(link)).simulate(12)
    assert errors(detector, frames) < 0.005 * frames.bits.size
    assert len({link.draw_channel(1, seed)._shape for seed in range(8)}) == 1
    assert getattr(frames.channel, "wrap", "frame") == arrays.get("wrap", "frame")
    assert not getattr(frames.channel, "first_lag", 0)


SECONDS = PATHS | {"delays": PATHS["delays"] / RATE}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"taps": TAPS}, "save M .* and N"),
        ({"taps": TAPS, "M": 16}, "only one of M and N"),
        ({"taps": TAPS, "M": 16.5, "N": 8}, "whole number"),
        ({"taps": TAPS, "M": 32, "N": 8}, r"N·M = 256 .* got \[6, 9, 128\]"),
        ({"taps": TAPS.transpose(1, 2, 0), **GRID}, "axes in that order"),
        ({"taps": np.stack([TAPS.real, TAPS.imag], -1), **GRID}, "as complex numbers"),
        ({"taps": np.ones((2, 1, 1, 1, 1, 128, 3)), **GRID}, "from_sionna"),
        ({"taps": np.ones((2, 9, 3, 128)), **GRID}, "antennas"),
        ({"taps": TAPS[:0], **GRID}, "is empty"),
        ({"taps": TAPS * np.nan, **GRID}, "NaN"),
        ({"taps": TAPS * (np.arange(6) != 4)[:, None, None], **GRID}, "all zero, first .* 4"),
        ({"taps": TAPS, "wrap": "slots", **GRID}, "did you mean 'slot'"),
        ({"cir": TAPS, "h_time": TAPS, **GRID}, "could each be the taps"),
        ({"stuff": TAPS, **GRID}, "has no taps among stuff, M, N"),
        (SECONDS, "look like seconds; save sample_rate"),
        (SECONDS | {"fs": RATE}, "may be in Hz or in bins"),
        (PATHS | {"dopplers": PATHS["dopplers"] * 500}, "bins = Hz"),
        (PATHS | {"delays": PATHS["delays"] + 60}, "the limit is 63"),
        (PATHS | {"delays": PATHS["delays"] - 3}, "negative"),
        (PATHS | {"delays": PATHS["delays"][:4]}, r"must be \[B, P\]"),
        (PATHS | {"delays": PATHS["delays"][:, :2]}, r"must be \[B, P\]"),
        ({name: np.tile(each, (20, 1)).T for name, each in PATHS.items()}, "transposed"),
        ({"gains": [1], "delays": [0], "speeds": [1, 2]}, "has no dopplers"),
    ],
)
def test_bad_files(arrays, message):
    with pytest.raises(OtfsError, match=f"data: site.npz: .*{message}"):
        read_channels(saved(**arrays))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--grid", "8x16"), "for a 16x8 grid, not 8x16"),
        (("--paths", 4), "paths: has no effect with --data"),
        (("--antennas", 2), "antennas: has no effect with --data"),
        (("--data", "gone.npz"), "does not exist"),
        (("--csv", "site.npz"), "it is the input"),
    ],
)
@pytest.mark.parametrize("command", ["ber", "latency"])
def test_flags_that_do_not_go_with_a_file(cli, command, flags, message):
    assert message in cli("bench", command, "--data", saved(**PATHS, **GRID), *flags, status=1)


def rows(path):
    return json.loads(Path(path).read_text())["tables"][0]["rows"]


def test_the_ber_on_a_flat_channel_is_that_of_theory(cli):
    saved(taps=np.full((3, 1, 128), 1e-4j), **GRID)
    flags = ("--modulation", "qpsk", "--snr-db", 6, "--detectors", "vamp-gnn,ep", "--workers", 1)
    cli("bench", "ber", "--data", "site.npz", *flags, "--json", "a.json", "--plot", "a.svg")
    for row in rows("a.json"):
        assert (row["profile"], row["grid"], row["paths"]) == ("site.npz", "16x8", None)
        assert row["ber"] == pytest.approx(0.023, rel=0.1)  # Q(√(Es/N0))


def test_latency_on_a_file(cli):
    flags = ("--detectors", "vamp-gnn", "--seconds", 0.01, "--ber-frames", 0, "--no-memory")
    outputs = ("--json", "a.json", "--plot", "a.svg")
    cli("bench", "latency", "--data", saved(taps=TAPS, **GRID), *flags, *outputs)
    (row,) = rows("a.json")
    assert (row["data"], row["grid"], row["taps"]) == ("site.npz", "16x8", 9)


def test_parity_on_a_file(cli, small_model):
    saved(gains=[[1], [1j]], delays=[3], dopplers=[0.3])
    model, flags = small_model(grid=(16, 8)), ("--backend", "native", "--frames", 8, "--snr-db", 25)
    assert "(0 errors)" not in cli("parity", model, *flags).splitlines()[0]
    assert "(0 errors)" in cli("parity", model, *flags, "--data", "site.npz").splitlines()[0]
    saved("other.npz", **PATHS, M=32, N=8)
    assert "32x8 grid, not 16x8" in cli("parity", model, "--data", "other.npz", status=1)
