"""Benchmark results: tables to print, and JSON and CSV files that say how to replay them."""

import csv
import dataclasses
import importlib.metadata
import io
import json
import os
import platform
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tabulate import tabulate

from otfs_runtime import OtfsError
from otfs_runtime.internal import StrPath, check_keys, check_version, read_limited, write_atomically

from ._fields import OBJECT, TEXT, WHOLE, check_fields

FORMAT_VERSION = 1
_PACKAGES = (
    "otfs-deploy numpy scipy torch onnxruntime onnxruntime-gpu openvino tensorrt tensorrt-rtx "
    "triton sionna sionna-no-rt"
)

_ODD_NAMES = "backslashreplace"  # a file name in the command need not be UTF-8

Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """Rows under a `name` that programs can rely on. `shown` picks the columns to print."""

    name: str
    title: str
    rows: list[Row]
    shown: list[str] | None = None
    note: str = ""

    def __str__(self) -> str:
        columns = self.shown or list(dict.fromkeys(key for row in self.rows for key in row))
        cells = [[_cell(row.get(column)) for column in columns] for row in self.rows]
        body = tabulate(cells, columns, tablefmt="github", disable_numparse=True)
        return "\n".join([self.title, "", body, *(["", self.note] if self.note else [])])


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return (
            f"{value:.2e}"
            if 0 < abs(value) < 0.01
            else f"{value:,.0f}"
            if abs(value) >= 1000
            else f"{value:.3g}"
        )
    return f"{value:,}" if type(value) is int else str(value)


def environment() -> dict[str, Any]:
    """The CPU, and the versions that bear on a result."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES.split():
        for found in importlib.metadata.distributions(name=package):
            versions.setdefault(package, found.version)  # the first is the one that imports
    return {"cpu": _cpu_name(), "cores": os.cpu_count(), "versions": versions}


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    facts = {
        key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)
    }
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts.get('model')})"


@dataclass(frozen=True)
class Report:
    tables: list[Table]
    seed: int
    command: str = ""
    environment: dict[str, Any] = field(default_factory=environment)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.tables))

    def rows(self, table: str) -> list[Row]:
        return [row for each in self.tables if each.name == table for row in each.rows]

    def write_json(self, path: StrPath) -> None:
        content = {"format_version": FORMAT_VERSION} | dataclasses.asdict(self)
        text = json.dumps(content, ensure_ascii=False, indent=1) + "\n"
        write_atomically(path, text.encode(errors=_ODD_NAMES))

    def write_csv(self, path: StrPath) -> None:
        """All tables in one sheet, with the table's name and the run's details on every row."""
        check_fields("csv: the environment", self.environment, {"cpu": TEXT, "versions": OBJECT})
        versions = " ".join(
            f"{name}={version}" for name, version in self.environment["versions"].items()
        )
        run = {"command": self.command, "seed": self.seed, "cpu": self.environment["cpu"]}
        run |= {"versions": versions, "format_version": FORMAT_VERSION}
        rows = [{"table": table.name} | row for table in self.tables for row in table.rows]
        text = io.StringIO()
        writer = csv.DictWriter(text, [*dict.fromkeys(key for row in rows for key in row), *run])
        writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in (row | run).items()} for row in rows)
        write_atomically(path, text.getvalue().encode("utf-8-sig", _ODD_NAMES))

    @classmethod
    def read_json(cls, path: StrPath) -> "Report":
        data, where = read_limited(path, "results", 256 << 20), f"results: {path}"
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise OtfsError(f"{where} is truncated or is not a result file: {error}") from error
        if not isinstance(content, dict):
            raise OtfsError(f"{where} is not a result file: it holds no JSON object")
        check_fields(where, content, {"format_version": WHOLE})
        check_version(where, content.pop("format_version"), FORMAT_VERSION)
        kinds = {"tables": OBJECT.listed(), "seed": WHOLE, "command": TEXT, "environment": OBJECT}
        check_fields(where, {"command": ""} | content, kinds)
        check_keys(where, content, cls)
        content["tables"] = [
            _read_table(f"{where}, table {number}", table)
            for number, table in enumerate(content["tables"], 1)
        ]
        return cls(**content)


def _read_table(where: str, values: dict[str, Any]) -> Table:
    kinds = {"name": TEXT, "title": TEXT, "rows": OBJECT.listed()}
    kinds |= {"shown": TEXT.listed().or_null(), "note": TEXT}
    check_fields(where, {"shown": None, "note": ""} | values, kinds)
    check_keys(where, values, Table)
    return Table(**values)


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, such as a model's file name."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
