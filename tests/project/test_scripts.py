"""How the install script finds a Python, and what it says when it cannot go on."""

import re
import shutil
import sys

import pytest

from support import ROOT, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="runs Bash")

# Answers as a Python of the given version would, and prints pip's arguments in place of installing.
PYTHON = """#!/bin/sh
case "$*" in
  *version_info*) echo {version} ;;
  *ensurepip*) exit {lacks_venv} ;;
  "-m venv "*)
    mkdir -p "$3/bin" && cp "$0" "$3/bin/python"
    echo "VIRTUAL_ENV='$PWD/$3'; PATH='$PWD/$3/bin':\\$PATH" >"$3/bin/activate" ;;
  "-m pip "*) [ ! -e "${{0%/*}}/no-pip" ] && echo "Python {version} ran $*" ;;
esac
"""


class Machine:
    """A checkout, and a PATH that holds only the Pythons that a test puts there."""

    def __init__(self, folder):
        self.folder, self.checkout = folder, folder / "a checkout"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        (folder / "bin").mkdir()
        for tool in ("cp", "dirname", "ls", "mkdir", "uname"):
            (folder / "bin" / tool).symlink_to(shutil.which(tool))

    def add(self, name, version, lacks_venv=False):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(PYTHON.format(version=version, lacks_venv=int(lacks_venv)))
        path.chmod(0o755)
        return str(path)

    def install(self, status=0, **variables):
        script = self.checkout / "scripts/install.sh"
        variables |= {"PATH": str(self.folder / "bin"), "HOME": str(self.folder)}
        return run(shutil.which("bash"), script, ".venv", "cpu", status=status, env=variables)


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize(
    "place", ["bin/python3", "bin/python3.12", "bin/python", ".pyenv/versions/3.12.1/bin/python"]
)
def test_a_suitable_python_is_found(machine, place):
    machine.add("bin/python3", "3.10")
    machine.add("bin/python3.11", "3.11", lacks_venv=True)
    machine.add(place, "3.12")
    for _ in range(2):
        assert "Python 3.12 ran -m pip install" in machine.install()


@pytest.mark.parametrize("version", ["3.1", "3.10", "3.14"])
def test_an_unsupported_python_is_named(machine, version):
    python = machine.add("bin/python3", version)
    assert f"3.11 to 3.13, and python3 is Python {version}." in machine.install(status=1)
    machine.add("bin/python3.12", "3.12")
    assert f"PYTHON={python} is Python {version}." in machine.install(status=1, PYTHON=python)
    assert not (machine.checkout / ".venv").exists()


def test_no_python_and_no_venv_module(machine):
    assert "python3 does not run" in machine.install(status=1)
    machine.add("bin/python3", "3.11", lacks_venv=True)
    assert "apt install python3.11-venv" in machine.install(status=1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda venv: (venv / "bin/python").unlink(), "its Python does not run"),
        (lambda venv: (venv / "bin/no-pip").touch(), "it has no pip"),
        (lambda venv: (venv / "bin/activate").unlink(), "cannot be activated"),
        (lambda venv: (venv / "bin/activate").write_text("VIRTUAL_ENV=/"), "moved or copied"),
    ],
)
def test_a_broken_environment_is_named(machine, damage, message):
    machine.add("bin/python3", "3.11")
    machine.install()
    damage(machine.checkout / ".venv")
    output = machine.install(status=1)
    assert message in output
    assert f"Delete {machine.checkout}/.venv" in output


def test_an_environment_of_another_python_is_named(machine):
    machine.add("bin/python3", "3.11")
    machine.install()
    newer = machine.add("bin/python3.13", "3.13")
    assert f"has Python 3.11, and PYTHON={newer}" in machine.install(status=1, PYTHON=newer)
    machine.add("a checkout/.venv/bin/python", "3.10")
    assert "and .venv has Python 3.10" in machine.install(status=1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("build-dist linx", "linx is not known"),
        ("build-dist windows", "need micromamba|x86-64 Linux only"),
        ("build-dist matlab", "from a git checkout|x86-64 Linux only"),
        ("fetch-python macos 3.11", "give windows or aarch64"),
        ("fetch-python windows 3.11", "needs micromamba"),
        ("in-wine python", "Wine is not installed"),
    ],
)
def test_a_script_says_what_it_lacks(machine, command, message):
    name, *arguments = command.split()
    script, variables = machine.checkout / "scripts" / name, {"PATH": str(machine.folder / "bin")}
    output = run(shutil.which("bash"), script, *arguments, status=1, env=variables)
    assert re.search(message, output)


def test_the_gpu_tests_need_a_folder(machine):
    script = machine.checkout / "scripts/test-gpu"
    assert "give a folder" in run(shutil.which("bash"), script, status=2)
