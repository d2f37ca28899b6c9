"""Give both factors of a matrix product the same leading axes, which changes no value.

ONNX Runtime's CUDA provider runs any other stack of products through lists of pointers, and copies
three such lists from the host each time.
"""

import math

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, helper, numpy_helper

_LARGEST = 1 << 18  # values in a matrix that is repeated for each frame


def match_axes(model: ModelProto) -> None:
    """A factor that lacks some axes has zeros of that shape added to it."""
    graph = model.graph
    known = onnx.shape_inference.infer_shapes(model).graph
    kinds = {each.name: each.type.tensor_type for each in (*known.value_info, *known.input)}
    constants = {each.name: each for each in graph.initializer}
    nodes: list[NodeProto] = []
    made: set[str] = set()

    def shape(name: str) -> list[int]:
        """With 0 for the batch axis."""
        if name in constants:
            return list(constants[name].dims)
        return [each.dim_value for each in kinds[name].shape.dim]

    def constant(name: str, values: np.typing.NDArray[np.generic]) -> str:
        if name not in made:
            made.add(name)
            graph.initializer.append(numpy_helper.from_array(values, name))
        return name

    def step(operator: str, *inputs: str, **attributes: int) -> str:
        if (name := f"{operator}({inputs}, {attributes})") not in made:
            made.add(name)
            nodes.append(helper.make_node(operator, inputs, [name], **attributes))  # type: ignore[arg-type]
        return name

    def widened(name: str, axes: list[int], kind: int) -> str:
        lengths, dtype = (*axes[1:], 1, 1), helper.tensor_dtype_to_np_dtype(kind)
        zeros = constant(f"zeros{lengths, kind}", np.zeros(lengths, dtype))
        if name not in constants:
            return step("Add", name, zeros)
        column = constant(f"column{len(axes)}", np.array([-1] + [1] * len(lengths)))
        frames = step("Reshape", step("Sub", "noise_var", "noise_var"), column)
        if kind != onnx.TensorProto.FLOAT:
            frames = step("Cast", frames, to=kind)
        repeated = numpy_helper.to_array(constants[name]) + np.zeros(lengths, dtype)
        return step("Add", constant(f"{name}{lengths}", repeated), frames)

    for node in graph.node:
        if node.op_type == "MatMul" and len(shape(node.input[1])) > 2:
            result = kinds[node.output[0]]
            axes = [0, *shape(node.output[0])[1:-2]]
            for side, name in enumerate(node.input):
                if shape(name)[:-2] != axes and math.prod(shape(name)[-2:]) <= _LARGEST:
                    node.input[side] = widened(name, axes, result.elem_type)
        nodes.append(NodeProto.FromString(node.SerializeToString()))
    graph.ClearField("node")
    graph.node.extend(nodes)
    used = {name for node in nodes for name in node.input}
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in used:
            del graph.initializer[index]
