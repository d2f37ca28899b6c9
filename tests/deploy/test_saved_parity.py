"""A reference that is saved on one machine, and compared with on another."""

import json
import os
import sys
import zipfile
from pathlib import Path

import pytest

from graph_forms import GRAPH_FORMS
from otfs_deploy import _reference
from otfs_export import build_engine
from otfs_runtime._backends.native import NativeBackend
from otfs_runtime._model import open_graph
from runtime.stand_ins import install_gpu
from support import FIXTURES

MODEL = FIXTURES / "v1.onnx"


def leave_only_the_runtime(monkeypatch):
    monkeypatch.setattr(_reference, "has_torch", lambda: False)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)


@pytest.mark.parametrize("form", [{}, *GRAPH_FORMS], ids=str)
def test_the_file_stands_in_for_torch(cli, small_model, monkeypatch, form):
    model = small_model(**form)
    here = cli("parity", model, "--frames", 60, "--save", "ref.npz")
    leave_only_the_runtime(monkeypatch)
    assert "parity --save" in cli("parity", model, status=1)
    there = cli("parity", model, "--reference", "ref.npz")
    assert there.replace("torch (saved)", "torch") == here


def test_an_engine_is_checked_with_no_other_file(cli, monkeypatch, tmp_path):
    pytest.importorskip("tensorrt_rtx")
    cli("parity", MODEL, "--frames", 20, "--save", "ref.npz")
    build_engine(MODEL, "a.engine", max_batch=6, library="tensorrt_rtx")
    gpu = install_gpu(monkeypatch, tmp_path, open_graph(MODEL))
    leave_only_the_runtime(monkeypatch)
    output = cli("parity", "a.engine", "--reference", "ref.npz")
    assert "batch sizes compared: 1, 2, 4, 6\nfp32 parity: passed" in output
    assert set(gpu.trt.sizes_run) == {1, 2, 4, 6}


def test_a_back_end_that_is_off_fails_against_the_file(cli, monkeypatch):
    cli("parity", MODEL, "--frames", 20, "--save", "ref.npz")
    honest = NativeBackend.run

    def off(self, inputs, *outputs):
        honest(self, inputs._replace(noise_var=inputs.noise_var * 1.05), *outputs)

    monkeypatch.setattr(NativeBackend, "run", off)
    assert "LLR error is above" in cli("parity", MODEL, "--reference", "ref.npz", status=1)


def test_a_wrong_or_damaged_file_is_refused(cli):
    cli("parity", MODEL, "--frames", 5, "--save", "ref.npz")
    assert "another model" in cli("parity", "vamp-gnn-qpsk", "--reference", "ref.npz", status=1)
    assert "seed: does not go" in cli(
        "parity", MODEL, "--reference", "ref.npz", "--seed", 1, status=1
    )
    whole = Path("ref.npz").read_bytes()
    with zipfile.ZipFile("newer.npz", "w") as file:
        file.writestr("header.json", json.dumps({"version": 2}))
    Path("short.npz").write_bytes(whole[: len(whole) // 2])
    Path("flipped.npz").write_bytes(whole[:500] + bytes(50) + whole[550:])
    for name in ("absent", "newer", "short", "flipped"):
        output = cli("parity", MODEL, "--reference", f"{name}.npz", status=1)
        assert "is not a whole file from `parity --save`" in output
        assert ("upgrade otfs-deploy" in output) == (name == "newer")


def test_a_run_that_fails_leaves_no_file(cli):
    cli("parity", MODEL, "--paths", 9, "--save", "ref.npz", status=1)
    cli("parity", FIXTURES / "v1.safetensors", "--save", "ref.npz", status=1)
    assert not os.listdir()
