"""The `bench` commands as functions. Each prints nothing but progress, and returns a `Report`.

A keyword is a flag's name, and a list stands for a flag's values. The report's `command` repeats
the call in a shell. A gate's failures are its table "failures".

>>> report = ber(detectors=["lmmse"], snr_db=[10, 20], grid=(16, 8), max_frames=4, workers=1)
>>> [row["snr_db"] for row in report.rows("ber")]
[10.0, 20.0]
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import click

from otfs_bench import Report
from otfs_runtime import OtfsError
from otfs_runtime.internal import check_choice

from ._cli import bench as _commands
from ._cli.clobbering import check_apart

__all__ = [
    "ber",
    "flops",
    "goodput",
    "gpu",
    "kernel",
    "latency",
    "llr",
    "matrix",
    "paper",
    "receiver",
]


def _function(command: click.Command) -> Callable[..., Report]:
    def run(**options: Any) -> Report:
        arguments, reports = [str(command.name), *_flags(command, options)], list[Report]()
        try:
            with _commands.bench.make_context(
                "bench", list(arguments), obj=reports.append
            ) as group:
                group.meta["arguments"] = ["bench", *arguments]
                check_apart(_commands.bench, group, arguments)
                _commands.bench.invoke(group)
        except click.ClickException as error:
            raise OtfsError(error.format_message()) from None
        return reports[0]

    run.__name__ = run.__qualname__ = str(command.name)
    run.__doc__ = f"{command.help}\n\nThe keywords are the flags of `bench {command.name}`."
    return run


def _flags(command: click.Command, options: Mapping[str, Any]) -> Iterator[str]:
    known = {each.opts[0].lstrip("-").replace("-", "_"): each for each in command.params}
    for name, value in options.items():
        check_choice("keyword", name, known)
        if isinstance(value, bool):
            yield from (known[name].opts if value else known[name].secondary_opts)[:1]
        elif value is not None:
            yield from (known[name].opts[0], _text(value, name == "grid"))


def _text(value: Any, is_grid: bool) -> str:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return "none" if value is None else str(value)
    values = list(value)
    if is_grid and not any(isinstance(each, Iterable) for each in values):
        return "x".join(map(str, values))
    return ",".join(_text(each, is_grid).replace(",", "\\,") for each in values)


ber = _function(_commands.ber)
flops = _function(_commands.flops)
goodput = _function(_commands.goodput)
gpu = _function(_commands.gpu)
kernel = _function(_commands.kernel)
latency = _function(_commands.latency)
llr = _function(_commands.llr)
matrix = _function(_commands.matrix)
paper = _function(_commands.paper)
receiver = _function(_commands.receiver)
