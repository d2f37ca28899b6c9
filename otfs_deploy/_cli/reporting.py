"""Options for commands that measure: where their tables go, and what makes them fail."""

import functools
import shlex
from collections.abc import Callable
from typing import Any

import click

from otfs_runtime import OtfsError
from otfs_runtime.internal import check_output

from . import options


def reporting(
    can_plot: bool = True, is_long: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., None]]:
    """Give a command that returns tables its output options, checked before it runs. Of a long
    report, only the first table is printed. A context's object takes the report instead."""

    def decorate(measure: Callable[..., Any]) -> Callable[..., None]:
        @click.option("--json", "json_path", help="Write the results, and how to replay them.")
        @click.option("--csv", "csv_path", help="The same, as a sheet.")
        @functools.wraps(measure)
        def command(
            json_path: str | None, csv_path: str | None, plot: str | None = None, **settings: Any
        ) -> None:
            from otfs_bench import Report, _plots

            for path, ending in ((json_path, ".json"), (csv_path, ".csv")):
                if path is not None:
                    check_output(path, (ending,))
            if plot is not None:
                _plots.check_plot(plot)
            report = measure(**settings)
            if not isinstance(report, Report):
                arguments = click.get_current_context().meta["arguments"]
                report = Report(report, settings["seed"], shlex.join(["otfs-deploy", *arguments]))
            try:  # Files come first, since standard output may be closed.
                if json_path:
                    report.write_json(json_path)
                if csv_path:
                    report.write_csv(csv_path)
                if plot:
                    _plots.plot(report, plot)
            finally:
                show = click.get_current_context().obj or functools.partial(_print, is_long=is_long)
                show(report)

        return (
            click.option("--plot", help="FILE.png, .svg or .pdf.")(command) if can_plot else command
        )

    return decorate


def _print(report: Any, is_long: bool) -> None:
    from otfs_bench._gate import FAILURES

    click.echo(
        f"{report.tables[0]}\n\n--json, --csv and --plot keep the rest." if is_long else report
    )
    if failures := report.rows(FAILURES):
        more = f", and {len(failures) - 1} more" * (len(failures) > 1)
        raise OtfsError(f"{failures[0]['detector']}: {failures[0]['failure']}{more}")


def gated(
    figure: str, flag: str, what: str, tolerance: str
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let a command fail against a limit on `what`, or against an earlier result."""

    def decorate(measure: Callable[..., Any]) -> Callable[..., Any]:
        @click.option(
            flag,
            "limit",
            type=options.SHARE,
            metavar="NUMBER",
            help=f"Fail if {what} is above this.",
        )
        @click.option("--against", metavar="FILE.json", help="Fail if it is worse than in this.")
        @click.option(
            "--tolerance", type=options.SHARE, help=f"Of --against.  [default: {tolerance}]"
        )
        @functools.wraps(measure)
        def command(limit: Any, against: Any, tolerance: Any, **settings: Any) -> Any:
            from otfs_bench import _gate

            gate = _gate.Gate(getattr(_gate, figure), limit, against, tolerance)
            return gate.judge(measure(**settings), settings["seed"])

        return command

    return decorate
