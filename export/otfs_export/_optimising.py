"""A translated model to a lean one with a free batch size. No step changes a value."""

import onnx_ir as ir
from onnx import GraphProto, ModelProto
from onnx_ir.passes import common as passes
from onnxscript import optimizer, rewriter
from onnxscript.rewriter.rules.common import reshape_reshape_rule

from otfs_runtime import ModelSpec
from otfs_runtime.internal import frame_shapes, graph_name

from ._products import match_axes
from ._tracing import step_of

_LARGEST_FOLDED = 1 << 22  # values in a constant that is worked out now, and not in every run


def optimise(model: ir.Model, spec: ModelSpec) -> ModelProto:
    """These are the passes of onnxscript's `optimize`, less its other rules. Those take a third of
    an export's time, and find next to nothing in a detector."""
    passes.InlinePass()(model)
    _free_the_batch(model.graph, spec)
    optimizer.fold_constants(
        model,
        onnx_shape_inference=True,
        input_size_limit=_LARGEST_FOLDED,
        output_size_limit=_LARGEST_FOLDED,
    )
    ir.passes.Sequential(
        rewriter.RewritePass([reshape_reshape_rule]),
        passes.RemoveUnusedNodesPass(),
        passes.RemoveUnusedOpsetsPass(),
        passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        passes.DeduplicateInitializersPass(size_limit=_LARGEST_FOLDED),
        passes.CommonSubexpressionEliminationPass(),
        passes.NameFixPass(),
    )(model)
    for node in model.graph:
        node.name = step_of(node)
    proto = ir.to_proto(model)
    del proto.graph.value_info[:]
    if not spec._is_custom:
        match_axes(proto)
    _name(proto.graph)
    proto.graph.name = graph_name(spec.wrap)
    return proto


def _free_the_batch(graph: ir.Graph, spec: ModelSpec) -> None:
    """Forget the shapes of the example, which the optimiser would fold into the graph."""
    for node in graph:
        for value in node.outputs:
            value.shape = None
    for value, shape in zip(
        (*graph.inputs, *graph.outputs), frame_shapes(spec).values(), strict=True
    ):
        value.shape = ir.Shape(["batch", *shape])


def _name(graph: GraphProto) -> None:
    """Make the nodes' names unique, give tensors short ones, and drop the exporter's notes."""
    ends = (*graph.input, *graph.output)
    names = {"": ""} | {value.name: value.name for value in ends}
    for tensor in graph.initializer:
        tensor.name = names.setdefault(tensor.name, f"c{len(names)}")
    for index, node in enumerate(graph.node):
        node.name = f"{node.name}/{node.op_type}{index}".lstrip("/")
        node.input[:] = [names[name] for name in node.input]
        node.output[:] = [names.setdefault(name, f"t{len(names)}") for name in node.output]
    for part in (graph, *ends, *graph.initializer, *graph.node):
        part.ClearField("metadata_props")
