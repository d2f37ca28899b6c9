"""Operation counts: the paper's, the exported graph's and the native kernel's."""

import json
import math
import tempfile
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

from otfs_runtime import Channel, Link, ModelSpec, Qam, TapChannel
from otfs_runtime.internal import (
    AnyChannel,
    ModelFile,
    input_shapes,
    require_onnxruntime,
    tensor_dtype,
    tracked,
)

from . import _published
from ._baselines import PAPER_IDI_TAPS
from ._report import Row, Table

_PAPER = ModelSpec(idi_taps=PAPER_IDI_TAPS)
_NODES = 2 * _PAPER.delay_bins * _PAPER.doppler_bins
_ARITHMETIC = {"Add", "Sub", "Mul", "Div", "Pow", "Reciprocal"}
_REDUCTIONS = {"ReduceSum", "ReduceMean", "ReduceMax"}


def _dense(*widths: int) -> int:
    return sum(a * b for a, b in pairwise(widths))


def paper_flops(paths: int, node_pairs: int) -> dict[str, int]:
    """The appendix's formulas, in which a multiply-add is one FLOP and activations are free."""
    spec, entries = _PAPER, _NODES * 2 * paths * (2 * PAPER_IDI_TAPS + 1)
    size, hidden = spec.node_size, spec.hidden_size
    node_rounds = _NODES * spec.iterations * spec.rounds
    return {
        "AMP": (4 * entries + 9 * _NODES) * spec.iterations,
        "aggregation": (node_pairs - _NODES * spec.iterations) * (size + 1) * spec.rounds,
        "message MLP": node_rounds * _dense(2 * size + 1, *spec.mlp_sizes, size),
        "GRU": node_rounds * (3 * hidden * (size + 2 + hidden) + 11 * hidden),
        "update layer": node_rounds * size * hidden,
        "readout": _NODES * spec.iterations * _dense(size, *spec.mlp_sizes, 4),
    }


def node_pairs(channel: Channel, link: Link, idi_taps: int = 0, progress: bool = False) -> float:
    """The mean number of neighbours of a real node, itself included as in the paper.

    With `idi_taps` = 0 only the main taps make edges.
    """
    spread = np.arange(-2 * idi_taps, 2 * idi_taps + 1)
    counts = []
    each = tracked(channel.delays, "channel", progress, desc="node pairs")
    for delays, bins in zip(each, np.round(channel.dopplers), strict=True):
        lags = (delays[:, None] - delays)[..., None] % link.delay_bins
        shifts = ((bins[:, None] - bins)[..., None] + spread) % link.doppler_bins
        counts.append(2 * len(np.unique(lags * link.doppler_bins + shifts)) - 1)
    return float(np.mean(counts))


def graph_counts(model: ModelFile) -> Row:
    """What one frame costs in an exported graph, from the tensor shapes of a real run."""
    ort = require_onnxruntime("cpu", "counting a graph's operations")
    options, shapes = ort.SessionOptions(), input_shapes(model.spec)
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.add_session_config_entry("session.load_model_format", "ONNX")
    with tempfile.TemporaryDirectory() as folder:
        options.enable_profiling, options.profile_file_prefix = True, str(Path(folder, "run"))
        session = ort.InferenceSession(
            model.graph_bytes(), options, providers=["CPUExecutionProvider"]
        )
        session.run(
            None, {name: np.ones((1, *shapes[name]), tensor_dtype(name)) for name in shapes}
        )
        events = json.loads(Path(session.end_profiling()).read_bytes())
    counts: Counter[str] = Counter()
    for node in (event["args"] for event in events if "output_type_shape" in event.get("args", {})):
        inputs, outputs = (
            [next(iter(each.values())) for each in node[f"{side}_type_shape"]]
            for side in ("input", "output")
        )
        operator, size = node["op_name"], math.prod(outputs[0])
        if operator in ("MatMul", "Conv"):
            counts["matrix multiply-adds"] += size * inputs[0][-1 if operator == "MatMul" else 1]
        elif operator in _ARITHMETIC or operator in _REDUCTIONS:
            counts["other arithmetic"] += math.prod(inputs[0]) if operator in _REDUCTIONS else size
        elif operator.startswith("Gather"):
            counts["values gathered"] += size
    order = ("matrix multiply-adds", "other arithmetic", "values gathered")
    return {"nodes": model.operators().total()} | {key: counts[key] for key in order}


