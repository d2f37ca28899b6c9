"""Latency around `Detector.detect`, with every case taking turns in one run."""

import functools
import multiprocessing
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from otfs_runtime import Detector, Frames, Link
from otfs_runtime.internal import check_count, check_number, require, tracked

from ._data_link import DataLink
from ._report import Row, Table

SUBCARRIER_SPACING = 30e3
SETTINGS = ("data", "grid", "snr_db", "paths", "taps", "wrap", "antennas", "batch", "threads")
_TURN_S = 0.05
# Adaptive effort makes the time depend on the frame, so a longer run draws more of them.
_POOL_VALUES_A_SECOND = 1 << 20
_FEWEST_POOL_FRAMES = 16
_MOST_POOL_VALUES = 1 << 24


@dataclass(frozen=True)
class Case:
    detector: str
    link: Link
    batch: int = 1
    threads: int = 1

    def __post_init__(self) -> None:
        check_count("batch", self.batch, 1, 1 << 16)
        check_count("threads", self.threads, 1, 256)


# Gives a case's detector. It is sent to another process to measure memory, so it must pickle.
OpenCase = Callable[[str, Link, int], Detector]


def air_time(link: Link) -> float:
    """A frame's seconds on the air, at the paper's subcarrier spacing."""
    return link.doppler_bins / SUBCARRIER_SPACING


class _Timer:
    """Calls a detector on one batch after another, as a receiver would."""

    def __init__(
        self,
        case: Case,
        detector: Detector,
        seed: int,
        seconds: float = 0,
        simulate: Callable[[Link, int, int], Frames] = Link.simulate,
    ) -> None:
        link = case.link
        size = case.batch * link.delay_bins * link.doppler_bins * link.antennas
        size *= link._tap_count if link._has_taps else 1
        fewest = _FEWEST_POOL_FRAMES * size // case.batch if seconds else 0
        pool = min(max(round(seconds * _POOL_VALUES_A_SECOND), fewest), _MOST_POOL_VALUES)
        self.batches = max(1, pool // size)
        self._frames = simulate(link, self.batches * case.batch, seed)
        self.case, self.detector = case, detector
        self.seconds: list[float] = []

    def call(self) -> float:
        index, frames = len(self.seconds) % self.batches, self._frames
        part = (
            index
            if self.case.batch == 1
            else slice(index * self.case.batch, (index + 1) * self.case.batch)
        )
        y, channel = frames.y[part], frames.channel[part]
        arrays = [each for each in vars(channel).values() if not isinstance(each, int)]
        start = time.perf_counter()
        self.detector.detect(y, type(channel)(*arrays), frames.noise_var)
        return time.perf_counter() - start

    def take_turn(self) -> None:
        end = time.perf_counter() + _TURN_S
        self.call()  # the last case has pushed this one out of the caches
        self.seconds.append(self.call())
        while time.perf_counter() < end:
            self.seconds.append(self.call())


def measure_latency(
    cases: Sequence[Case],
    open_case: OpenCase,
    *,
    seconds: float,
    seed: int = 0,
    memory: bool = True,
    progress: bool = False,
) -> list[Row]:
    """Time each case for about `seconds`. A call includes building the channel."""
    check_number("seconds", seconds, 0.01, 1e5)
    simulate = functools.cache(Link.simulate)  # cases on one link share its frames
    timers = [
        _Timer(case, open_case(case.detector, case.link, case.threads), seed, seconds, simulate)
        for case in tracked(cases, "case", progress, desc="loading")
    ]
    with require("threadpoolctl", "bench", "timing").threadpool_limits(1):
        for timer in tracked(timers, "case", progress, desc="warming up"):
            for _ in range(3):
                timer.call()
        for _ in tracked(range(max(2, round(seconds / _TURN_S))), "round", progress, desc="timing"):
            for timer in timers:
                timer.take_turn()
    return [
        _row(timer) | {"peak_mb": _peak_mb(timer.case, open_case, seed) if memory else None}
        for timer in tracked(timers, "case", progress, desc="weighing")
    ]


def _row(timer: _Timer) -> Row:
    case, link, times = timer.case, timer.case.link, np.array(timer.seconds)
    median, mean = float(np.median(times)), float(times.mean())
    return {
        "detector": case.detector,
        "backend": timer.detector.backend,
        "effort": timer.detector.effort,
        "modulation": link.modulation,
        "grid": f"{link.delay_bins}x{link.doppler_bins}",
        **channel_columns(link),
        "batch": case.batch,
        "threads": case.threads,
        "calls": len(times),
        "distinct_frames": min(len(times), timer.batches) * case.batch,
        "median_us": 1e6 * median,
        "mean_us": 1e6 * mean,
        "p99_us": 1e6 * float(np.quantile(times, 0.99)) if len(times) >= 200 else None,
        "p99.9_us": 1e6 * float(np.quantile(times, 0.999)) if len(times) >= 2000 else None,
        "worst_us": 1e6 * float(times.max()),
        "frames_per_s": case.batch / mean,
        "ns_per_symbol": 1e9 * mean / (case.batch * link.delay_bins * link.doppler_bins),
        "air_time_us": 1e6 * air_time(link),
        "real_time_factor": case.batch * air_time(link) / mean,
    }


def channel_columns(link: Link) -> Row:
    taps = {"taps": link._tap_count, "wrap": link._guard.wrap} if link._has_taps else {}
    paths = {} if "paths" in link._unused else {"paths": link.paths}
    data = {"data": link.profile} if isinstance(link, DataLink) else {}
    return data | {"snr_db": link.snr_db} | paths | {"antennas": link.antennas} | taps


def _peak_mb(case: Case, open_case: OpenCase, seed: int) -> float | None:
    """The peak resident memory of a fresh process that loads the detector and runs it."""
    if "compile" in case.detector:  # it would compile all over again
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_weigh, case, open_case, seed).result()


def _run_and_weigh(case: Case, open_case: OpenCase, seed: int) -> float:
    timer = _Timer(case, open_case(case.detector, case.link, case.threads), seed)
    timer.call()
    timer.call()
    return peak_mb()


def peak_mb() -> float:
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return float(
            require("psutil", "bench", "measuring memory").Process().memory_info().peak_wset / 1e6
        )
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def latency_table(rows: list[Row], more: str = "") -> Table:
    settings = [key for key in SETTINGS if any(key in row for row in rows)]
    varying = [key for key in settings if len({row.get(key) for row in rows}) > 1]
    fixed = ", ".join(f"{key} {rows[0][key]}" for key in settings if key not in varying)
    figures = [
        "calls",
        "median_us",
        "mean_us",
        "p99_us",
        "p99.9_us",
        "worst_us",
        "frames_per_s",
        "ns_per_symbol",
        "real_time_factor",
        "peak_mb",
        "BER",
    ]
    shown = [
        "detector",
        "backend",
        *varying,
        *(key for key in figures if any(row.get(key) for row in rows)),
    ]
    note = (
        "Rates come from the mean. A real-time factor above 1 keeps up with the air. p99 needs 200 "
        "calls, and p99.9 needs 2,000."
    )
    return Table(
        "latency", "Latency of detect" + (f": {fixed}" if fixed else ""), rows, shown, note + more
    )
