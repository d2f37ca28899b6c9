"""The faults that a pair of real radios and the air between them add."""

import warnings

import numpy as np
import pytest

from otfs_runtime import AccuracyWarning, FrameFormat, Link, Receiver, Transmitter
from otfs_runtime._arrays import complex_normal
from otfs_runtime._radio import Impairments, simulate_bursts

SHAPED, FRAMES = FrameFormat(samples_per_symbol=2), 60
WIDE = {"recording_rate": 7.68e6}
# The faults, and the frames that they may cost.
FAULTS = {
    "none": ({}, 0),
    "neighbour": ({"neighbour": (30, -2.2e6), **WIDE}, 0),
    "tone outside the band": ({"tone": (20, -1.5e6), **WIDE}, 0),
    "tone": ({"tone": (-10, -211e3)}, 0),
    "faint tone": ({"tone": (-20, 301e3)}, 0),
    "leakage": ({"leakage_db": -15}, 0),
    "tone and leakage": ({"tone": (-12, 50e3), "leakage_db": -15}, 1),
    "image": ({"sender_image_db": -22}, 1),
    "amplifier": ({"saturation_db": 9}, 1),
    "impulses": ({"impulses": (25, 300)}, 3),
}


class Still(Link):
    def _draw_paths(self, count, rng):
        paths = super()._draw_paths(count, rng)
        return type(paths)(paths.gains / abs(paths.gains), 0 * paths.delays, 0 * paths.dopplers)


def lost(faults, frame_format=SHAPED, **options):
    link, faults = Still(paths=1, snr_db=25), Impairments(**faults)
    timing = {"seed": 5, "carrier_offset": -4200, "max_gap": 0}
    bursts = list(simulate_bursts(frame_format, link, FRAMES, impairments=faults, **timing))
    receiver = Receiver(frame_format, recording_rate=faults.recording_rate, **options)
    frames = receiver.receive([each.samples for each in bursts])
    sound = {frame.bits.tobytes() for frame in frames if not frame.damaged}
    return sum(each.bits.tobytes() not in sound for each in bursts)


@pytest.mark.parametrize("name", FAULTS)
def test_frames_get_through_and_only_compression_is_named(name):
    faults, most = FAULTS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        assert lost(faults) <= most
    assert ["compresses" in str(each.message) for each in caught] == [True] * (name == "amplifier")


@pytest.mark.filterwarnings("error::otfs_runtime.AccuracyWarning")
def test_a_lower_pilot_needs_no_warning():
    assert not lost({"saturation_db": 9}, FrameFormat(samples_per_symbol=2, pilot_db=18))


@pytest.mark.filterwarnings("ignore::otfs_runtime.AccuracyWarning")
def test_a_code_gets_frames_through_all_faults_at_once():
    faults = {key: value for each, _ in FAULTS.values() for key, value in each.items()}
    assert lost(faults, FrameFormat(samples_per_symbol=2, code_rate=1 / 2)) <= 1


@pytest.mark.parametrize(
    ("flag", "power"),
    [
        ("--tone=-10,1e5", 0.1),
        ("--neighbour=10,3e5", 10),
        ("--impulses=10,24e3", 0.5),
        ("--leakage-db=-10", 0.1),
        ("--sender-image-db=-10", 0.1),
        ("--saturation-db=-60", 1),
    ],
)
def test_simulate_adds_each_at_its_level(cli, flag, power):
    usual = ["--samples-per-symbol", "2", "--frames", "100", "--max-gap", "0"]
    cli("simulate", "plain.npy", *usual)
    cli("simulate", "faulty.npy", *usual, flag)
    change = np.load("faulty.npy") - np.load("plain.npy")
    assert np.mean(abs(change) ** 2) == pytest.approx(power, rel=0.2)


@pytest.mark.parametrize("flag", ["--neighbour=30,2.5e6", "--tone=nan,0", "--impulses=25,-1"])
def test_interference_that_cannot_be_recorded_is_refused(cli, flag):
    assert flag[2:].partition("=")[0] in cli("simulate", "air.npy", flag, status=1)


@pytest.mark.parametrize("samples_per_symbol", [1, 2])
def test_a_pause_gives_the_whole_frames_and_harms_no_other(samples_per_symbol):
    frame_format = FrameFormat(samples_per_symbol=samples_per_symbol)
    bits = np.random.default_rng(0).integers(0, 2, (5, frame_format.bits_per_frame))
    samples, receiver = Transmitter(frame_format).transmit(bits, tails=True), Receiver(frame_format)
    length = frame_format.samples_per_frame
    ends = len(samples) - np.array([3 * length, length // 2])
    parts = [receiver.feed(each) + receiver._pause() for each in np.split(samples, ends)]
    assert [len(each) for each in parts] == [2, 2, 1]
    np.testing.assert_array_equal([frame.bits for each in parts for frame in each], bits)
    assert not receiver.flush()


def test_echoes_that_the_pilots_mistake_count_as_noise():
    """Four slots cannot tell these echoes' Dopplers apart, and less noise once made that worse."""
    frame_format, rng = FrameFormat(doppler_bins=4), np.random.default_rng(0)
    bits = rng.integers(0, 2, (20, frame_format.bits_per_frame))
    bursts = []
    for sent in Transmitter(frame_format).transmit(bits).reshape(20, -1):
        padded = np.pad(sent, 40)
        burst = padded.astype(complex)
        for delay in rng.choice(np.arange(1, 9), 3, replace=False):
            turns = rng.uniform(-4, 4) / 256 * np.arange(len(burst)) + rng.random()
            burst += 0.08 * np.roll(padded, delay) * np.exp(2j * np.pi * turns)
        bursts.append(burst)
    clean, wrong = np.concatenate(bursts), {}
    for snr_db in (25, 40):
        noise = 10 ** (-snr_db / 20) * complex_normal(rng, clean.shape)
        frames = list(Receiver(frame_format).receive(clean + noise))
        wrong[snr_db] = (np.array([frame.bits for frame in frames]) != bits).sum()
    assert wrong[40] <= wrong[25] + 2 < 20
