import dataclasses
import errno
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from otfs_deploy import _reference
from otfs_runtime._backends.native import NativeBackend
from otfs_runtime._radio.taps.detectors import BatchRun
from support import FIXTURES, run, without_gpu

MODEL = FIXTURES / "v1.onnx"


def test_info(cli):
    output = cli("info", "amp-gnn-64qam")
    for fact in (
        "amp-gnn",
        "64qam",
        "graph nodes",
        "float32 [B, 16, 64, 6]",
        "native       works",
        "cuda",
        "tensorrt",
    ):
        assert fact in output
    assert "checkpoint" in cli("info", FIXTURES / "v1.safetensors")
    assert "vamp-gnn-qpsk" in cli("info")


@pytest.mark.parametrize("model", [MODEL, FIXTURES / "v1.safetensors"])
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_parity(cli, model, backend):
    output = cli("parity", model, "--backend", backend, "--frames", 20)
    for fact in ("BER on torch", f"BER on {backend}", "bits that differ", "LLR error", "passed"):
        assert fact in output


def test_parity_fails_on_a_back_end_that_is_slightly_off(cli, monkeypatch):
    honest = NativeBackend.run
    monkeypatch.setattr(
        NativeBackend,
        "run",
        lambda self, inputs, *out: honest(
            self, inputs._replace(noise_var=inputs.noise_var * 1.05), *out
        ),
    )
    assert "LLR error is above" in cli("parity", MODEL, "--frames", 20, status=1)
    assert "FAILED  native" in cli("check", MODEL, "--frames", 20, status=1)


def test_check_fails_if_a_back_end_cannot_receive(cli, monkeypatch):
    honest = BatchRun.__call__

    def misplaced(self, count):
        honest(self, count)
        self.llr[:count] = self.llr[:count, ::-1]

    monkeypatch.setattr(BatchRun, "__call__", misplaced)
    output = cli("check", MODEL, "--frames", 10, status=1)
    assert "ok      native" in output
    assert "FAILED  onnxruntime  received 12 frames with" in output


def test_parity_without_torch(cli, monkeypatch):
    monkeypatch.setattr(_reference, "has_torch", lambda: False)
    assert "BER on onnxruntime" in cli("parity", MODEL, "--backend", "native", "--frames", 20)
    assert "itself the reference" in cli("parity", MODEL, "--backend", "onnxruntime", status=1)


@without_gpu
def test_check(cli):
    output = cli("check", FIXTURES / "v1.safetensors", "-o", "out", "--frames", 10)
    for line in (
        "ok      export",
        "ok      native",
        "ok      onnxruntime",
        "skipped cuda",
        "latency",
    ):
        assert line in output
    assert output.count("received 12 frames with 0 bit errors") == 2
    assert "failed: cuda" in cli("check", MODEL, "--frames", 10, "--require", "cuda", status=1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("export amp-gnn-16 -o a.onnx", "did you mean 'amp-gnn-16qam'"),
        ("export amp-gnn-qpsk -o nowhere/a.onnx", "does not exist"),
        ("export amp-gnn-qpsk -o a.onnx --grid 99999x16", "delay_bins"),
        ("export amp-gnn-qpsk -o a.onnx --max-paths 0", "max_paths"),
        ("export amp-gnn-qpsk -o a.onnx --iterations 1000", "iterations"),
        ("export amp-gnn-qpsk -o a.safetensors", "ending"),
        ("info absent.onnx", "does not exist"),
        ("parity vamp-gnn-qpsk --paths 9", "too many paths"),
        ("simulate a.txt", "ending"),
    ],
)
def test_errors_take_one_line(cli, command, message):
    output = cli(*command.split(), status=1)
    assert message in output
    assert output.count("\n") == 1
    assert not os.listdir()


@pytest.mark.parametrize(
    ("model", "name", "flags", "setting"),
    [
        ("vamp-gnn-qpsk", "a.onnx", "", "modulation qpsk, grid 64x16, profile paper, paths 4"),
        ("amp-gnn-64qam", "my $x, 'v2'.onnx", "--grid 16x8 --max-paths 2", "16x8.*paths 2"),
        ("vamp-gnn-16qam", "-a@b.onnx", "--grid 2x2", "modulation 16qam, grid 2x2"),
    ],
)
def test_exports_hint_runs_as_printed(cli, model, name, flags, setting):
    output = cli("export", model, "-o", name, "--iterations", 1, *flags.split())
    hint = shlex.split(output.partition("measure it with: otfs-deploy ")[2])
    table = cli(*hint, "--max-frames", 2, "--workers", 1)
    assert re.search(setting, table)
    assert f"| {name} " in table


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()], ids=repr
)
@pytest.mark.parametrize(
    ("command", "name"),
    [
        (f"export {FIXTURES}/v1.safetensors --grid 16x8 -o", "a.onnx"),
        (f"build {MODEL} -o", "a.engine"),
        ("bench flops --no-engines --frames 5 --models vamp-gnn-qpsk --json", "a.json"),
        ("simulate", "a.sigmf-data"),
        ("simulate", "a.mat"),
    ],
)
def test_a_failed_write_leaves_the_earlier_file(cli, monkeypatch, command, name, failure):
    if name == "a.engine":
        pytest.importorskip("tensorrt_rtx")

    def fail(descriptor):
        raise failure

    Path(name).write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    assert ("No space left" if isinstance(failure, OSError) else "Aborted") in cli(
        *command.split(), name, status=1
    )
    assert os.listdir() == [name]
    assert Path(name).read_text() == "earlier"


@pytest.mark.skipif(sys.platform == "win32", reason="uses a file size limit")
def test_a_full_disk_leaves_the_last_checkpoint(cli):
    from otfs_deploy import load_recipe
    from otfs_deploy._checkpoint import Checkpoint

    checkpoint = Checkpoint.load("vamp-gnn-qpsk")
    dataclasses.replace(checkpoint, recipe=load_recipe("vamp-gnn-qpsk", steps=2), step=1).save(
        "a.safetensors"
    )
    before = Path("a.safetensors").read_bytes()
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); "
        "from otfs_deploy._cli import main; main()"
    )
    output = run(
        sys.executable,
        "-B",
        "-c",
        script,
        "train",
        "vamp-gnn-qpsk",
        "--steps",
        2,
        "-q",
        "-o",
        "a.safetensors",
        status=1,
    )
    assert "cannot write a.safetensors" in output
    assert os.listdir() == ["a.safetensors"]
    assert Path("a.safetensors").read_bytes() == before


def test_help_imports_nothing_heavy():
    heavy = ["torch", "onnx", "onnxruntime", "scipy", "matplotlib", "h5py", "sigmf", "distributed"]
    script = (
        "import sys; from otfs_deploy._cli import main; main(['--help'], "
        f"standalone_mode=False); print([m for m in {heavy} if m in sys.modules])"
    )
    assert run(sys.executable, "-c", script).endswith("[]\n")
