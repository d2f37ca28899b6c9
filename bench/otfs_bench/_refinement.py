"""What `refine` makes of inexact gains."""

import dataclasses

from otfs_runtime import Detector, Link, refine
from otfs_runtime.internal import DEFAULT_PASSES, tracked

from ._report import Row, Table

_REFINED_AT_ONCE = 100


def refinement_table(
    detector: Detector, link: Link, frames: int, seed: int, progress: bool
) -> Table:
    batch = dataclasses.replace(link, csi_error_db=-20.0).simulate(frames, seed)
    cases = [
        ("true", batch.true_channel, 0),
        *(("−20 dB error", batch.channel, n) for n in (0, 1, 3, DEFAULT_PASSES)),
    ]
    errors = [0] * len(cases)
    for start in tracked(range(0, frames, _REFINED_AT_ONCE), "batch", progress, desc="refinement"):
        part = slice(start, start + _REFINED_AT_ONCE)
        for index, (_, channel, passes) in enumerate(cases):
            result = refine(detector, batch.y[part], channel[part], batch.noise_var, passes=passes)
            errors[index] += int((result.detection.bits != batch.bits[part]).sum())
    bers = [count / batch.bits.size for count in errors]
    rows: list[Row] = [
        {
            "gains": name,
            "passes": passes,
            "ber": ber,
            "vs true channel": ber / bers[0] if bers[0] else None,
        }
        for (name, _, passes), ber in zip(cases, bers, strict=True)
    ]
    return Table("refinement", "Refining a channel that the user supplies, with no pilot", rows)
