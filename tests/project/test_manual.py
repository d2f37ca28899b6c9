"""The code in the README and docs/ runs, and prints what the page says that it prints.

- A page's Python blocks run as one script. Its output must match the comments `# prints: ...`.
- The README and the tutorial run block by block, shell commands included. A `text` block shows the
  output of the block before it. Numbers there may differ by 10%, and `…` stands for anything.
- A block that follows the comment `<!-- not run: REASON -->` is skipped.
- Every `otfs-deploy` command on every page must parse.
"""

import os
import re
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import click
import pytest

import otfs_runtime
from otfs_deploy._cli import main
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALKED = [ROOT / "README.md", ROOT / "docs/tutorial.md"]
BLOCK = re.compile(r"(<!-- not run: [^\n]*\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.M)
NUMBER = r"(?<![\w.])\d+(?:\.\d+)?(?:e[-+]\d+)?"
with_mkdocs = pytest.mark.skipif(not find_spec("mkdocs"), reason="MkDocs is not installed")


def blocks(page):
    """The language and text of each block that is to be run."""
    found = BLOCK.findall(page.read_text())
    return [(language, text) for skipped, language, text in found if not skipped]


def python_of(page):
    return "\n".join(text for language, text in blocks(page) if language == "python")


def commands_of(page):
    shell = "".join(text for _, kind, text in BLOCK.findall(page.read_text()) if kind == "sh")
    return re.findall(r"(?:^|[/|] ?)otfs-deploy ([^#|<>&;\n]*)", shell.replace("\\\n", " "), re.M)


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


def run_python(code):
    output = run(sys.executable, "-c", code)
    if promised := re.findall(r"# prints: (.*)", code):
        assert output.splitlines() == promised
    return output


def shows(shown, output):
    """Whether `output` holds the text `shown`, but for spacing, an ellipsis and 10% in a number."""
    parts = re.split(f"({NUMBER}|…|\\s+)", shown.strip())
    numbers = [float(part) for part in parts if re.fullmatch(NUMBER, part)]
    pattern = "".join(
        f"({NUMBER})"
        if re.fullmatch(NUMBER, part)
        else ".*?"
        if part == "…"
        else r"\s*"
        if part.isspace()
        else re.escape(part)
        for part in parts
    )
    found = re.search(pattern, output, re.DOTALL)
    return bool(found) and list(map(float, found.groups())) == pytest.approx(numbers, rel=0.1)


def test_shown_output_is_compared():
    output = "wrote a2.onnx\nBER:  2.1e-03\n0 damaged\n"
    assert shows("wrote a2.onnx … 0 damaged", output)
    assert shows("BER: 2.0e-03", output)
    for wrong in ("BER: 2.0e-04", "1 damaged", "wrote a3.onnx", "damaged … wrote"):
        assert not shows(wrong, output)


@each(page for page in PAGES if page not in WALKED and python_of(page))
def test_the_python_runs(cli, page):
    code = python_of(page)
    assert "# prints: " in code
    run_python(code)


@each(WALKED)
@pytest.mark.slow
def test_the_page_can_be_followed(cli, page):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    output = ""
    for language, text in blocks(page):
        if language == "sh":
            output = run("bash", "-eo", "pipefail", "-c", text, env=os.environ | {"PATH": path})
        elif language == "python":
            output = run_python(text)
        elif language == "text":
            assert shows(text, output), output
    assert output


@each(page for page in PAGES if commands_of(page))
def test_the_commands_parse(cli, page):
    for line in commands_of(page):
        command, arguments = main, shlex.split(line)
        while isinstance(command, click.Group):
            command = command.commands[arguments.pop(0)]
        assert not command.make_context(command.name, arguments).args, line


@each(PAGES)
def test_links_lead_somewhere_in_the_repository(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", BLOCK.sub("", page.read_text())):
        assert (page.parent / target).exists()


@with_mkdocs
def test_the_reference_is_made_from_the_code(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/hooks")
    import reference

    api, commands = reference.python_api(), reference.commands()
    assert all(f"### `{name}`" in api for name in (*otfs_runtime.__all__, "Detector.detect"))
    assert "Detector.detect(y, channel, noise_var, *, mask=None, prior=None) -> Detection" in api
    assert all(f"## {name}\n" in commands for name in (*main.commands, "bench ber"))
    assert "| `--precision` | One of `fp32`, `fp16`." in commands
    header = ROOT / "runtime/kernel/include/otfs.h"
    declared = set(re.findall(r"\botfs_\w+", header.read_text()))
    assert set(re.findall(r"## `(\w+)`", reference.c_header(header))) == declared
    assert "'Layout'" in reference.matlab_help(ROOT / "matlab/otfs_detect.m")


@with_mkdocs
def test_the_site_shows_linked_files_and_refuses_broken_links(tmp_path):
    shutil.copytree(ROOT / "docs/hooks", tmp_path / "docs/hooks")
    settings = f"INHERIT: {ROOT / 'mkdocs.yml'}\nnav: [index.md, a.md]"
    (tmp_path / "mkdocs.yml").write_text(settings)
    (tmp_path / "example.py").write_text("sent = 1")
    (tmp_path / "docs/a.md").write_text("# A\n\n[An example](../example.py)")
    (tmp_path / "README.md").write_text("[1](docs/a.md#a) [2](docs/a.md#gone) [3](gone.py)")
    output = run(sys.executable, "-m", "mkdocs", "build", cwd=tmp_path, status=1)
    assert "Aborted with 2 warnings" in output
    assert "#gone" in output
    assert "gone.py" in output
    assert 'href="source/example.py.html"' in (tmp_path / "build/site/a.html").read_text()
    assert "sent" in (tmp_path / "build/site/source/example.py.html").read_text()
