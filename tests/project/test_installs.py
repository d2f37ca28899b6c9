"""Install into new environments outside the checkout, as users do. These need a package index.

The kernel is compiled once: on the oldest Python here, with the oldest build tools that we allow.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomllib
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from otfs_runtime import Link
from support import FIXTURES, HAS_GPU, ROOT, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX paths")

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT, BUILD = PYPROJECT["project"], PYPROJECT["build-system"]["requires"]
EXTRAS = PROJECT["optional-dependencies"]
OLDEST_PYTHON = PROJECT["requires-python"].removeprefix(">=")
PINNED = ("-c", ROOT / "constraints.txt")
PINS = dict(line.split("==") for line in PINNED[1].read_text().splitlines() if line[0] != "#")


def lower_bounds(requirements):
    """The version in each requirement's ">=", by name, for the oldest Python here."""
    bounds = {}
    for each in map(Requirement, requirements):
        if each.marker and not each.marker.evaluate({"python_version": OLDEST_PYTHON}):
            continue
        (bounds[each.name],) = (s.version for s in each.specifier if s.operator == ">=")
    return bounds


def exactly(versions):
    return [f"{name}=={version}" for name, version in versions.items()]


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in (
        shutil.which(f"python{version}"),
        *pyenv.glob(f"versions/{version}.*/bin/python"),
    ):
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    return None


class Environment:
    def __init__(self, folder, python=sys.executable):
        self.folder, self.python = folder, folder / "venv/bin/python"
        run(python, "-m", "venv", "--without-pip", folder / "venv")

    def pip(self, *arguments):
        return run(sys.executable, "-m", "pip", "--python", self.python, *arguments)

    def install(self, *arguments):
        self.pip("install", "--no-compile", *arguments)

    def metadata(self):
        """That of each installed package, by name."""
        report, _ = json.JSONDecoder().raw_decode(self.pip("inspect"))
        installed = [each["metadata"] for each in report["installed"]]
        return {canonicalize_name(each["name"]): each for each in installed}

    def __call__(self, *arguments, status=0):
        return run(self.folder / "venv/bin/otfs-deploy", *arguments, status=status, cwd=self.folder)

    def assert_receives(self, said="2 frames, 0 damaged", status=0):
        self("simulate", "a.mat", "--snr-db", 35, "--frames", 2)
        assert " 0 bit errors" in self("detect", "a.mat")
        self("simulate", "a.sigmf-meta", "--frames", 2)
        assert said in self("receive", "a.sigmf-meta", status=status)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the working tree, less what is ignored."""
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    folder = tmp_path_factory.mktemp("repository")
    for name in run(
        "git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT
    ).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def oldest_python():
    """The version and path of the oldest Python here that the package allows."""
    minors = range(Version(OLDEST_PYTHON).minor, sys.version_info.minor)
    found = ((f"3.{minor}", path) for minor in minors if (path := find_python(f"3.{minor}")))
    return next(found, (f"3.{sys.version_info.minor}", sys.executable))


def build_wheel(repository, python, folder):
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", folder, repository)
    builder = Environment(folder, python)
    builder.install(*exactly(lower_bounds(BUILD)))
    (sdist,) = folder.glob("*.tar.gz")
    quickly = ("-Ccmake.build-type=None", "-Ccmake.define.OTFS_WIDEST=portable")
    builder.pip("wheel", "--no-deps", "--no-build-isolation", *quickly, "-w", folder, sdist)
    (wheel,) = folder.glob("*.whl")
    return wheel


def write_v73(path, arrays):
    """As MATLAB's `save -v7.3`: HDF5 behind a header, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = np.atleast_2d(value).T
            complex_ = np.iscomplexobj(array)
            file[name] = (
                np.rec.fromarrays([array.real, array.imag], names="real,imag")
                if complex_
                else array
            )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.slow
