"""`transmit` and `simulate` into `receive`, at other rates and in other formats."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal
from scipy.io import savemat

from otfs_bench._stream_plot import StreamPlot
from otfs_runtime import Channel, FrameFormat, ReceivedFrame, Receiver, write_recording
from otfs_runtime._io.recordings import tuning

CONTENT = np.random.default_rng(0).bytes(3000)
CLEAN = ("--frames", 5, "--snr-db", 30, "--truth", "sent.npz", "--modulation", "qpsk")
QPSK = ("-o", "out.npz", "--modulation", "qpsk")


def assert_received():
    np.testing.assert_array_equal(np.load("out.npz")["bits"], np.load("sent.npz")["bits"])


def forget_format(name):
    """Leave the SigMF metadata as another tool would write it."""
    metadata = json.loads(Path(name).read_text())
    del metadata["global"]["otfs:frame_format"]
    Path(name).write_text(json.dumps(metadata))


@pytest.mark.parametrize(
    "flags",
    [
        *(f"--guard {guard}" for guard in ("slot-cp", "frame-zp", "slot-zp")),
        "--pilot-delay 40 --pilot-doppler 5 --pilot-guard 9,12",
        "--doppler-guard 6 --profile whole-doppler",
        "--grid 200x4 --preamble p.mat:chirp --profile static",
        "--samples-per-symbol 2 --rolloff 0.35 --profile eva",
        "--samples-per-symbol 2 --recording-rate 2.048e6 --clock-ppm -50 --carrier-offset 1e5",
        "--recording-rate 3.84e6",
        "--raw cu8 --dc-offset 0.1-0.2j --iq-imbalance 0.5,3 --gain-step-db 3",
    ],
)
def test_a_stored_format_needs_no_flags(cli, flags):
    savemat("p.mat", {"chirp": np.exp(-1j * np.pi * np.arange(160) * np.arange(1, 161) / 161)})
    cli("simulate", "a.sigmf-meta", *CLEAN, *flags.split())
    output = cli("receive", "a", "-o", "out.npz")
    assert "Note" not in output
    assert_received()


@pytest.mark.parametrize("name", ["a.wav", "a.sigmf-meta", "-"])
@pytest.mark.parametrize(
    ("flag", "way"), [("--recording-rate", "resampled"), ("--sample-rate", "read as it is")]
)
def test_an_ambiguous_rate_is_settled_by_trial(cli, name, flag, way):
    made = "a.wav" if name == "-" else name
    cli("simulate", made, *CLEAN, flag, 2.048e6, "--carrier-offset", 2e4, "--profile", "static")
    if name == "a.sigmf-meta":
        forget_format(name)
    source = ("-", "--raw", "wav") if name == "-" else (name,)
    stdin = Path(made).read_bytes()
    output = cli("receive", *source, *QPSK, stdin=stdin)
    assert "at 2.048 MS/s, and the format at 1.92 MS/s" in output
    assert f"sound when it is {way}" in output
    assert_received()
    np.testing.assert_allclose(np.load("out.npz")["carrier_offset"], 2e4, atol=300)
    flags = output.split("(")[1].split(" skips")[0].split()
    assert "Note" not in cli("receive", *source, *QPSK, *flags, stdin=stdin)
    assert_received()


def test_sample_rate_still_relabels_a_stored_format(cli):
    cli("simulate", "a.sigmf-meta", *CLEAN, "--carrier-offset", 8e3, "--profile", "static")
    assert "read as it is" in cli("receive", "a", "-o", "out.npz", "--sample-rate", 0.96e6)
    assert_received()
    np.testing.assert_allclose(np.load("out.npz")["carrier_offset"], 4e3, atol=150)


def test_the_trial_waits_for_the_first_frame_and_holds_few(cli, monkeypatch):
    cli("simulate", "a.npy", *CLEAN, "--recording-rate", 2.4e6)
    monkeypatch.setattr(tuning, "_MOST_HELD", 4000)
    samples = np.pad(np.load("a.npy"), (100_000, 0))
    write_recording("late.wav", samples, FrameFormat(sample_rate=2.4e6), raw="cf32")
    assert "sound when it is resampled" in cli("receive", "late.wav", *QPSK)
    assert_received()
    cli("simulate", "b.cf32", "--frames", 40)
    heard, feed = [], Receiver.feed
    monkeypatch.setattr(Receiver, "feed", lambda self, x: heard.append(len(x)) or feed(self, x))
    assert "all 40 frames fail their CRC" in cli("receive", "b.cf32", "--payload", "got", status=4)
    assert sum(heard) < 20_000


def test_no_frame_found_names_the_rate(cli):
    silence = np.zeros(50_000, complex)
    for rate, words in [(2.4e6, "2.4 MS/s"), (48e3, "48 kS/s")]:
        write_recording("quiet.wav", silence, FrameFormat(sample_rate=rate))
        error = cli("receive", "quiet.wav", status=1).splitlines()[-1]
        assert "no frame found" in error
        assert f"the recording is at {words}, and the format at 1.92 MS/s" in error


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a.ci8", "--samples-per-symbol 1"),
        ("a.cu8", "--samples-per-symbol 1"),
        ("a.ci8", "--samples-per-symbol 2 --recording-rate 2e6"),
        ("a.cu8", "--samples-per-symbol 2 --recording-rate 2e6"),
    ],
)
def test_8_bit_samples_straight_from_the_transmitter_are_sound(cli, name, flags):
    cli("transmit", "-", "-o", name, "--code-rate", "none", *flags.split(), stdin=CONTENT)
    assert "9 frames, 0 damaged" in cli("receive", name, "--payload", "got", *flags.split())
    assert Path("got").read_bytes() == CONTENT


def test_a_file_crosses_a_channel_that_scipy_makes(cli):
    cli("transmit", "-", "-o", "sent.npy", stdin=CONTENT)
    air = signal.lfilter([0.9, 0, 0, 0.4j], 1, np.pad(np.load("sent.npy"), 900))
    air = signal.resample_poly(air, 5, 4)
    air = air * np.exp(2j * np.pi * 4e4 / 2.4e6 * np.arange(len(air))) + 0.02
    air += np.random.default_rng(1).normal(scale=0.008, size=(len(air), 2)) @ [1, 1j]
    np.round(127.5 + 75 * air.view(float)).astype(np.uint8).tofile("air.cu8")
    cli("receive", "air.cu8", "--recording-rate", 2.4e6, "--payload", "got")
    assert Path("got").read_bytes() == CONTENT


def test_the_passes_can_be_turned_off(cli):
    cli("simulate", "a.cf32", "--frames", 3, "--profile", "eva", "--snr-db", 16)
    for flag, refine in (("--refine", None), ("--no-refine", 0)):
        cli("receive", "a.cf32", "-o", f"{refine}.npz", flag)
        frames = Receiver(refine=refine).receive(np.fromfile("a.cf32", np.complex64))
        np.testing.assert_array_equal(
            np.load(f"{refine}.npz")["llr"], [each.llr for each in frames]
        )
    assert not np.array_equal(np.load("None.npz")["llr"], np.load("0.npz")["llr"])


def test_the_plot_has_its_panels(cli):
    cli("simulate", "a.cf32", "--frames", 3)
    assert "wrote a.svg" in cli("receive", "a.cf32", "--plot", "a.svg")
    text = Path("a.svg").read_text()
    for words in ("a.cf32: 3 frames", "Channel", "16qam before decisions", "SNR over time"):
        assert words in text


def test_the_plot_of_a_long_run_keeps_its_extremes(monkeypatch, tmp_path):
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda figure, path, **_: (figures.append(figure), path.touch()),
    )
    plot, channel, bits = StreamPlot(FrameFormat(), 1e3), Channel([1], [3], [2.0]), np.zeros(1)
    for index in range(2500):
        bad = index == 700
        fields = (index, 0.0, channel, 1.0 if bad else 0.01, 0.0, bad)
        plot.add(ReceivedFrame(bits, bits, *fields, symbols=np.array([1 - 0.5j, 9])))
    plot.save("run", tmp_path / "a.png")
    panels = {axes.get_xlabel(): axes for axes in figures[0].axes}
    means, damaged = (line.get_xydata() for line in panels["Time (s)"].lines)
    assert len(means) == 625
    np.testing.assert_allclose(means[[0, 175, -1]], [[0.0015, 20], [0.7015, 15], [2.4975, 20]])
    np.testing.assert_allclose(damaged, [[0.7015, 0]], atol=1e-9)
    for label, wanted in [("Delay (symbols)", (3, 2)), ("I", (1, -0.5))]:
        (image,) = panels[label].images
        values, (left, right, bottom, top) = image.get_array(), image.get_extent()
        row, column = (
            np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5
        ) / values.shape
        place = left + column * (right - left), bottom + row * (top - bottom)
        assert place == pytest.approx(wanted, abs=0.02)
