"""Clean-ups of a traced graph that change no value.

onnxscript's optimiser does the same, but takes half a minute on graphs of this length.
"""

from collections.abc import Mapping

import onnx
from onnx import GraphProto, ModelProto, NodeProto

from ._products import match_axes

_RESHAPING = ("Reshape", "Unsqueeze")


def tidy(model: ModelProto, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Store each constant once, drop needless nodes, and give short names and shapes."""
    graph = model.graph
    outputs = {value.name for value in graph.output}
    alias: dict[str, str] = {}
    seen: dict[bytes, list[str]] = {}
    producers: dict[str, NodeProto] = {}
    for node in graph.node:
        node.input[:] = [alias.get(name, name) for name in node.input]
        source = producers.get(node.input[0]) if node.input else None
        if node.op_type == "Reshape" and source is not None and source.op_type in _RESHAPING:
            node.input[0] = source.input[0]
        key = b"|".join(
            [node.op_type.encode(), *map(str.encode, node.input)]
            + [attribute.SerializeToString() for attribute in node.attribute]
        )
        if not outputs.isdisjoint(node.output):
            producers |= dict.fromkeys(node.output, node)
        elif node.op_type == "Identity":
            alias[node.output[0]] = node.input[0]
        elif key in seen:
            alias |= zip(node.output, seen[key], strict=True)
        else:
            seen[key] = list(node.output)
            producers |= dict.fromkeys(node.output, node)
    _keep_needed(graph, outputs)
    for value in (*graph.input, *graph.output):
        dims = value.type.tensor_type.shape.dim
        for dim, length in zip(dims[1:], shapes[value.name], strict=True):
            dim.dim_value = length
    match_axes(model)
    _keep_needed(graph, outputs)
    _rename(graph)


def _keep_needed(graph: GraphProto, outputs: set[str]) -> None:
    """Drop what no output depends on, and turn Constant nodes into initializers."""
    needed, nodes, tensors = set(outputs), [], list(graph.initializer)
    for node in reversed(graph.node):
        if node.op_type == "Constant":
            tensor = onnx.helper.get_attribute_value(node.attribute[0])
            tensor.name = node.output[0]
            tensors.append(tensor)
        elif not needed.isdisjoint(node.output):
            needed.update(node.input)
            nodes.append(node)
    kept = GraphProto(node=nodes[::-1], initializer=[t for t in tensors if t.name in needed])
    for field in ("node", "initializer", "value_info"):
        graph.ClearField(field)
    graph.MergeFrom(kept)


def _rename(graph: GraphProto) -> None:
    names = {"": ""} | {value.name: value.name for value in (*graph.input, *graph.output)}
    for tensor in graph.initializer:
        tensor.name = names.setdefault(tensor.name, f"c{len(names)}")
    for index, node in enumerate(graph.node):
        node.name = f"{node.op_type}{index}"
        node.input[:] = [names[name] for name in node.input]
        node.output[:] = [names.setdefault(name, f"t{len(names)}") for name in node.output]
