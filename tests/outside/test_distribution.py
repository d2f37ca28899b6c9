"""The folder for MATLAB and the cross-built wheels, as scripts/build-dist makes them."""

import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from c_library import FUNCTIONS, compile_example, example_frames, needs, only_when_asked
from distribution import built, exports_of, libraries_of
from otfs_runtime._model.locating import SHIPPED_NAMES
from support import COMMAND, ROOT, run

pytestmark = [only_when_asked, needs("llvm-readobj")]

LINUX, WINDOWS, MACOS = "glnxa64/libotfs.so", "win64/otfs.dll", "maca64/libotfs.dylib"
# Every machine of the system has these. The C++ library is not among them.
SYSTEM_LIBRARIES = {
    LINUX: r"(lib(c|m|dl|pthread)|ld-linux-x86-64)\.so\.\d",
    WINDOWS: r"KERNEL32\.dll|api-ms-win-crt-[a-z]+-l1-1-0\.dll",
    MACOS: r"/usr/lib/libSystem\.B\.dylib|@rpath/libotfs\.0\.dylib",
}
# For macOS, Zig's linker also exports its own two marks, and C++'s weak `new` and `delete`.
LEFT_BY_ZIG = r"_mh_dylib_header|__dso_handle|_Z(n[wa]m|d[la]Pvm?)(St11align_val_t)?"


@pytest.fixture(scope="module")
def folder():
    return built("matlab")


@pytest.mark.parametrize("name", SYSTEM_LIBRARIES)
def test_a_library_exports_the_header_and_needs_only_the_system(folder, name):
    exports = exports_of(folder / "lib" / name)
    if name == MACOS:
        exports = {each for each in exports if not re.fullmatch(LEFT_BY_ZIG, each)}
    assert exports == FUNCTIONS
    needed = libraries_of(folder / "lib" / name)
    assert needed
    assert [each for each in needed if not re.fullmatch(SYSTEM_LIBRARIES[name], each)] == []


def test_the_linux_library_needs_no_symbol_after_glibc_2_17(folder):
    symbols = run("llvm-nm", "--dynamic", "--undefined-only", folder / "lib" / LINUX)
    versions = re.findall(r"@([A-Z]+)_([\d.]+)", symbols)
    assert {library for library, _ in versions} == {"GLIBC"}
    assert max(tuple(map(int, number.split("."))) for _, number in versions) <= (2, 17)


def test_the_macos_library_is_for_every_apple_silicon_mac(folder):
    headers = run("llvm-objdump", "--macho", "--private-headers", folder / "lib" / MACOS)
    assert re.search(r"ARM64 .* DYLIB", headers)
    assert "minos 11.0" in headers
    assert "LC_CODE_SIGNATURE" in headers  # these Macs load nothing without one


def test_the_folder_and_its_zip_are_whole(folder):
    files = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    expected = set(run("git", "ls-files", cwd=ROOT / "matlab").split()) - {".gitignore"}
    expected |= {f"lib/{name}" for name in SYSTEM_LIBRARIES} | {"include/otfs.h", "LICENSE"}
    expected |= {f"models/{name}.onnx" for name in SHIPPED_NAMES}
    assert {name for name in files if not name.startswith("notices/")} == expected
    assert {"notices/libc++/LICENSE", "notices/mingw-w64/LICENSE"} <= files
    with zipfile.ZipFile(f"{folder}.zip") as archive:
        for name in files:
            assert archive.read(f"{folder.name}/{name}") == (folder / name).read_bytes()


@needs("cc")
def test_the_linux_library_gives_pythons_bits_with_the_fast_code(folder, tmp_path):
    (tmp_path / "libotfs.so.0").symlink_to(folder / "lib" / LINUX)
    options = ("-I", folder / "include", tmp_path / "libotfs.so.0", f"-Wl,-rpath,{tmp_path}")
    program = compile_example("cc", tmp_path / "detect", *options)
    frames, expected = example_frames(tmp_path)
    command = [program, folder / "models/vamp-gnn-16qam.onnx"]
    done = subprocess.run(command, input=frames, capture_output=True)
    assert (done.stdout, done.stderr) == (expected, b"")


@needs("micromamba")
@pytest.mark.parametrize(
    ("target", "platform", "module"),
    [
        ("windows", "win_amd64", r"cp3\d+-win_amd64\.pyd"),
        ("aarch64", "manylinux_2_17_aarch64", r"cpython-3\d+-aarch64-linux-gnu\.so"),
    ],
)
def test_a_wheel_has_its_systems_kernel_and_the_notices(target, platform, module):
    assert platform in built(target).name
    names = "\n".join(zipfile.ZipFile(built(target)).namelist())
    assert re.search(rf"^otfs_runtime/_kernel\.{module}$", names, re.MULTILINE)
    assert "licenses/libc++/LICENSE" in names
    assert "licenses/nanobind/LICENSE" in names


@needs("micromamba")
def test_the_windows_module_needs_only_the_system_and_python(tmp_path):
    with zipfile.ZipFile(built("windows")) as wheel:
        (name,) = (name for name in wheel.namelist() if name.endswith(".pyd"))
        needed = libraries_of(wheel.extract(name, tmp_path))
    others = {each for each in needed if not re.fullmatch(SYSTEM_LIBRARIES[WINDOWS], each)}
    assert others == {f"python3{sys.version_info.minor}.dll"}


@needs("micromamba", "qemu-aarch64", "aarch64-linux-gnu-g++")
def test_the_aarch64_wheel_receives_what_this_machine_does(tmp_path):
    version, site = f"3.{sys.version_info.minor}", tmp_path / "site"
    python = run(ROOT / "scripts/fetch-python", "aarch64", version).splitlines()[0]
    run(
        *(sys.executable, "-m", "pip", "install", "-c", ROOT / "constraints.txt", "--no-compile"),
        *("--platform=manylinux_2_28_aarch64", "--platform=manylinux2014_aarch64"),
        *("--only-binary=:all:", "--target", site, built("aarch64")),
    )
    message = np.random.default_rng(0).bytes(3000)
    (tmp_path / "sent").write_bytes(message)
    flags = ("--code-rate", "1/2", "--samples-per-symbol", 2)
    run(*COMMAND, "transmit", "sent", "-o", "air.ci16", *flags, cwd=tmp_path)
    run(*COMMAND, "receive", "air.ci16", "-o", "ours.npz", *flags, cwd=tmp_path)
    output = run(
        *("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", f"{python}/bin/python", "-m"),
        *("otfs_deploy", "receive", "air.ci16", "-o", "theirs.npz", "--payload", "copy", *flags),
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
    )
    assert "on native" in output
    assert "Warning" not in output
    assert (tmp_path / "copy").read_bytes() == message
    ours, theirs = (np.load(tmp_path / f"{name}.npz") for name in ("ours", "theirs"))
    np.testing.assert_array_equal(theirs["bits"], ours["bits"])
    np.testing.assert_allclose(theirs["snr_db"], ours["snr_db"], atol=0.5)
