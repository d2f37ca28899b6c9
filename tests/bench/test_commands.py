import csv
import json
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from otfs_bench import Point, Report
from otfs_bench._flops import graph_counts
from otfs_bench._paper import paper_points
from otfs_deploy import _benchmarks
from otfs_deploy._catalog import open_detector
from otfs_runtime import Link
from otfs_runtime._model.loading import open_graph
from support import FIXTURES, assert_close, detect


def test_ber_files_replay(cli):
    command = (
        "bench ber --detectors vamp-gnn@native-fixed,vamp-gnn@torch,lmmse,ep --snr-db 10:5:15 "
        "--csi-error-db none,-20 --grid 16x8"
    )
    cli(
        *command.split(),
        "--max-frames",
        25,
        "--workers",
        1,
        "--seed",
        4,
        "--json",
        "a.json",
        "--csv",
        "a.csv",
        "--plot",
        "a.svg",
    )
    report = Report.read_json("a.json")
    assert len(report.rows("ber")) == 16
    assert report.rows("ber")[0]["bit_errors"] == pytest.approx(
        report.rows("ber")[1]["bit_errors"], abs=2
    )
    with open("a.csv", encoding="utf-8-sig") as file:
        first = next(csv.DictReader(file))
    assert (first["command"], first["seed"], first["cpu"]) == (
        report.command,
        "4",
        report.environment["cpu"],
    )
    assert "numpy=" in first["versions"]
    assert "CSI error -20 dB" in Path("a.svg").read_text()
    cli(*report.command.split()[1:])
    assert Report.read_json("a.json") == report


def test_a_users_file_name_stays_text(cli):
    name = "=SUM($1^_$).onnx"
    shutil.copy(FIXTURES / "v1.onnx", name)
    cli(
        "bench",
        "ber",
        "--detectors",
        name,
        "--snr-db",
        10,
        "--max-frames",
        2,
        "--workers",
        1,
        "--csv",
        "a.csv",
        "--plot",
        "a.png",
    )
    assert f",'{name}," in Path("a.csv").read_text(encoding="utf-8-sig")


def test_flops_reproduce_the_appendix(cli):
    cli("bench", "flops", "--no-engines", "--json", "a.json", "--plot", "a.png")
    report = Report.read_json("a.json")
    steps = report.rows("paper_flops")
    assert [row["total, published"] for row in steps] == [
        100_040_250,
        148_361_820,
        279_327_000,
        450_317_400,
    ]
    assert [round(row["total, corrected"] / 1e7, 2) for row in steps[:2]] == [13.25, 18.08]
    assert steps[0]["GRU, corrected"] == 56_770_560
    for row in report.rows("node_pairs")[:2]:
        assert row["measured"] == pytest.approx(row["published"], rel=0.03)


def test_graph_counts_follow_the_graph(small_model):
    """AMP-GNN's layers alone have 1,484 weights a round and 416 an iteration, at 2,048 nodes."""
    two, fifteen = (
        graph_counts(open_graph(each)) for each in (small_model("amp-gnn-16qam"), "amp-gnn-16qam")
    )
    each_iteration = (fifteen["matrix multiply-adds"] - two["matrix multiply-adds"]) / 13
    assert 1 < each_iteration / (2048 * (2 * 1484 + 416)) < 2.2
    assert two["nodes"] < fifteen["nodes"]


def test_latency(cli):
    flags = (
        "--detectors vamp-gnn@native,vamp-gnn@native-portable-fixed,ep --batch 1,2 --grid "
        "16x8 --seconds 0.05 --ber-frames 25"
    )
    output = cli("bench", "latency", *flags.split(), "--json", "a.json", "--plot", "a.svg")
    report = Report.read_json("a.json")
    assert len(report.rows("latency")) == 6
    for row in report.rows("latency"):
        assert 0 < row["median_us"] <= row["worst_us"]
        assert row["real_time_factor"] == pytest.approx(row["frames_per_s"] * 8 / 30e3)
        assert 10 < row["peak_mb"] < 150
    adaptive, fixed = report.rows("stages")[:2]
    assert 1 <= adaptive["iterations"] < 8
    assert 0 < adaptive["GNN nodes"] < 8 * 2 * 128
    assert "share of peak" not in adaptive
    assert fixed["share of peak"] > 0
    assert "as published" in output
    assert "air time" in Path("a.svg").read_text()


