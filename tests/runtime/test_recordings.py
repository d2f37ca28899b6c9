"""`otfs-deploy simulate` and `receive`."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf

from support import COMMAND, PEAK_MB, on_linux, run

SIMULATE = ("--frames", "3", "--snr-db", "35", "--carrier-offset", "4000", "--truth", "truth.npz")


def assert_received():
    result = np.load("out.npz")
    np.testing.assert_array_equal(result["bits"], np.load("truth.npz")["bits"])
    assert result["format_version"] == 1
    assert result["gains"].shape[0] == len(result["start"]) == 3


@pytest.mark.parametrize(
    "arguments",
    [
        "a.sigmf-meta",
        "a.sigmf-data --raw ci16",
        "a.cf32",
        "a.ci16",
        "a.npz --recording",
        "a.mat --recording",
    ],
)
def test_each_kind_of_recording(cli, arguments):
    name, *flags = arguments.split()
    cli("simulate", name, *flags, *SIMULATE)
    assert "3 frames, 0 damaged" in cli("receive", name, "-o", "out.npz")
    assert_received()


def test_sigmf_carries_the_format_and_is_valid(cli):
    cli(
        "simulate",
        "a.sigmf-meta",
        "--grid",
        "48x12",
        "--modulation",
        "qpsk",
        "--max-delay",
        "5",
        *SIMULATE,
    )
    recording = sigmf.fromfile("a.sigmf-meta")
    recording.validate()
    recording.archive("packed.sigmf")
    meta = Path("a.sigmf-meta")
    meta.write_bytes(b"\xef\xbb\xbf" + meta.read_bytes().replace(b"\n", b"\r\n"))
    for name in ("a", "a.sigmf-meta", "packed.sigmf"):
        cli("receive", name, "-o", "out.npz", "--refine")
        assert_received()


def test_sigmf_from_another_tool(cli):
    cli("simulate", "a.cf32", *SIMULATE, "--profile", "static")
    np.fromfile("a.cf32", "<f4").astype(">f8").tofile("b.sigmf-data")
    fields = {"core:datatype": "cf64_be", "core:version": "1.0.0", "core:sample_rate": 3.84e6}
    meta = {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}
    Path("b.sigmf-meta").write_text(json.dumps(meta))
    cli("receive", "b.sigmf-meta", "-o", "out.npz")
    assert_received()
    # 4 kHz at the simulated rate is 8 kHz at twice that rate.
    np.testing.assert_allclose(np.load("out.npz")["carrier_offset"], 8000, atol=300)
    for change, message in [
        ({"core:datatype": "rf64_be"}, "one channel of complex"),
        ({"core:sha512": "0" * 128}, "hash"),
        ({"otfs:frame_format": {"version": 5}}, "upgrade"),
        ({"otfs:frame_format": {"maxdelay": 2}}, "did you mean 'max_delay'"),
    ]:
        Path("b.sigmf-meta").write_text(json.dumps(meta | {"global": fields | change}))
        assert message in cli("receive", "b.sigmf-meta", status=1)


def test_sigmf_metadata_saved_by_other_writers(cli):
    cli("simulate", "a.sigmf-meta", *SIMULATE)
    meta = Path("a.sigmf-meta")
    fields = json.loads(meta.read_text())
    fields["global"]["core:num_channels"] = 1.0
    fields["global"]["otfs:frame_format"] |= {"version": 1.0, "delay_bins": 64.0}
    meta.write_text(json.dumps(fields))
    cli("receive", meta, "-o", "out.npz")
    assert_received()
    fields["global"] |= {"core:num_channels": "1", "core:author": "Zoë"}
    for encoding, message in [("utf-8", "not '1'"), ("cp1252", "JSON in UTF-8")]:
        meta.write_text(json.dumps(fields, ensure_ascii=False), encoding=encoding)
        assert message in cli("receive", meta, status=1)


def test_through_a_pipe(cli):
    with subprocess.Popen(
        [*COMMAND, "simulate", "-", "--raw", "ci16", *SIMULATE], stdout=subprocess.PIPE
    ) as source:
        run(*COMMAND, "receive", "-", "--raw", "ci16", "-o", "out.npz", stdin=source.stdout)
    assert_received()


def test_wrong_settings_are_named(cli):
    cli("simulate", "a.ci16", *SIMULATE)
    Path("a.bin").write_bytes(Path("a.ci16").read_bytes() + b"\0")
    assert "--raw cf32 or --raw ci16" in cli("receive", "a.bin", status=1)
    assert "ends 1 bytes into a sample" in cli("receive", "a.bin", "--raw", "ci16")
    assert "is the format right" in cli("receive", "a.bin", "--raw", "cf32", status=1)
    assert "give --modulation 16qam" in cli("receive", "a.ci16", "--modulation", "qpsk", status=3)
    assert "give --pilot-db 25" in cli("receive", "a.ci16", "--pilot-db", "20", status=3)
    assert "give --grid 64x16" in cli("receive", "a.ci16", "--grid", "32x16", status=3)
    assert "no such file" in cli("receive", "absent.sigmf-meta", status=1)
    Path("quiet.cf32").write_bytes(bytes(80_000))
    assert "no frame found" in cli("receive", "quiet.cf32", "-o", "none.npz", status=1)
    assert not list(Path().glob("*none*"))
    assert "applies to a --recording" in cli("simulate", "a.npz", "--carrier-offset", "5", status=2)


@on_linux
def test_a_longer_recording_takes_no_more_memory(cli):
    script = (
        PEAK_MB
        + "import sys; from otfs_deploy._cli import main\n"
        + "main(sys.argv[1:], standalone_mode=False); print(peak_mb())"
    )
    peaks = []
    for frames in (300, 3000):
        cli("simulate", "a.sigmf-meta", "--frames", frames)
        output = run(sys.executable, "-c", script, "receive", "a.sigmf-meta", "-o", "out.npz")
        assert f"{frames} frames" in output
        peaks.append(float(output.split()[-1]))
    assert peaks[1] < 1.05 * peaks[0]


def test_receive_takes_an_effort(cli):
    cli("simulate", "a.sigmf-meta", "--frames", 2, "--snr-db", 30)
    llr = {}
    for name, flags in {
        "adaptive": [],
        "fixed": ["--effort", "fixed"],
        "graph": ["--backend", "onnxruntime"],
    }.items():
        cli("receive", "a.sigmf-meta", "-o", f"{name}.npz", "--no-refine", *flags)
        llr[name] = np.load(f"{name}.npz")["llr"]
    np.testing.assert_allclose(llr["fixed"], llr["graph"], rtol=0.01, atol=0.05)
    assert not np.array_equal(llr["adaptive"], llr["fixed"])
