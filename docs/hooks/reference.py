"""The reference pages, as Markdown: from docstrings, click's commands, otfs.h and MATLAB's help."""

import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

PACKAGES = ("otfs_runtime", "otfs_deploy", "otfs_export", "otfs_bench")
_SECTIONS = {"Args:": "Argument", "Attributes:": "Attribute", "Raises:": "Raises"}
_PROPERTIES = (property, functools.cached_property)
_LINE_LENGTH = 80


def python_api() -> str:
    """Each name in the packages' `__all__`."""
    parts = []
    for package in map(importlib.import_module, PACKAGES):
        parts += [f"## {package.__name__}", *_docstring(package)]
        for name in sorted(package.__all__, key=str.lower):
            parts += _entry(name, getattr(package, name), level=3)
    return "\n\n".join(parts)


def _entry(name: str, value: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}` {{#{name}}}"
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
        yield _fenced("python", _signature(name, value))
    yield from _docstring(value)
    if not inspect.isclass(value):
        return
    members = {key: each for key, each in vars(value).items() if not key.startswith("_")}
    properties = [
        (f"`{key}`", _prose(each.__doc__ or ""))
        for key, each in members.items()
        if isinstance(each, _PROPERTIES)
    ]
    if properties:
        yield _table(("Property", "Meaning"), properties)
    for key, each in members.items():
        if inspect.isfunction(each) or isinstance(each, classmethod | staticmethod):
            yield from _entry(f"{name}.{key}", getattr(value, key), level + 1)


def _signature(name: str, value: Any) -> str:
    """Without annotations: the docstrings give shapes and types, which say more."""
    signature = inspect.signature(value)
    parts = []
    for each in signature.parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if each.name != "self" and not each.name.startswith("_"):
            parts.append(str(each.replace(annotation=each.empty)).replace("<factory>", "..."))
    result = signature.return_annotation
    result = result.__name__ if inspect.isclass(result) else result
    is_ours = isinstance(result, str) and any(
        result in importlib.import_module(package).__all__ for package in PACKAGES
    )
    ending = f" -> {result}" if is_ours else ""
    line = f"{name}({', '.join(parts)}){ending}"
    if len(line) <= _LINE_LENGTH:
        return line
    rows = textwrap.fill(", ".join(parts), _LINE_LENGTH - 4, break_on_hyphens=False)
    return f"{name}(\n{textwrap.indent(rows, '    ')}\n){ending}"


def _docstring(value: Any) -> Iterator[str]:
    for block in inspect.cleandoc(value.__doc__ or "").split("\n\n"):
        title, _, body = block.partition("\n")
        if title in _SECTIONS:
            items = (each.partition(":") for each in re.split(r"\n(?=\S)", textwrap.dedent(body)))
            rows = [(re.sub(r"\w+", r"`\g<0>`", names), _prose(text)) for names, _, text in items]
            yield _table((_SECTIONS[title], "Meaning"), rows)
        elif block.startswith(">>>"):
            yield _fenced("pycon", block)
        elif block.startswith(" "):
            yield _fenced("text", textwrap.dedent(block))
        else:
            yield _prose(block)


def commands() -> str:
    """Each command, with its options."""
    from otfs_deploy._cli import main

    return "\n\n".join(_commands(click.Context(main, info_name="otfs-deploy", show_default=True)))


def _commands(parent: click.Context) -> Iterator[str]:
    for name, command in getattr(parent.command, "commands", {}).items():
        context = click.Context(command, parent, info_name=name)
        yield f"## {context.command_path.partition(' ')[2]}"
        yield _fenced(
            "text", " ".join([context.command_path, *command.collect_usage_pieces(context)])
        )
        for block in inspect.cleandoc(command.help).split("\n\n"):
            is_verbatim = block.startswith("\b")
            yield _fenced("text", block.lstrip("\b\n")) if is_verbatim else _prose(block)
        rows = []
        options = [each for each in command.params if isinstance(each, click.Option)]
        for flags, text in filter(None, (each.get_help_record(context) for each in options)):
            if choices := re.fullmatch(r"(.*) \[(.*\|.*)\]", flags):
                values = ", ".join(f"`{each}`" for each in choices[2].split("|"))
                flags, text = choices[1], f"One of {values}. {_prose(text)}"
            else:
                text = _prose(text)
            rows.append((f"`{flags.removesuffix(' RANGE')}`", text))
        if rows:
            yield _table(("Option", "Meaning"), rows)
        yield from _commands(context)


def c_header(path: Path) -> str:
    """Each declaration of the header, under the comment that precedes it."""
    text = path.read_text(encoding="utf-8")
    parts = [
        "# C reference",
        f"These are the declarations of `{path.name}`.",
        "[The C library](../../../docs/c.md) shows how to build and use it.",
    ]
    for block in re.split(r"\n\n(?=\S)", text)[1:]:
        comment, code = "", block
        if leading := re.match(r"/\*(.*?)\*/\n?(.*)", block, re.DOTALL):
            comment, code = leading[1].replace("\n *", ""), leading[2]
        if name := re.match(r"(?:typedef \w+|enum|OTFS_API [^(]*?) (otfs_\w+)(?: |\()", code):
            parts.append(f"## `{name[1]}`")
        if comment:
            parts.append(_prose(comment))
        if name:
            parts.append(_fenced("c", code.replace("OTFS_API ", "")))
    return "\n\n".join(parts)


def matlab_help(path: Path) -> str:
    """What `help` prints for each function in the file's folder."""
    parts = [
        "# MATLAB reference",
        "This is what `help` prints for each function.",
        "[MATLAB and Octave](../docs/matlab.md) shows how to use them.",
    ]
    for file in sorted(path.parent.glob("*.m")):
        comment = file.read_text(encoding="utf-8").split("\n\n")[0]
        summary, *lines = re.findall(r"^%(.*)", comment, re.M)
        parts += [f"## `{file.stem}`", summary.partition(" ")[2]]
        parts.append(_fenced("text", textwrap.dedent("\n".join(lines))))
    return "\n\n".join(parts)


def _prose(text: str) -> str:
    """On one line, with what Markdown would misread escaped outside `code`, and pages linked."""
    pieces = " ".join(text.split()).split("`")
    pieces[::2] = [
        re.sub(r"[*|\[\]]", r"\\\g<0>", each).replace("<", "&lt;") for each in pieces[::2]
    ]
    return re.sub(r"(?<![`\w/])docs/(\w+\.md)", r"[\g<0>](\1)", "`".join(pieces))


def _fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
