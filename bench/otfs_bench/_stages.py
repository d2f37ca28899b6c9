"""Where the native kernel's time and memory go, and how near it comes to the core's peak."""

import time

import numpy as np

from otfs_runtime import Detector, Link
from otfs_runtime.internal import COUNTS, STAGES, NativeBackend, batch_for, kernel, scaled_inputs

from . import _published
from ._flops import kernel_multiply_adds, mean_distinct_delays
from ._latency import channel_columns
from ._report import Row


def peak_multiply_adds(instruction_set: str) -> float:
    """Single-precision multiply-adds a second on one core, the best of several tries."""
    best = 0.0
    for _ in range(10):
        start = time.perf_counter()
        count = kernel().multiply_adds(instruction_set, 2_000_000)
        best = max(best, count / (time.perf_counter() - start))
    return best


def stage_row(name: str, detector: Detector, link: Link, seed: int) -> Row | None:
    """Microseconds per frame in each stage, or None for a back end that is not `native`.

    Fixed effort also gets its share of the core's peak, and adaptive effort the work that it did.
    """
    # Adaptive effort varies from frame to frame, so it takes more of them, unless they are large.
    many = detector.effort == "adaptive" and not link._has_taps
    backend, count = detector._backend, batch_for(detector.spec, 1 << (19 if many else 16))
    if not isinstance(backend, NativeBackend):
        return None
    frames = link.simulate(count, seed)
    inputs = scaled_inputs(frames.y, frames.channel, np.array(frames.noise_var), None, slice(None))
    outputs = (
        np.empty(frames.bits.shape, np.float32),
        np.empty(frames.bits.shape[:-1], np.complex64),
    )
    plain, timed = [], []
    for _ in range(7):
        totals = backend.time_stages(inputs, *outputs)
        timed.append([totals[stage] for stage in STAGES])
        start = time.perf_counter()
        backend.run(inputs, *outputs)
        plain.append((time.perf_counter() - start) / count)
    # Reading the clock slows the kernel, so the stages share out the time of an untimed run.
    total, stages = float(np.median(plain)), np.median(timed, axis=0)
    memory = backend.workspace_bytes(link._tap_count * link._has_taps, link._guard.wrap)
    if backend.effort == "fixed":
        peak = peak_multiply_adds(backend.instruction_set)
        products = kernel_multiply_adds(detector.spec, mean_distinct_delays(frames.channel))
        work = {"peak GFMA/s": peak / 1e9, "share of peak": products / total / peak}
    else:
        work = {name: totals[name] / count for name in COUNTS}
    return (
        {"detector": name, "grid": f"{link.delay_bins}x{link.doppler_bins}"}
        | channel_columns(link)
        | dict(zip(STAGES, (1e6 * total * stages / stages.sum()).tolist(), strict=True))
        | {"total": 1e6 * total}
        | work
        | {"bytes a symbol": round(memory / outputs[1][0].size)}
    )


def published_stage_rows() -> list[Row]:
    rows: list[Row] = []
    for paths in (4, 8):
        stages = {stage: 1e3 * _published.STAGE_MS[stage][paths] for stage in STAGES}
        label = {
            "detector": "the paper's AMP-GNN on an RTX 3090, as published",
            "grid": "64x16",
            "paths": paths,
        }
        rows.append(label | stages | {"total": sum(stages.values())})
    return rows