def test_a_wheel_from_the_sdist_at_the_lower_bounds(repository, oldest_python, tmp_path_factory):
    version, python = oldest_python
    wheel = build_wheel(repository, python, tmp_path_factory.mktemp("build"))
    names = zipfile.ZipFile(wheel).namelist()
    packages = {"otfs_bench", "otfs_deploy", "otfs_export", "otfs_runtime"}
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == packages
    assert {f"{package}/py.typed" for package in packages} <= set(names)
    assert "otfs_runtime/_kernel.pyi" in names
    assert sum(name.endswith(".block.yml") for name in names) == 3
    assert any(name.endswith("licenses/LICENSE") for name in names)
    assert any(name.endswith("licenses/nanobind/LICENSE") for name in names)
    assert sum(name.endswith(".safetensors") for name in names) == 16

    cli = Environment(tmp_path_factory.mktemp("receiver"), python)
    bounds = lower_bounds(PROJECT["dependencies"] + EXTRAS["cpu"])
    # The oldest releases have no wheels for newer Pythons.
    versions = exactly(bounds) if version == OLDEST_PYTHON else PINNED
    cli.install(f"{wheel}[cpu]", *versions)
    assert "native       works" in cli("info")
    cli.assert_receives()

    frames = Link(snr_db=35).simulate(2)
    arrays = {"y": frames.y, "bits": frames.bits, "noise_var": frames.noise_var}
    write_v73(cli.folder / "v73.mat", arrays | vars(frames.channel))
    assert " 0 bit errors" in cli("detect", "v73.mat", "--refine", "-o", "out.mat")
    cli("simulate", "b.sigmf-meta", "--raw", "ci16", "--snr-db", 35, "--truth", "sent.npz")
    for backend in ("native", "onnxruntime"):
        assert backend in cli("receive", "b.sigmf-meta", "--backend", backend, "-o", "out.npz")
        sent, received = (np.load(cli.folder / name)["bits"] for name in ("sent.npz", "out.npz"))
        np.testing.assert_array_equal(received, sent)
    assert "parity with onnxruntime" in cli("check", "--frames", 10)
    for command in ("export amp-gnn-qpsk -o a.onnx", "train -o a.safetensors"):
        assert "'train' extra" in cli(*command.split(), status=1)
    assert "'bench' extra" in cli("bench", "ber", status=1)
    if version != OLDEST_PYTHON:
        pytest.skip(f"the wheel works, but the lower bounds need Python {OLDEST_PYTHON}")


@pytest.mark.slow
def test_a_git_url_with_no_compiler_and_the_gpu_extra(repository, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "no-compiler"))
    cli = Environment(tmp_path)
    on_gpu_platform = sys.platform == "linux"
    # The extra's packages without their own extras, which are gigabytes of CUDA libraries.
    wanted = [Requirement(each) for each in EXTRAS["gpu" if on_gpu_platform else "cpu"]]
    cli.install(
        *PINNED,
        f"otfs-deploy @ git+file://localhost{repository}",
        *(f"{each.name}{each.specifier}" for each in wanted),
    )
    assert "no working C++ compiler" in cli("info")
    cli.assert_receives("reinstall with GCC or Clang", status=1)
    if not on_gpu_platform:
        return
    if not HAS_GPU:
        refusal = cli("parity", FIXTURES / "v1.onnx", "--backend", "cuda", status=1)
        assert "backend cuda: no usable NVIDIA GPU or driver" in refusal

    (runtime,) = (each for each in wanted if each.name == "onnxruntime-gpu")
    libraries = [
        each
        for each in map(Requirement, cli.metadata()[runtime.name]["requires_dist"])
        if each.marker and any(each.marker.evaluate({"extra": extra}) for extra in runtime.extras)
    ]
    assert {"nvidia-cuda-runtime", "nvidia-cudnn-cu13"} <= {each.name for each in libraries}
    for each in libraries:
        assert PINS[canonicalize_name(each.name)] in each.specifier


def test_every_requirement_has_a_pin_that_meets_it():
    for group in (BUILD, PROJECT["dependencies"], *EXTRAS.values()):
        for each in map(Requirement, group):
            if each.marker is None or each.marker.evaluate():
                assert PINS[each.name] in each.specifier


@pytest.mark.parametrize(
    ("name", "pattern"), [("CITATION.cff", r"^version: (\S+)"), ("CHANGELOG.md", r"^## (\d\S+)")]
)
def test_the_version_is_the_same_everywhere(name, pattern):
    assert re.findall(pattern, (ROOT / name).read_text(), re.MULTILINE)[0] == PROJECT["version"]
