"""What a user's CI relies on: exit statuses, limits, result files and the Python face."""

import json
import shlex
from pathlib import Path

import pytest
import torch

import otfs_deploy
from otfs_bench import Report
from otfs_deploy._checkpoint import Checkpoint
from otfs_deploy._export import export_model
from otfs_deploy._torch_backend import respecify
from otfs_runtime import OtfsError
from otfs_runtime._backends.onnxruntime import SessionBackend
from support import FIXTURES

MODEL = FIXTURES / "v1.onnx"
PARITY = ("parity", MODEL, "--backend", "onnxruntime", "--frames", 20)
BER = ("bench", "ber", "--grid", "16x8", "--max-frames", 50, "--workers", 1, "--snr-db")
LATENCY = (
    "bench",
    "latency",
    "--grid",
    "16x8",
    "--seconds",
    0.01,
    "--ber-frames",
    0,
    "--no-memory",
)


def test_parity_writes_its_verdict_and_takes_tolerances(cli):
    cli(*PARITY, "--json", "a.json")
    (row,) = Report.read_json("a.json").rows("parity")
    assert (row["passed"], row["at_fault"], row["bits"]) == (True, None, 20 * 128 * 4)
    assert "LLR error is above 1e-12" in cli(
        *PARITY, "--max-llr-error", 1e-12, "--json", "a.json", status=1
    )
    (row,) = Report.read_json("a.json").rows("parity")
    assert not row["passed"]
    assert row["tolerances"] == {"differing": 1e-4, "ber_change": 0.01, "llr_error": 1e-12}
    assert "not negative" in cli(*PARITY, "--max-ber-change", "nan", status=2)


def test_a_failure_names_the_frames_and_the_back_end(cli, monkeypatch):
    honest = SessionBackend.run

    def off(self, inputs, llr, symbols):
        honest(self, inputs, llr, symbols)
        if len(llr) == 20:
            llr[[13, 7]] *= [[[[-1]]], [[[0.5]]]]

    monkeypatch.setattr(SessionBackend, "run", off)
    output = cli(*PARITY, status=1)
    assert "frames that differ most: 13, 7, " in output
    assert "the fault is in what onnxruntime runs" in output
    loose = {"max_differing": 0.1, "max_ber_change": 100, "max_llr_error": 1}
    assert not otfs_deploy.parity(MODEL, "onnxruntime", frames=20, **loose).failures


def test_a_model_that_diverges_is_named_as_the_cause(cli):
    shipped = Checkpoint.load("vamp-gnn-16qam").model
    model = respecify(shipped, shipped.spec.resized((16, 8)))
    export_model(model, "sound.onnx", {})
    for parameter in model.gnn.parameters():
        parameter.mul_(torch.tensor(3.0))
    with pytest.MonkeyPatch.context() as patch:  # whether or not the export's few frames show it
        patch.setattr("otfs_export._onnx.verify", lambda *_: None)
        export_model(model, "wild.onnx", {})
    assert "The model is at fault, not native" in cli(
        "parity", "wild.onnx", "--frames", 50, status=1
    )
    assert otfs_deploy.parity("sound.onnx", frames=50).at_fault is None


def test_a_ber_is_held_against_a_limit(cli):
    cli(*BER, 10, "--detectors", "lmmse", "--max-ber", 0.3)
    output = cli(
        *BER, "10,30", "--detectors", "lmmse", "--max-ber", 0.05, "--json", "a.json", status=1
    )
    assert "and the limit is 0.05" in output
    assert [row["snr_db"] for row in Report.read_json("a.json").rows("failures")] == [10]
    assert "50 frames are too few" in cli(
        *BER, 60, "--detectors", "mfb", "--max-ber", 1e-9, status=1
    )


def test_a_ber_is_held_against_an_earlier_result(cli):
    cli(*BER, 20, "--detectors", "ep", "--json", "ep.json")
    against = ("--against", "ep.json")
    cli(*BER, 20, "--detectors", "ep", *against, "--tolerance", 0)
    cli(*BER, 20, "--detectors", "ep", *against, "--seed", 1)
    assert "more than 5% above" in cli(*BER, 20, "--detectors", "lmmse", *against, status=1)
    cli(*BER, 20, "--detectors", "lmmse", *against, "--tolerance", "10000%")
    assert "has no such case" in cli(*BER, 21, "--detectors", "ep", *against, status=1)
    assert "not a result of `bench latency`" in cli(*LATENCY, *against, status=1)
    assert "give --against" in cli(*BER, 20, "--tolerance", 1, status=1)


def test_a_latency_is_held_against_a_limit_and_an_earlier_result(cli):
    """The bounds are so far from any real time that the machine's speed does not matter."""
    latency = (*LATENCY, "--detectors", "vamp-gnn")
    cli(*latency, "--max-us", 1e9, "--json", "a.json")
    assert "the limit is 0.001" in cli(*latency, "--max-us", 1e-3, status=1)
    stored = json.loads(Path("a.json").read_text())
    for mean_us, status in ((1e9, 0), (1e-3, 1)):
        stored["tables"][0]["rows"][0]["mean_us"] = mean_us
        Path("a.json").write_text(json.dumps(stored))
        assert (
            "more than 20% above" in cli(*latency, "--against", "a.json", status=status)
        ) == status


def test_python_gives_what_the_command_gives(cli, capsys):
    options = {"grid": (16, 8), "max_frames": 20, "workers": 1, "csi_error_db": [None, -20]}
    report = otfs_deploy.bench.ber(detectors=["lmmse", "ep"], snr_db=range(10, 21, 10), **options)
    assert not capsys.readouterr().out
    assert len(report.rows("ber")) == 8
    cli(*shlex.split(report.command)[1:], "--json", "a.json")
    assert Report.read_json("a.json").tables == report.tables
    assert otfs_deploy.bench.ber(detectors="lmmse", snr_db=0, max_ber=1e-3, **options).rows(
        "failures"
    )
    with pytest.raises(OtfsError, match="did you mean 'snr_db'"):
        otfs_deploy.bench.ber(snr=10)
    with pytest.raises(OtfsError, match="--max-frames"):
        otfs_deploy.bench.ber(max_frames=0)


def test_the_face_has_every_step_and_benchmark():
    from otfs_deploy._cli.bench import bench
    from otfs_export import build_engine

    assert otfs_deploy.build is build_engine
    assert all(getattr(otfs_deploy, name) for name in otfs_deploy.__all__)
    assert set(otfs_deploy.bench.__all__) == set(bench.commands) - {"show"}