def test_latency_at_several_snrs(cli):
    flags = "--detectors vamp-gnn@native --snr-db 14,30 --seconds 0.01 --ber-frames 0 --no-memory"
    cli("bench", "latency", *flags.split(), "--json", "a.json", "--plot", "a.svg")
    report = Report.read_json("a.json")
    assert [row["snr_db"] for row in report.rows("latency")] == [14, 30]
    noisy, clean = report.rows("stages")[:2]
    assert noisy["GNN nodes"] > 2 * clean["GNN nodes"]
    assert "30 dB" in Path("a.svg").read_text()


def test_the_papers_frame_counts_can_be_set():
    table, figures = paper_points(quick=False, mp_frames=30, curve_frames=12)
    assert {(point.caps["mp"], point.caps["amp"]) for point in table} == {(30, 5000)}
    assert {(point.caps["mp"], point.caps["amp"]) for point in figures} == {(3, 12)}


def test_openvino_agrees():
    if not find_spec("openvino"):
        pytest.skip("OpenVINO is not installed")
    link = Link(delay_bins=16, doppler_bins=8)
    ours, theirs = (
        open_detector(f"{FIXTURES}/v1.onnx@{backend}", link) for backend in ("native", "openvino")
    )
    assert_close(detect(theirs, link.simulate(3)), detect(ours, link.simulate(3)))


def test_paper(cli, monkeypatch):
    table, figures = paper_points(quick=False)
    assert all(
        cap >= (1000 if name == "mp" else 5000)
        for point in table
        for name, cap in point.caps.items()
    )
    assert (
        len(
            {
                (p.link.modulation, p.link.paths, p.link.csi_error_db, p.link.idi_taps)
                for p in figures
            }
        )
        == 16
    )
    cut = [
        [Point(p.link, dict.fromkeys(p.caps, 1), 1) for p in points]
        for points in (table, figures[::9])
    ]
    monkeypatch.setattr(_benchmarks, "paper_points", lambda *_: cut)
    output = cli("bench", "paper", "--workers", 1, "--json", "a.json", "--plot", "a.png")
    report = Report.read_json("a.json")
    shown = {(row["detector"], row["paths"]): row for row in report.rows("table_i")}
    assert len(shown) == 22
    for counts in report.rows("table_i_counts"):
        column = "true waveform" if counts["idi_taps"] is None else "truncated model"
        cell = shown[counts["detector"], counts["paths"]][column]
        if counts["bit_errors"]:
            ber = counts["bit_errors"] / counts["bits"]
            assert float(cell.split()[0]) == pytest.approx(1e3 * ber, abs=0.006)
        else:
            assert cell.startswith("<")
    assert output.startswith("Table I")
    assert len(output.splitlines()) < 35


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("ber --detectors ep,vamp-gn", 1, "did you mean 'vamp-gnn'"),
        ("ber --detectors vamp-gnn@nativ", 1, "did you mean 'native'"),
        ("ber --detectors gnn --modulation 16qam,64qam", 1, "qpsk and 16qam only"),
        ("ber --snr-db 20:0:5", 2, "first:step:last"),
        ("ber --snr-db 5,nan", 1, "snr_db"),
        ("ber --paths 4,99", 1, "paths"),
        ("ber --json nowhere/a.json", 1, "does not exist"),
        ("ber --plot a.bmp", 1, "ending"),
        ("ber --scheduler not-an-address://", 1, "scheduler"),
        ("latency --batch 0", 2, "--batch"),
        ("latency --detectors mfb", 1, "bound"),
        ("latency --snr-db 14,nan", 1, "snr_db"),
        ("paper --curve-frames 0", 2, "--curve-frames"),
    ],
)
def test_bad_options_fail_before_any_work(cli, monkeypatch, command, status, message):
    monkeypatch.setattr("otfs_runtime.Link.simulate", lambda *_: pytest.fail("work began"))
    assert message in cli("bench", *command.split(), status=status)
    assert not os.listdir()


def test_version_1_results_still_open(cli):
    def words(text):
        return [line.replace("|", " ").split() for line in text.splitlines() if "---" not in line]

    shown = cli("bench", "show", FIXTURES / "v1.json", "--plot", "a.png")
    assert words(shown) == words((FIXTURES / "v1_expected.txt").read_text())
    Path("new.json").write_text(json.dumps({"format_version": 2}))
    assert "upgrade" in cli("bench", "show", "new.json", status=1)
    Path("new.json").write_text((FIXTURES / "v1.json").read_text()[:200])
    assert "truncated" in cli("bench", "show", "new.json", status=1)
