"""Install into new environments outside the checkout, as users do. These need a package index."""

import shutil
import sys
import zipfile

import pytest

from support import FIXTURES, HAS_GPU, ROOT, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX paths")


class Environment:
    def __init__(self, folder):
        self.folder = folder
        run(sys.executable, "-m", "venv", "--without-pip", folder / "venv")

    def install(self, requirement, *flags, **options):
        python = self.folder / "venv/bin/python"
        pip = (sys.executable, "-m", "pip", "--python", python, "install", "--no-compile")
        run(*pip, "-c", ROOT / "constraints.txt", *flags, requirement, **options)

    def __call__(self, *arguments, status=0):
        return run(self.folder / "venv/bin/otfs-deploy", *arguments, status=status, cwd=self.folder)

    def assert_receives(self):
        self("simulate", "a.mat", "--snr-db", 35, "--frames", 2)
        assert " 0 bit errors" in self("detect", "a.mat")
        self("simulate", "a.sigmf-meta", "--frames", 2)
        assert "2 frames, 0 damaged" in self("receive", "a.sigmf-meta")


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


def test_a_wheel_built_from_the_sdist_with_only_the_cpu_extra(repository, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, repository)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    packages = {"otfs_bench", "otfs_deploy", "otfs_export", "otfs_runtime"}
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == packages
    assert {f"{package}/py.typed" for package in packages} <= set(names)
    assert any(name.endswith("licenses/LICENSE") for name in names)
    assert sum(name.endswith(".safetensors") for name in names) == 14

    cli = Environment(tmp_path)
    cli.install(f"{wheel}[cpu]")
    cli.assert_receives()
    assert "native       works" in cli("info")
    assert "parity with onnxruntime" in cli("check", "--frames", 10)
    for command in ("export amp-gnn-qpsk -o a.onnx", "train -o a.safetensors"):
        assert "'train' extra" in cli(*command.split(), status=1)
    assert "'bench' extra" in cli("bench", "ber", status=1)


def test_a_git_url_with_no_compiler_and_the_gpu_extra(repository, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "no-compiler"))
    cli = Environment(tmp_path)
    on_gpu_platform = sys.platform == "linux"
    cli.install(
        f"otfs-deploy[{'gpu' if on_gpu_platform else 'cpu'}] @ git+file://localhost{repository}"
    )
    assert "no working C++ compiler" in cli("info")
    cli.assert_receives()
    if on_gpu_platform and not HAS_GPU:
        assert "did not start" in cli("parity", FIXTURES / "v1.onnx", "--backend", "cuda", status=1)
