"""Results outlive a kill, a full disk and a closed pipe, and no output replaces an input."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from support import COMMAND, on_linux, run


def saved(name):
    return np.load(f"out.npz.partial/{name}.npy")


def test_frames_outlive_a_kill_and_the_next_run(cli):
    cli("simulate", "in.cf32", "--frames", 8)
    command = [*COMMAND, "receive", "-", "--raw", "cf32", "-o", "out.npz", "-q"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(Path("in.cf32").read_bytes() + bytes(1 << 15))
        process.stdin.flush()
        last, deadline = Path("out.npz.partial/dopplers.npy"), time.monotonic() + 120
        while not (last.exists() and b"'shape': (8," in last.read_bytes()):
            assert time.monotonic() < deadline
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    cli("receive", "in.cf32", "-o", "out.npz")
    with np.load("out.npz") as whole:
        for name in ("bits", "llr", "start"):
            np.testing.assert_array_equal(saved(name), whole[name])
    assert sorted(os.listdir()) == ["in.cf32", "out.npz", "out.npz.partial"]


@on_linux
@pytest.mark.parametrize(("room", "least"), [(2_000_000, 80), (2_500_000, 200)])
def test_frames_outlive_a_full_disk(cli, room, least):
    """The limit on a file's size is met while receiving, or only when the archive is made."""
    cli("simulate", "in.cf32", "--frames", 200)
    code = f"""import resource; from otfs_deploy._cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); main()"""
    said = run(sys.executable, "-B", "-c", code, "receive", "in.cf32", "-o", "out.npz", status=1)
    count = len(saved("bits"))
    assert f"the first {count} frames are in" in said
    assert "Traceback" not in said
    assert least <= count == len(saved("llr"))
    np.testing.assert_array_equal(saved("llr") < 0, saved("bits"))


def test_no_output_replaces_an_input(cli):
    cli("simulate", "s.ci8", "--frames", 2)
    np.savez("p.npz", preamble=np.exp(1j * np.arange(160.0) ** 2))
    before = [Path(name).read_bytes() for name in ("s.ci8", "p.npz")]
    assert "is the input" in cli("receive", "s.ci8", "--preamble=p.npz", "-op.npz", status=1)
    assert "is the input" in cli(
        "simulate", "p.npz", "--preamble", "p.npz", "--recording", status=1
    )
    with open("s.ci8", "rb") as source:
        flags = ("-", "--raw", "ci8", "--payload", "s.ci8")
        assert "is the input" in run(*COMMAND, "receive", *flags, stdin=source, status=1)
    assert before == [Path(name).read_bytes() for name in ("s.ci8", "p.npz")]


@pytest.mark.parametrize(
    "command",
    [
        "detect in.npz -o out.npz",
        "bench ber --detectors lmmse --snr-db 5 --max-frames 2 --workers 1 --json out.json",
    ],
)
def test_files_are_written_though_nobody_reads_the_output(cli, command):
    cli("simulate", "in.npz", "--frames", 2)
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([*COMMAND, *command.split()], stdout=writer, check=False)
    os.close(writer)
    assert Path(command.split()[-1]).stat().st_size > 100
