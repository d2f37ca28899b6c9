"""The fused kernel's instructions, counted from its machine code, and a guess at its speed."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from otfs_runtime import Channel, Link, ModelSpec
from otfs_runtime.internal import (
    PRECISIONS,
    Array,
    Inputs,
    ModelFile,
    count_instructions,
    scaled_inputs,
    tracked,
)

from ._parity import working_link
from ._report import Row, Table

_CAPABILITY, _FRAMES = "9.0", 8
_MULTIPROCESSORS, _HERTZ = 132, 1.755e9  # of an H100 SXM
_INSTRUCTIONS_A_CYCLE = (1, 2)
# No two pairs of these delays have one lag, so eight paths on them are the most work.
_GOLOMB_RULER = (0, 1, 4, 9, 15, 22, 32, 34)
_ASSUMPTIONS = (
    "The counts are upper bounds: the machine code's loops times their trips, with every branch "
    "taken. The rates are estimates, and were not measured on a GPU. They assume that each of an "
    f"H100's {_MULTIPROCESSORS} multiprocessors, at {_HERTZ / 1e9:g} GHz, issues "
    "{} to {} of its four warp instructions a cycle.".format(*_INSTRUCTIONS_A_CYCLE)
)


def kernel_table(models: Mapping[str, ModelFile], seed: int, progress: bool = False) -> Table:
    cases = [
        (name, dataclasses.replace(model, spec=spec), channel, inputs)
        for name, model in models.items()
        for spec in (dataclasses.replace(model.spec, precision=each) for each in PRECISIONS)
        for channel, inputs in _channels(spec, seed).items()
    ]
    rows: list[Row] = []
    for name, model, channel, inputs in tracked(cases, "count", progress, desc="counting"):
        count = count_instructions(model, _CAPABILITY, inputs)
        slow, fast = (
            round(_MULTIPROCESSORS * _HERTZ * each / count, -4) for each in _INSTRUCTIONS_A_CYCLE
        )
        row: Row = {"model": name, "layers": model.spec.precision, "channel": channel}
        row |= {"warp instructions": int(round(count, -3))}
        rows.append(row | {"estimated frames/s": f"{slow:,.0f} to {fast:,.0f}"})
    title = f"A frame in the fused kernel, for compute capability {_CAPABILITY}"
    return Table("kernels", title, rows, note=_ASSUMPTIONS)


def inputs_of(link: Link, frames: int, seed: int) -> tuple[Inputs, Array]:
    """New frames as a back end takes them, and their bits."""
    batch = link.simulate(frames, seed)
    given = (batch.y, batch.channel, np.asarray(batch.noise_var), batch.mask)
    return scaled_inputs(*given, slice(None)), batch.bits


def _channels(spec: ModelSpec, seed: int) -> dict[str, Inputs]:
    link = working_link(spec)
    usual, _ = inputs_of(link, _FRAMES, seed)
    delays = np.array([each for each in _GOLOMB_RULER if each < (spec.max_taps or spec.delay_bins)])
    delays = np.tile(delays[: spec.max_paths], (*usual.y.shape[1:-2], 1))
    paths = Channel(np.ones(delays.shape), delays, delays / 8)
    hard = scaled_inputs(usual.y, paths, usual.noise_var, None, slice(1))
    spread = {f"{delays.shape[-1]} paths, every lag distinct": hard} if spec.wrap == "frame" else {}
    return {f"the paper's, {link.paths} paths": usual} | spread
