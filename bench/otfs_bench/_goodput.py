"""What a link delivers from raw samples: its block error rate and goodput."""

import time
from collections.abc import Sequence

import numpy as np

from otfs_runtime import FrameFormat, Link, Receiver
from otfs_runtime.internal import tracked

from ._air import SimulatedAir
from ._report import Row, Table

_CHUNK = 8192


def goodput_table(
    cases: Sequence[tuple[FrameFormat, Link]], frames: int, seed: int, progress: bool
) -> Table:
    rows = [_measure(*case, frames, seed) for case in tracked(cases, "run", progress)]
    note = (
        "A block is a frame, and is in error if it is missed or has a wrong bit. The goodput "
        "counts the other frames' message bits over the whole air time. `undetected` counts the "
        "wrong frames that were not marked as damaged. `load` is the CPU time over the air time."
    )
    return Table("goodput", f"Block error rate and goodput, of {frames} frames", rows, note=note)


def _measure(frame_format: FrameFormat, link: Link, frames: int, seed: int) -> Row:
    air = SimulatedAir(frame_format, link, frames, seed, progress=False)
    receiver, chunks = Receiver(frame_format), air.chunks(_CHUNK)
    begun = time.process_time()
    found = list(receiver.receive(chunks))
    spent, seconds = time.process_time() - begun, len(air.samples) / frame_format.sample_rate
    right = [
        frame for k, frame in air.paired(found).items() if np.array_equal(frame.bits, air.bits[k])
    ]
    return {
        "profile": link.profile,
        "modulation": link.modulation,
        "code_rate": frame_format.code_rate,
        "snr_db": link.snr_db,
        "bler": 1 - len(right) / frames,
        "Mbit/s": len(right) * frame_format.bits_per_frame / seconds / 1e6,
        "undetected": sum(not k.damaged for k in found) - sum(not k.damaged for k in right),
        "load": spent / seconds,
    }
