"""The `otfs-deploy` command. Each subcommand parses, calls the library and prints."""

import io
import sys
import warnings
from typing import Any

import click

from otfs_runtime import OtfsError
from otfs_runtime.internal import check_writable, unwinding_on_signals

from . import bench, detect, models, receive, simulate, train, transmit
from .clobbering import check_apart
from .closed_pipes import as_broken_pipe


def _escape_unprintable() -> None:
    """File names and symbols such as µ may lie outside the output's encoding. On Windows, that is
    a code page for any pipe or file."""
    output = sys.stdout
    if isinstance(output, io.TextIOWrapper):
        is_narrow = output.errors == "surrogateescape" and output.encoding.lower() != "utf-8"
        if is_narrow or output.errors == "strict":
            output.reconfigure(errors="backslashreplace")


class _Main(click.Group):
    """Shows errors and warnings as single lines."""

    def invoke(self, ctx: click.Context) -> Any:
        _escape_unprintable()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                check_apart(self, ctx, ctx.meta["arguments"])
                with as_broken_pipe(), unwinding_on_signals():
                    return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly
            except (OtfsError, OSError, MemoryError) as error:
                raise click.ClickException(
                    " ".join(str(error).split()) or "out of memory"
                ) from error

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)  # result files record the command that replays them
        return super().parse_args(ctx, args)


@click.group(
    cls=_Main, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="otfs-deploy")
def main() -> None:
    """Train, export, check and run learned OTFS detectors."""


def _writable(_context: click.Context, _option: click.Parameter, path: str | None) -> str | None:
    if path is not None and path != "-":
        check_writable(path)
    return path


_SIGNAL_COMMANDS = (detect.detect, receive.receive, transmit.transmit, simulate.simulate)
for _command in (train.train, *models.COMMANDS, *_SIGNAL_COMMANDS, bench.bench):
    main.add_command(_command)
    for _option in _command.params:
        if _option.name == "output" and _command is not models.check:  # its output is a folder
            _option.callback = _option.callback or _writable
