"""Refuse a command line on which an output is also an input, whichever flags name them."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress

import click

from otfs_runtime import OtfsError
from otfs_runtime.internal import split_name, written_files

_OUTPUTS = {"output", "payload", "plot", "truth", "save", "json_path", "csv_path"}


def check_apart(command: click.Command, context: click.Context, arguments: list[str]) -> None:
    """It reads the words as typed, since callbacks turn some files into their contents."""
    while isinstance(command, click.Group):
        if not arguments or arguments[0] not in command.commands:
            return
        command, arguments = command.commands[arguments[0]], arguments[1:]
    lenient = click.Context(command, context, resilient_parsing=True)
    given = command.make_parser(lenient).parse_args(list(arguments))[0]
    inputs: list[os.stat_result] = []
    outputs: list[str] = []
    for param in command.params:
        value = given.get(param.name or "")
        texts = [each for each in _each(value) if isinstance(each, str)]
        if param.name in _OUTPUTS or (command.name, param.name) == ("simulate", "file"):
            outputs += [
                each for text in texts for each in (*written_files(text), f"{text}.partial")
            ]
        elif not isinstance(param.type, click.Choice):
            inputs += [status for text in texts for status in _files_in(text)]
    for path in outputs:
        if os.path.isfile(path) and any(os.path.samestat(os.stat(path), each) for each in inputs):
            raise OtfsError(f"cannot write {path}: it is the input; choose another file")


def _each(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _files_in(text: str) -> Iterator[os.stat_result]:
    for name in (text, split_name(text)[0], text.partition("@")[0]):
        with suppress(OSError, ValueError, AttributeError):  # It names no file.
            yield os.fstat(sys.stdin.fileno()) if text == "-" else os.stat(name)
