"""The whole receiver on a simulated recording: its BER against a genie's, its speed and delay."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otfs_runtime import (
    Detector,
    FrameFormat,
    Link,
    Receiver,
)
from otfs_runtime.internal import load_for, tracked

from ._air import SimulatedAir
from ._awkward import awkward_table
from ._refinement import refinement_table
from ._replay import replay_table
from ._report import Row, Table

_ROUNDS = 5
_LIVE_CHUNK = 128
_CODE_RATE = 3 / 4


class _Run(NamedTuple):
    refine: int
    threads: int
    chunk: int


def receiver_tables(
    link: Link,
    load: Callable[..., Detector],
    frames: int,
    threads: Sequence[int],
    chunks: Sequence[int],
    seed: int,
    progress: bool = False,
) -> list[Table]:
    """`load(frame_format, threads=...)` gives the detector to measure."""
    link = dataclasses.replace(link, max_delay=min(link.max_delay, link.delay_bins // 4))
    own = ("modulation", "delay_bins", "doppler_bins", "max_delay")
    frame_format = FrameFormat(**{name: getattr(link, name) for name in own})
    detectors = {count: load(frame_format, threads=count) for count in {1, *threads}}
    receiver = Receiver(frame_format, detectors[1])
    air, reference = (
        SimulatedAir(frame_format, link, frames, seed, progress),
        load_for(frame_format),
    )
    genie = air.genie_errors(reference, progress)
    cases = [_Run(8, count, size) for size in chunks for count in threads]
    cases.append(_Run(0, threads[0], chunks[-1]))
    rows: dict[_Run, list[Row]] = {case: [] for case in cases}
    # The cases take turns, so that a machine's changing speed bears on them alike.
    for case in tracked(cases * _ROUNDS, "run", progress, desc="receiving"):
        rows[case].append(_measure(air, detectors[case.threads], case, genie))
    medians = [sorted(each, key=lambda row: row["MS/s"])[_ROUNDS // 2] for each in rows.values()]
    channel = f"P={link.paths}" if air.has_paths else f"{link.profile} at {link.speed_kmh:g} km/h"
    title = f"Receiver: {link.modulation}, {channel}, {link.snr_db:g} dB, {frames} frames"
    note = (
        f"The detector is {receiver.detector.spec.family} on {receiver.detector.backend}, at "
        f"{receiver.detector.effort} effort. With the true start, offset, channel and noise, the "
        f"default detector's BER is {genie / air.bits.size:.2e}. "
        "A missed frame counts as half wrong. The air rate is "
        f"{air.frame_format.sample_rate / 1e6:g} MS/s. Each row is the median of {_ROUNDS} runs."
    )
    shown = [*_Run._fields, "missed", "false", "ber", "vs true channel", "MS/s"]
    stages = [column for column in medians[0] if column.endswith("(µs)")]
    profile = [{key: row[key] for key in [*_Run._fields, *stages]} for row in medians]
    coded = SimulatedAir(replace(frame_format, code_rate=_CODE_RATE), link, frames, seed, progress)
    new_receiver = functools.partial(Receiver, frame_format, detectors[1])
    tables = [
        Table("receiver", title, medians, shown, note),
        Table("stages", "Time per frame, summed over the threads", profile),
        _delay_table(air, receiver),
        replay_table([air, coded], detectors[1]),
        awkward_table(new_receiver, frames, seed, progress),
    ]
    if air.has_paths:
        tables.append(refinement_table(reference, link, frames, seed, progress))
    return tables


def _measure(air: SimulatedAir, detector: Detector, case: _Run, genie: int) -> Row:
    receiver = Receiver(air.frame_format, detector, refine=case.refine)
    chunks, count = air.chunks(case.chunk), len(air.bits)
    begun = time.perf_counter()
    found = list(receiver.receive(chunks))
    rate = len(air.samples) / (time.perf_counter() - begun)
    nearest, errors = air.paired(found), air.errors(found)
    return (
        case._asdict()
        | {"missed": count - len(nearest), "false": len(found) - len(nearest)}
        | {"ber": errors / air.bits.size, "vs true channel": errors / genie if genie else None}
        | {"MS/s": rate / 1e6, "real_time_factor": rate / air.frame_format.sample_rate}
        | {f"{stage} (µs)": 1e6 * spent / count for stage, spent in receiver.seconds.items()}
    )


def _delay_table(air: SimulatedAir, receiver: Receiver) -> Table:
    """As if each chunk came at its time on the air, and waited while the receiver was busy.

    A chunk's time is its median over the rounds, which leaves out the operating system's pauses.
    """
    chunks = air.chunks(_LIVE_CHUNK)
    seconds = np.zeros((_ROUNDS, len(chunks)))
    for row in seconds:
        outputs = []
        for place, chunk in enumerate(chunks):
            begun = time.perf_counter()
            outputs.append(receiver.feed(chunk))
            row[place] = time.perf_counter() - begun
        receiver.flush()
    rate, clock, fed, waits, delays = air.frame_format.sample_rate, 0.0, 0, [], []
    for chunk, found, spent in zip(chunks, outputs, np.median(seconds, 0).tolist(), strict=True):
        fed += len(chunk)
        clock = max(clock, fed / rate) + spent
        for index in (each for each in map(air.index_of, found) if each is not None):
            end = int(air.starts[index]) + air.frame_format.samples_per_frame
            waits.append(1e6 * (fed - end) / rate)
            delays.append(1e6 * (clock - end / rate))
    rows: list[Row] = [
        {
            "part": name,
            "median (µs)": statistics.median(each),
            "p99 (µs)": np.quantile(each, 0.99).item(),
        }
        for name, each in (("waiting for samples", waits), ("the whole delay", delays))
        if each
    ]
    title = f"From a frame's last sample to its bits, on one thread with chunks of {_LIVE_CHUNK}"
    return Table("delay", title, rows)
