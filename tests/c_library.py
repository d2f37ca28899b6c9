"""Builds and installs the C library for the tests that need it."""

import contextlib
import fcntl
import os
import shutil
from pathlib import Path

import pytest

from support import ROOT, run


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


only_when_asked = pytest.mark.skipif(
    not os.environ.get("OTFS_TEST_OUTSIDE"), reason="scripts/test-outside runs this"
)


@contextlib.contextmanager
def build_folder(tmp_path_factory, name):
    """A folder that one test at a time may build in. The workers of one run share it, and so do all
    runs if OTFS_TEST_BUILDS names a place for it."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    build = Path(os.environ.get("OTFS_TEST_BUILDS", shared)) / name
    build.mkdir(parents=True, exist_ok=True)
    with open(build / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield build


def install(tmp_path_factory, name="native", *options):
    """The prefix of a new installation."""
    folder = tmp_path_factory.mktemp(name)
    with build_folder(tmp_path_factory, f"c-library-{name}") as build:
        without_python = "-DCMAKE_DISABLE_FIND_PACKAGE_Python=ON"
        run(
            "cmake", "-S", ROOT, "-B", build, without_python, "-DCMAKE_INSTALL_LIBDIR=lib", *options
        )
        run("cmake", "--build", build)
        run("cmake", "--install", build, "--prefix", folder / "first")
    return (folder / "first").rename(folder / "moved")
