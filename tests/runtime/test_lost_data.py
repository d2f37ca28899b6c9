"""No way of ending, reading or writing a stream loses its frames without a word."""

import contextlib
import os
import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

from otfs_runtime import (
    FrameFormat,
    OtfsError,
    Receiver,
    Transmitter,
    _progress,
    open_recording,
    write_recording,
)
from otfs_runtime._io.transfer.journal import Journal
from otfs_runtime._radio.stream import Stream
from support import COMMAND, on_linux

FORMAT = FrameFormat()
LENGTH = FORMAT.samples_per_frame
BITS = np.random.default_rng(0).integers(0, 2, (4, FORMAT.bits_per_frame))
SAMPLES = Transmitter().transmit(BITS)


def assert_kept(least):
    """The result holds the repeated frames in order, and at most the last is cut short."""
    result = np.load("out.npz")
    whole = len(result["bits"]) - result["damaged"][-1]
    assert whole >= least
    np.testing.assert_array_equal(result["bits"][:whole], BITS[np.arange(whole) % 4])
    assert not list(Path().glob(".*partial*"))
    return whole


@on_linux
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("busy", [True, False])
def test_a_signal_ends_a_live_stream_and_keeps_its_frames(cli, number, busy):
    command = [*COMMAND, "receive", "-", "--raw", "cf32", "-o", "out.npz", "-v"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as process:

        def send():
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(SAMPLES.tobytes())
                while busy:
                    process.stdin.write(SAMPLES.tobytes())

        sender = threading.Thread(target=send)
        sender.start()
        for _ in range(3):
            assert process.stdout.readline().startswith(b"sample")
        process.send_signal(number)
        shown = 3 + process.stdout.read().count(b"sample")
        assert process.wait() == 0
        assert f"stopped by {number.name}".encode() in process.stderr.read()
        sender.join()
    assert_kept(4)
    assert len(np.load("out.npz")["bits"]) == shown


@pytest.mark.parametrize("name", ["SIGINT", "SIGBREAK"])
def test_a_signal_from_another_thread_ends_the_wait_for_a_pipe_on_windows(cli, name):
    """There a console's Ctrl-C comes in a new thread, and no read is interrupted."""
    if os.name != "nt":
        pytest.skip("elsewhere a signal interrupts the read")
    script = f"""
import signal, threading
from otfs_deploy._cli import main
from otfs_runtime._io.recordings import sample_types
wait = sample_types.await_bytes
def signalled(file):
    threading.Timer(0.2, signal.raise_signal, [signal.{name}]).start()
    wait(file)
sample_types.await_bytes = signalled
main("receive - --raw cf32 -o out.npz".split())
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([COMMAND[0], "-c", script], bufsize=0, **pipes) as process:
        process.stdin.write(SAMPLES.tobytes())
        assert process.wait(60) == 0
        assert f"stopped by {name}".encode() in process.stderr.read()
    assert_kept(4)


@pytest.mark.parametrize("name", ["a.cf32", "a.sigmf-meta", "a.npz"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_while_a_file_is_detected_and_saved(cli, monkeypatch, name, number):
    def signalled(function):
        return lambda *args, **keys: (signal.raise_signal(number), function(*args, **keys))[1]

    write_recording(name, np.tile(SAMPLES, 30), FORMAT)
    monkeypatch.setattr(Stream, "_read", signalled(Stream._read))
    monkeypatch.setattr(Journal, "_pack", signalled(Journal._pack))
    before = signal.getsignal(number)
    assert "stopped by" in cli("receive", name, "-o", "out.npz", status=128 + number)
    assert assert_kept(56) < 120
    assert signal.getsignal(number) is before


def test_a_closed_standard_output_keeps_the_frames(cli):
    write_recording("a.cf32", SAMPLES, FORMAT)
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "receive", "a.cf32", "-o", "out.npz", "-v"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")
    assert_kept(1)


@pytest.mark.parametrize("name", ["a.cf32", "a.sigmf-meta", "a.npz"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_frames_before_a_bad_sample_are_kept(cli, name, value):
    write_recording(name, [SAMPLES, np.array([value], complex), SAMPLES], FORMAT)
    assert f"at sample {4 * LENGTH}" in cli("receive", name, "-o", "out.npz", status=1)
    assert assert_kept(4) == 4


def test_frames_before_a_read_error_come_out():
    def source():
        yield SAMPLES
        raise OSError("unplugged")

    frames = Receiver().receive(source())
    np.testing.assert_array_equal([next(frames).bits for _ in range(4)], BITS)
    with pytest.raises(OSError, match="unplugged"):
        next(frames)


@pytest.mark.parametrize("leaving", ["closed at once", "held", "closed later"])
def test_leaving_a_stream_early_leaves_nothing_behind(leaving):
    receiver = Receiver()
    left = receiver.receive(np.array_split(SAMPLES, 2))
    next(left)
    if leaving == "closed at once":
        left.close()
    frames = receiver.feed(SAMPLES[:3000])
    if leaving == "closed later":
        left.close()
    frames += receiver.receive(SAMPLES[3000:])
    np.testing.assert_array_equal([frame.bits for frame in frames], BITS)
    assert frames[0].start + frames[0].channel.delays[0] == 0


@pytest.mark.parametrize("name", ["a.ci16", "a.sigmf-meta"])
@pytest.mark.parametrize(("scale", "word"), [(1e-9, "weak"), (3e-3, "weak"), (1e4, "strong")])
def test_ci16_files_take_a_scale_that_keeps_the_signal(tmp_path, name, scale, word):
    chunks = [np.zeros(500, complex), *np.array_split(SAMPLES * scale, 9)]
    with pytest.warns(UserWarning, match=f"too {word}"):
        write_recording(tmp_path / name, iter(chunks), FORMAT, raw="ci16")
    frames = list(Receiver().receive(open_recording(tmp_path / name)))
    np.testing.assert_array_equal([frame.bits for frame in frames], BITS)
    assert min(frame.snr_db for frame in frames) > 45


@pytest.mark.filterwarnings("error")
def test_ci16_keeps_its_usual_scale_for_usual_signals(tmp_path):
    write_recording(tmp_path / "a.ci16", np.pad(SAMPLES, 5000), FORMAT)
    stored = np.concatenate(list(open_recording(tmp_path / "a.ci16")))
    np.testing.assert_allclose(32 * stored[5000:-5000], SAMPLES, atol=1e-3)


def test_what_ci16_cannot_hold_is_reported(tmp_path, capsysbinary):
    path = tmp_path / "a.ci16"
    for target, samples in [(path, np.r_[SAMPLES, 1e-4 * SAMPLES]), ("-", 0.02 * SAMPLES)]:
        with pytest.warns(UserWarning, match="so weak"):
            write_recording(target, samples, FORMAT, raw="ci16")
    with pytest.raises(OtfsError, match="would clip"):
        write_recording("-", 100 * SAMPLES, FORMAT, raw="ci16")
    with pytest.raises(OtfsError, match="NaN"):
        write_recording(path, SAMPLES * np.nan, FORMAT)
    (2e4 * SAMPLES.view(np.float32)).clip(-32768, 32767).astype("<i2").tofile(path)
    with pytest.warns(UserWarning, match="clips"):
        list(open_recording(path))


@pytest.mark.parametrize(
    "arguments", ["b.cf32 ci16", "b.cs16 cf32", "b.npz ci16", "b.mat ci16", "b.sigmf cf32"]
)
def test_no_file_is_mislabelled(cli, arguments):
    name, raw = arguments.split()
    assert "end it in" in cli("simulate", name, "--raw", raw, status=1)
    assert not list(Path().iterdir())


def test_the_result_holds_the_snr(cli):
    cli("simulate", "a.cf32")
    cli("receive", "a.cf32", "-o", "out.npz")
    expected = [frame.snr_db for frame in Receiver().receive(open_recording("a.cf32"))]
    np.testing.assert_allclose(np.load("out.npz")["snr_db"], expected)


@pytest.mark.parametrize("command", ["simulate", "receive"])
def test_long_runs_show_progress_unless_quiet(cli, monkeypatch, command):
    cli("simulate", "a.cf32")
    monkeypatch.setattr(_progress, "LOG_INTERVAL_S", 0)
    assert "100%" in cli(command, "a.cf32")
    assert "%" not in cli(command, "a.cf32", "--quiet")