def kernel_multiply_adds(spec: ModelSpec, distinct_delays: float) -> int:
    """The native kernel's multiply-adds in GNN layers and products with the channel, for one frame.

    Activations, DFTs and element-wise steps come on top, so this is a floor.
    """
    symbols, size, hidden, mlp = (
        spec.delay_bins * spec.doppler_bins,
        spec.node_size,
        spec.hidden_size,
        spec.mlp_sizes,
    )
    axes = Qam(spec.modulation)._axes
    if spec.family == "vamp-gnn":
        products = 2 * spec.cg_steps + 2 * bool(spec.rounds)
        layers = spec.rounds * (_dense(6, *mlp, size) + 3 * hidden * (size + hidden)) + _dense(
            hidden, *mlp, 2
        )
    else:
        products, outputs = 13, 2 + len(Qam(spec.modulation).levels)
        layers = spec.rounds * (_dense(2 * size + 1, *mlp, size) + 3 * hidden * (size + 3 + hidden))
        layers += (spec.rounds - 1) * hidden * size + _dense(hidden, *mlp, outputs)
        layers -= (2 * size + 1 - 6) * mlp[0]  # the first round's folded layer has six inputs
    return round(
        spec.iterations
        * symbols
        * (axes * layers * bool(spec.rounds) + 4 * products * spec.antennas * distinct_delays)
    )


def mean_distinct_delays(channel: AnyChannel) -> float:
    """On one antenna."""
    if isinstance(channel, TapChannel):
        return float(channel.taps.shape[-2])
    rows = channel.delays.reshape(-1, channel.delays.shape[-1])
    return float(np.mean([len(set(delays)) for delays in rows.tolist()]))


def flops_tables(
    models: Mapping[str, ModelFile], frames: int, seed: int, progress: bool = False
) -> list[Table]:
    links = {paths: Link(paths=paths) for paths in (4, 8)}
    channels = {
        paths: link._draw_paths(frames, np.random.default_rng(seed))
        for paths, link in links.items()
    }
    steps, pairs = [], []
    for name, by_paths in _published.NODE_PAIRS.items():
        for paths, published in by_paths.items():
            counts, row = paper_flops(paths, published), {"detector": name, "paths": paths}
            total = sum(counts.values())
            steps.append(
                row
                | {key: value for key, value in counts.items() if key != "GRU"}
                | {"GRU, published": _published.GRU_FLOPS, "GRU, corrected": counts["GRU"]}
                | {
                    "total, published": total - counts["GRU"] + _published.GRU_FLOPS,
                    "total, corrected": total,
                }
            )
            measured = node_pairs(
                channels[paths], links[paths], PAPER_IDI_TAPS * name.endswith("v2"), progress
            )
            pairs.append(
                row | {"published": published / _NODES / _PAPER.iterations, "measured": measured}
            )
    ours = [
        {"model": name}
        | graph_counts(model)
        | {
            f"native, P={paths}": kernel_multiply_adds(model.spec, mean_distinct_delays(channel))
            for paths, channel in channels.items()
            if not model.spec._is_custom
        }
        for name, model in models.items()
    ]
    return [
        Table(
            "paper_flops",
            "The paper's FLOPs per frame, from its formulas and node pairs",
            steps,
            note="The published GRU term does not follow from the paper's own formula; the "
            "corrected one does.",
        ),
        Table(
            "graph",
            "What we run, per frame",
            ours,
            note="The graph is padded to max_paths. The native columns count multiply-adds "
            "in layers and channel products.",
        ),
        Table("node_pairs", f"Neighbours of a node, measured on {frames} channels", pairs),
    ]
