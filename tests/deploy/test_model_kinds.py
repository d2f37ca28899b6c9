"""Each command that takes a model, on each kind of model file. Engines run on the stand-in GPU."""

import json
import shutil
from pathlib import Path

import pytest

from otfs_export import build_engine
from otfs_runtime._model import open_graph
from runtime.stand_ins import install_gpu

GRAPHS, ENGINES = {"onnx"}, {"tensorrt", "fused"}
RUNNABLE, ALL = GRAPHS | ENGINES, {"checkpoint"} | GRAPHS | ENGINES
FORMAT = "--grid 16x8 --max-delay 2"
# Each command, with the kinds that it takes. It must refuse the others, and say what it needs.
COMMANDS = {
    "info {}": ALL,
    "train -o new.safetensors --init {} --steps 1 --batch 1 --grid 16x8 -q": {"checkpoint"},
    "export {} -o new.onnx --grid 16x8": {"checkpoint"},
    "build {} -o new.engine --max-batch 1": GRAPHS,
    "parity {} --frames 3 -q": ALL,
    "check {} --frames 3": ALL,
    "detect frames.mat --model {}": RUNNABLE,
    f"receive air.cf32 {FORMAT} --model {{}}": RUNNABLE,
    "bench ber --detectors {},lmmse --snr-db 20 --max-frames 4 --workers 1 -q": ALL,
    "bench latency --detectors {} --seconds 0.01 --ber-frames 0 --no-memory -q": ALL,
    "bench llr --detectors {} --frames 4 -q": ALL,
    "bench receiver --model {} --frames 4 --threads 1 --chunks 8192 -q": RUNNABLE,
    "bench flops --models {} --frames 4 --no-engines -q": GRAPHS,
    "bench gpu --model {} --batch 2 --seconds 0.01 -q": GRAPHS,
}


@pytest.fixture(scope="module")
def files(small_model, fused_engine):
    pytest.importorskip("tensorrt_rtx")
    graph = fused_engine.with_suffix(".onnx")
    build_engine(graph, plan := graph.with_suffix(".plan"), max_batch=2)
    checkpoint = graph.with_suffix(".safetensors")
    return {"checkpoint": checkpoint, "onnx": graph, "tensorrt": plan, "fused": fused_engine}


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(ALL))
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.partition(" {")[0])
def test_a_command_runs_the_file_or_says_what_it_needs(
    command, kind, files, cli, monkeypatch, tmp_path
):
    if kind in ENGINES:
        install_gpu(monkeypatch, tmp_path, open_graph(files["onnx"]))
    cli("simulate", "frames.mat", "--grid", "16x8", "--frames", 2)
    cli("simulate", "air.cf32", *FORMAT.split(), "--frames", 2, "--paths", 1, "--snr-db", 30)
    arguments = [each.format(files[kind]) for each in command.split()]
    if kind in COMMANDS[command]:
        assert cli(*arguments)
    else:
        message = cli(*arguments, status=1).replace(str(files[kind]), "")
        assert "checkpoint" in message or "ONNX file model.onnx is needed" in message


def test_an_engine_sets_a_benchmarks_frames(fused_engine, cli, monkeypatch, tmp_path):
    install_gpu(monkeypatch, tmp_path, open_graph(fused_engine.with_suffix(".onnx")))
    shutil.copy(fused_engine, "alone.engine")
    ber = ("bench", "ber", "--snr-db", 20, "--max-frames", 9, "--workers", 1, "--detectors")
    cli(
        *ber,
        f"alone.engine@all,{fused_engine.with_suffix('.onnx')}@native-fixed",
        "--json",
        "a.json",
    )
    engine, native = json.loads(Path("a.json").read_text())["tables"][0]["rows"]
    assert (engine["detector"], engine["ber"]) == ("alone.engine@fused", native["ber"])
    assert "engine for --grid 16x8, not 64x16" in cli(
        *ber, "alone.engine", "--grid", "64x16", status=1
    )
