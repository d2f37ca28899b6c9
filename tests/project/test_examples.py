import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from otfs_bench import Report
from otfs_runtime import Transmitter
from otfs_runtime._model.loading import open_graph
from support import ROOT, run

with_sionna = pytest.mark.skipif(not find_spec("sionna"), reason="Sionna is not installed")


def example(name, *arguments, **options):
    return run(sys.executable, ROOT / "examples" / f"{name}.py", *arguments, **options)


def test_frames_come_out_while_the_pipe_is_open():
    samples = np.pad(Transmitter().transmit(np.zeros((2, 3008), int)), 1000)
    command = [sys.executable, ROOT / "examples" / "live_pipe.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(samples.tobytes())
        process.stdin.flush()
        assert all(b"3008 bits" in process.stdout.readline() for _ in range(2))
    assert process.returncode == 0


@pytest.mark.parametrize("name", ["vamp-gnn-qpsk", "vamp-gnn-64qam", "amp-gnn-16qam"])
def test_plain_onnxruntime(name):
    assert "otfs_" not in (ROOT / "examples" / "plain_onnxruntime.py").read_text()
    assert example("plain_onnxruntime", open_graph(name).path).startswith("0 bit errors")


@with_sionna
def test_sionna_ldpc():
    first, *_, last = map(int, example("sionna_ldpc", 20).partition(":")[2].split())
    assert first >= 5
    assert last <= first / 2


@with_sionna
def test_sionna_tdl():
    row = next(
        line for line in example("sionna_tdl", 10).splitlines() if "300 ns | 500 | 8 | 30" in line
    )
    assert float(row.split("|")[7].strip("< ")) < 5e-4


@with_sionna
@pytest.mark.slow
def test_sionna_cdl(cli):
    example("sionna_cdl", "cdl.npz", 5)
    flags = ("--detectors", "vamp-gnn", "--snr-db", 40, "--max-frames", 5, "--workers", 1)
    cli("bench", "ber", "--data", "cdl.npz", *flags, "--json", "ber.json")
    (row,) = Report.read_json("ber.json").rows("ber")
    assert (row["grid"], row["guard"]) == ("32x16", "slot-cp")
    assert row["bit_errors"] < 10
