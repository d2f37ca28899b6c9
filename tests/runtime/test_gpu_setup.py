"""What a user meets on the way to a GPU: half-removed packages, and the quickstart's platforms."""

import os
import shutil
import sys
from pathlib import Path

import onnxruntime
import pytest

from otfs_runtime import Detector, OtfsError, backend_status
from otfs_runtime._backends import find_library, status_of
from otfs_runtime._model import open_graph
from runtime.stand_ins import install_gpu, install_provider
from support import ROOT, run

REMOVE_BOTH = "pip uninstall -y onnxruntime onnxruntime-gpu"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """An empty folder in place of the one that holds the installed packages."""
    backend_status()  # imports our own modules while they can still be found
    packages = Path(onnxruntime.__file__).parents[1]
    others = [each for each in sys.path if Path(each) != packages]
    monkeypatch.setattr(sys, "path", [str(tmp_path), *others])
    for name in ("onnxruntime", "tensorrt", "tensorrt_rtx"):
        monkeypatch.setitem(sys.modules, name, None)  # so that it is put back as it was
        del sys.modules[name]
    return tmp_path


@pytest.mark.parametrize("folder_remains", [True, False])
def test_the_gpu_package_after_the_cpu_package_was_uninstalled(site, folder_remains):
    record = site / "onnxruntime_gpu-1.32.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: onnxruntime-gpu\nVersion: 1.32.0\n")
    if folder_remains:
        (site / "onnxruntime" / "capi").mkdir(parents=True)
    statuses = {each.name: each for each in backend_status()}
    assert statuses["native"].available
    for name in ("onnxruntime", "cuda"):
        assert not statuses[name].available
        assert f"{REMOVE_BOTH}`, and then run `pip install '.[gpu]'" in statuses[name].detail
        with pytest.raises(OtfsError, match="installation is broken"):
            Detector.load(backend=name)


def test_a_package_that_was_never_installed_is_not_called_broken(site):
    assert "install the 'gpu' extra" in status_of("cuda").detail


def test_the_cpu_package_is_never_to_be_uninstalled_alone(monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    assert REMOVE_BOTH in status_of("cuda").detail


def test_a_bare_folder_is_not_tensorrt(site):
    (site / "tensorrt").mkdir()
    with pytest.raises(OtfsError, match="not installed"):
        find_library()


@pytest.fixture
def quickstart(tmp_path):
    """Run `quickstart --gpu` on a made-up platform, with its install and check only printed."""
    if sys.platform == "win32" or Path("/etc/nv_tegra_release").exists():
        pytest.skip("needs a POSIX shell, on a machine that is not a Jetson")

    def start(machine, kernel, status=0, info=""):
        (tmp_path / "info").write_text(info)
        for name, body in {
            "install.sh": 'echo "install $*"',
            "otfs-deploy": f'[ "$1" = info ] && cat "{tmp_path}/info" || echo "otfs-deploy $*"',
            "python": 'echo "python $*"',
            "uname": f'if [ "$1" = -r ]; then echo {kernel}; else echo Linux {machine}; fi',
        }.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        script = shutil.copy(ROOT / "scripts" / "quickstart", tmp_path)
        env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        return run(script, "--gpu", "--frames", 5, status=status, env=env)

    return start


@pytest.mark.parametrize(
    ("machine", "capability", "classic", "required"),
    [
        ("x86_64", (8, 9), False, "tensorrt cuda fused"),  # RTX 4090
        ("x86_64", (9, 0), True, "tensorrt cuda fused"),  # H100
        ("x86_64", (7, 5), True, "tensorrt cuda"),  # T4
        ("x86_64", (10, 0), True, "tensorrt fused"),  # B200
        ("aarch64", (12, 1), False, "tensorrt cuda"),  # GB10
    ],
)
def test_quickstart_installs_and_requires_what_suits_the_gpu(
    quickstart, cli, monkeypatch, tmp_path, machine, capability, classic, required
):
    """The script reads what `info` really prints on that GPU."""
    pytest.importorskip("tensorrt_rtx")
    cuda = install_gpu(monkeypatch, tmp_path, open_graph("vamp-gnn-qpsk"))
    cuda.capability, ort = capability, install_provider(monkeypatch, cuda)
    ort.run_error = None if "cuda" in required else "no kernel image is available"
    output = quickstart(machine, "6.8.0", info=cli("info"))
    assert "install .venv-gpu gpu,rtx,fused," in output
    assert ("-c constraints.txt tensorrt" in output) == classic
    assert f"out {' '.join(f'--require {name}' for name in required.split())} --frames 5" in output


def test_quickstart_sends_a_jetson_to_the_manual_before_installing(quickstart):
    output = quickstart("aarch64", "5.15.148-tegra", status=1)
    assert '"Jetson" in docs/tensorrt.md' in output
    assert "install .venv" not in output
    assert "\n### Jetson\n" in (ROOT / "docs" / "tensorrt.md").read_text()
