"""An engine's layers and memory as TensorRT counts them, and a guess at its speed."""

import math
from collections.abc import Mapping

from otfs_runtime.internal import (
    DEFAULT_MAX_BATCH,
    ModelFile,
    build,
    find_library,
    frame_shapes,
    tracked,
)

from ._flops import graph_counts
from ._report import Row, Table

_LAYER_US = (2.0, 5.0)
_OPERATIONS_PER_US, _BYTES_PER_US = 5e5, 1e4
_ASSUMPTIONS = (
    "The times are estimates, and were not measured on a GPU. They assume that a layer in a CUDA "
    f"graph takes {_LAYER_US[0]:g} to {_LAYER_US[1]:g} µs. They add the graph's arithmetic and "
    f"gathered values at {_OPERATIONS_PER_US / 1e6:g} trillion a second, and copies of the inputs "
    f"and outputs at {_BYTES_PER_US / 1e3:g} GB/s. They leave out the receiver's work on the CPU."
)


def engine_table(models: Mapping[str, ModelFile], progress: bool = False) -> Table:
    library, rows = find_library(), []
    for name in tracked(list(models), "engine", progress, desc="building"):
        _, size = build(library, models[name], DEFAULT_MAX_BATCH, 1)
        scratch = None if size.scratch_bytes is None else size.scratch_bytes / 1e6
        row: Row = {"model": name, "shaped for": models[name].target}
        row |= {"layers": size.layers, "scratch (MB)": scratch}
        rows.append(row | (_estimates(models[name], size.layers) if size.layers else {}))
    title = f"Engines from {library.name} {library.version}, for up to {DEFAULT_MAX_BATCH} frames"
    return Table("engines", title, rows, note=_ASSUMPTIONS)


def _estimates(model: ModelFile, layers: int) -> Row:
    work = sum(count for key, count in graph_counts(model).items() if key != "nodes")
    copied = 4 * sum(map(math.prod, frame_shapes(model.spec).values()))
    each_frame = work / _OPERATIONS_PER_US + copied / _BYTES_PER_US
    alone, batch = (
        [layers * each + frames * each_frame for each in _LAYER_US]
        for frames in (1, DEFAULT_MAX_BATCH)
    )
    slow, fast = (round(1e6 * DEFAULT_MAX_BATCH / each, -2) for each in reversed(batch))
    return {
        "estimated ms for one frame": f"{alone[0] / 1e3:.1f} to {alone[1] / 1e3:.1f}",
        "estimated frames/s in batches": f"{slow:,.0f} to {fast:,.0f}",
    }
