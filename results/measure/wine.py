"""A frame's time from the Windows wheel under Wine, over its time in this installation.

It first brings that wheel up to date. The two systems then take turns on the same frames.
"""

import argparse
import contextlib
import itertools
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

from otfs_bench import Report, Table
from otfs_bench._report import Row
from otfs_runtime.internal import kernel

_ROOT = Path(__file__).parents[2]
_IN_WINE = str(_ROOT / "scripts" / "in-wine")

_Timer = Callable[[str], float]


def _install_wheel() -> None:
    tag = f"cp3{sys.version_info.minor}"
    wheel = _ROOT / "dist" / f"otfs_deploy-{version('otfs-deploy')}-{tag}-{tag}-win_amd64.whl"
    variables = os.environ | {"PYTHON": sys.executable}
    subprocess.run([_ROOT / "scripts" / "build-dist", "windows"], env=variables, check=True)
    subprocess.run([_IN_WINE, "--install", wheel], env=variables, check=True)


@contextlib.contextmanager
def _timer(*python: str) -> Iterator[_Timer]:
    """Yields a function that gives the seconds for a frame of a case, in that Python."""
    command = [*python, str(Path(__file__).with_name("frame_timer.py"))]
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=variables, text=True) as process:

        def seconds(case: str) -> float:
            assert process.stdin is not None
            assert process.stdout is not None
            print(case, file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise SystemExit(f"{python[0]} ended while it timed {case}")
            return float(line)

        yield seconds


def _compare(case: str, linux: _Timer, wine: _Timer, turns: int) -> Row:
    _warming, *pairs = [(linux(case), wine(case)) for _ in range(1 + turns)]
    low, ratio, high = statistics.quantiles([theirs / ours for ours, theirs in pairs])
    return {
        "Linux, µs": 1e6 * statistics.median(ours for ours, _ in pairs),
        "Wine, µs": 1e6 * statistics.median(theirs for _, theirs in pairs),
        "ratio": ratio,
        "quartiles": f"{low:.2f} to {high:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, required=True)
    parser.add_argument("--json", required=True)
    given = parser.parse_args()
    if given.turns < 2:
        parser.error("--turns must be at least 2")
    _install_wheel()
    sets = [name for name in kernel().instruction_sets() if name != "portable"]
    with _timer(sys.executable) as linux, _timer(_IN_WINE, "python") as wine:
        rows = [
            {"job": job, "channel": channel, "code": code}
            | _compare(f"{job} {channel} {code}", linux, wine, given.turns)
            for job, channel, code in itertools.product(
                ("detect", "receive"), ("paper", "eva"), sets
            )
        ]
    Report([Table("frame", "A frame's median time", rows)], seed=0).write_json(given.json)


if __name__ == "__main__":
    main()
