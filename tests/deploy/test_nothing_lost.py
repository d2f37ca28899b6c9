"""Results outlive a kill, a full disk and a closed pipe, and no output replaces an input."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from otfs_runtime import Receiver
from otfs_runtime._files import atomic_path, write_atomically
from otfs_runtime._io import save_frames
from support import COMMAND, on_linux, run

CONTENT = np.random.default_rng(0).bytes(30 * 165)


def saved(name):
    return np.load(f"out.npz.partial/{name}.npy")


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        assert process.poll() is None
        time.sleep(0.02)


def run_with_room(room, *arguments):
    """A limit on each file's size stands in for a full disk."""
    code = f"""import resource; from otfs_deploy._cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); main()"""
    return run(sys.executable, "-B", "-c", code, *arguments, status=1)


def test_frames_outlive_a_kill_and_the_next_run(cli):
    cli("simulate", "in.cf32", "--frames", 8)
    command = [*COMMAND, "receive", "-", "--raw", "cf32", "-o", "out.npz", "-q"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(Path("in.cf32").read_bytes() + bytes(1 << 15))
        process.stdin.flush()
        last = Path("out.npz.partial/dopplers.npy")
        wait_for(lambda: last.exists() and b"'shape': (8," in last.read_bytes(), process)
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
    said = run_with_room(room, "receive", "in.cf32", "-o", "out.npz")
    count = len(saved("bits"))
    assert f"the first {count} frames are in" in said
    assert "Traceback" not in said
    assert least <= count == len(saved("llr"))
    np.testing.assert_array_equal(saved("llr") < 0, saved("bits"))


def test_a_payload_outlives_a_kill(cli):
    cli("transmit", "-", "-o", "in.ci8", stdin=CONTENT)
    command = [*COMMAND, "receive", "-", "--raw", "ci8", "--payload", "got", "-q"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(Path("in.ci8").read_bytes()[: 20 * 4640 + 3000])
        process.stdin.flush()
        kept = Path("got.partial")
        wait_for(lambda: kept.exists() and kept.stat().st_size >= 20 * 165, process)
        process.kill()
    assert kept.read_bytes() == CONTENT[: 20 * 165]


@on_linux
def test_a_payload_outlives_a_full_disk(cli):
    cli("transmit", "-", "-o", "in.ci8", stdin=CONTENT)
    said = run_with_room(3000, "receive", "in.ci8", "--payload", "got")
    assert "cannot write got: File too large; what came before is in got.partial" in said
    assert Path("got.partial").read_bytes() == CONTENT[:3000]


@on_linux
@pytest.mark.parametrize("number", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_scratch_file(cli, number):
    with subprocess.Popen([*COMMAND, "simulate", "a.sigmf-meta", "--frames", "1000000"]) as process:
        wait_for(lambda: any(each.stat().st_size for each in Path().iterdir()), process)
        process.send_signal(signal.Signals[number])
    assert (process.returncode, os.listdir()) == (128 + signal.Signals[number], [])


@on_linux
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444], ids=oct)
def test_a_replaced_file_keeps_its_access(cli, mode):
    owner = (1234, 5678) if os.getuid() == 0 else (os.getuid(), os.getgid())
    names = ["a.sigmf-data", "a.sigmf-meta", "got", "out.npz"]
    for name in names:
        Path(name).touch()
        os.chown(name, *owner)
        os.chmod(name, mode)
    cli("transmit", "-", "-o", "a.sigmf-meta", stdin=CONTENT)
    cli("receive", "a", "--payload", "got", "-o", "out.npz")
    Path("cut.cf32").write_bytes(Path("a.sigmf-data").read_bytes()[:100_000])
    cli("receive", "cut.cf32", "--payload", "got", status=4)
    for status in map(os.stat, [*names, "got.partial"]):
        assert status.st_size
        assert (status.st_mode & 0o777, status.st_uid, status.st_gid) == (mode, *owner)
    os.chmod("got.partial", 0o640)
    cli("receive", "cut.cf32", "--payload", "got", status=4)
    assert os.stat("got.partial").st_mode & 0o777 == 0o640


@on_linux
def test_what_will_replace_a_file_is_private_meanwhile(cli):
    Path("own").touch(0o600)
    with atomic_path("own") as scratch:
        assert not scratch.stat().st_mode & 0o077
    with save_frames(Receiver(), "own"):
        assert not Path("own.partial").stat().st_mode & 0o077
    Path("usual").touch()
    write_atomically("new", b"")
    assert os.stat("new").st_mode == os.stat("usual").st_mode


@pytest.mark.parametrize(("read", "named"), [("data", "meta"), ("meta", "data")])
def test_neither_file_of_a_sigmf_pair_replaces_an_input(cli, read, named):
    cli("simulate", "c.sigmf-meta", "--frames", 1)
    before = (path := Path(f"c.sigmf-{read}")).read_bytes()
    with path.open("rb") as source:
        command = (*COMMAND, "transmit", "-", "-o", f"c.sigmf-{named}")
        assert "is the input" in run(*command, stdin=source, status=1)
    assert path.read_bytes() == before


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
