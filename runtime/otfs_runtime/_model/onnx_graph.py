"""What an ONNX graph holds, read from its bytes: its operators, and the frames that it takes."""

from collections import Counter
from typing import NamedTuple

from .._signal import MAX_PATHS, MODULATIONS
from .graph import OUTPUTS, frame_shapes, tensor_dtype
from .protobuf import fields, integer, part_of
from .spec import CUSTOM, ModelSpec

# Field numbers from onnx.proto. Whatever can point at another file, or hold a subgraph or a
# custom operator, is left off these lists.
_GRAPH, _METADATA = 7, 14
_MODEL_FIELDS = {1, 2, 3, 4, 5, 6, _GRAPH, 8, _METADATA}
_NODE, _NAME, _INITIALIZER, _INPUT, _OUTPUT = 1, 2, 5, 11, 12
_GRAPH_FIELDS = {_NODE, _NAME, _INITIALIZER, 10, _INPUT, _OUTPUT, 13, 14, 16}
_OP_TYPE, _ATTRIBUTE, _DOMAIN, _OVERLOAD = 4, 5, 7, 8
_NODE_FIELDS = {1, 2, 3, _OP_TYPE, _ATTRIBUTE, 6, 9}
_TENSOR = 5
_ATTRIBUTE_FIELDS = {1, 2, 3, 4, _TENSOR, 7, 8, 9, 13, 20}
_DATA_TYPE, _TENSOR_NAME, _DATA_LOCATION = 2, 8, 14
_TENSOR_FIELDS = {1, _DATA_TYPE, 4, 5, 7, _TENSOR_NAME, 9, 10, 11, 12, 16}
# Some tools write these out at their defaults, which are harmless.
_NODE_DEFAULTS = {(_DOMAIN, b""), (_DOMAIN, b"ai.onnx"), (_OVERLOAD, b"")}
_TENSOR_DEFAULTS = {(_DATA_LOCATION, b"\0")}

_DATA_TYPES = {1: "float32", 6: "int32", 7: "int64", 10: "float16", 11: "float64", 16: "bfloat16"}
_QUANTISING = {"QuantizeLinear", "DynamicQuantizeLinear", "DequantizeLinear"}


class Declared(NamedTuple):
    """An input or output. A length that the graph leaves open is None."""

    dtype: str
    shape: tuple[int | None, ...]

    def __str__(self) -> str:
        return f"{self.dtype} [{', '.join(str(each or '?') for each in self.shape)}]"


def split_model(data: bytes) -> tuple[memoryview, dict[str, str]]:
    """A model's graph, and its metadata."""
    graphs, metadata = [], {}
    for number, part in fields(memoryview(data)):
        if number == _GRAPH:
            graphs.append(part)
        elif number == _METADATA:
            metadata[str(part_of(part, 1), "utf-8")] = str(part_of(part, 2), "utf-8")
    if len(graphs) != 1:
        raise ValueError("it does not hold one ONNX graph")
    return graphs[0], metadata


def count_operators(data: bytes) -> Counter[str]:
    """Raises ValueError if the model could reach outside its file."""
    counts: Counter[str] = Counter()
    _only(memoryview(data), _MODEL_FIELDS)
    for number, part in _only(split_model(data)[0], _GRAPH_FIELDS):
        if number == _INITIALIZER:
            _only(part, _TENSOR_FIELDS, _TENSOR_DEFAULTS)
        elif number == _NODE:
            counts[_op_type(part)] += 1
    return counts


def _op_type(node: memoryview) -> str:
    for number, value in _only(node, _NODE_FIELDS, _NODE_DEFAULTS):
        if number == _ATTRIBUTE:
            for field, tensor in _only(value, _ATTRIBUTE_FIELDS):
                if field == _TENSOR:
                    _only(tensor, _TENSOR_FIELDS, _TENSOR_DEFAULTS)
    return str(part_of(node, _OP_TYPE), "ascii")


def _only(
    message: memoryview, allowed: set[int], defaults: set[tuple[int, bytes]] | None = None
) -> list[tuple[int, memoryview]]:
    found = list(fields(message))
    if {(number, bytes(part)) for number, part in found if number not in allowed} - (
        defaults or set()
    ):
        raise ValueError("it uses external data, a subgraph or a custom operator")
    return found


def graph_name(wrap: str) -> str:
    """Tools that drop a file's metadata still keep this."""
    return f"{wrap}-wrap"


def spec_of_graph(graph: memoryview, exported: ModelSpec | None) -> ModelSpec:
    """The spec that a graph's tensors show. Raises ValueError unless they are the documented ones.

    Args:
        exported: the spec that the graph had before a tool changed it. Shapes cannot show where
            taps wrap, so without that the graph's name must.
    """
    parts = list(fields(graph))
    stored = [part for number, part in parts if number == _INITIALIZER]
    tensors = dict(_declared(part) for number, part in parts if number in (_INPUT, _OUTPUT))
    for each in stored:  # older tools list these among the inputs
        tensors.pop(str(part_of(each, _TENSOR_NAME), "utf-8"), None)
    operators = {str(part_of(part, _OP_TYPE), "ascii") for kind, part in parts if kind == _NODE}
    types = {_DATA_TYPES.get(integer(part_of(each, _DATA_TYPE))) for each in stored}
    is_half = bool(types & {"float16", "bfloat16"})

    def length(name: str, axis: int) -> int:
        if name not in tensors:
            raise ValueError(f"it has no tensor {name!r}")
        shape = tensors[name].shape
        if len(shape) <= -axis or not (found := shape[axis]):
            raise ValueError(f"its {name!r} is {tensors[name]}, which does not show its size")
        return found

    by_bits = {bits: name for name, bits in MODULATIONS.items()}
    if (bits := length("llr", -1)) not in by_bits:
        raise ValueError(f"its 'llr' has {bits} bits for each symbol, and no modulation does")
    taps = length("taps", -3) if "taps" in tensors else None
    most_paths = exported.max_paths if exported else MAX_PATHS
    named = "slot" if part_of(graph, _NAME) == graph_name("slot").encode() else "frame"
    wrap = exported.wrap if exported else named
    spec = ModelSpec(
        family=CUSTOM,
        modulation=by_bits[bits],
        delay_bins=length("y", -2),
        doppler_bins=length("y", -3),
        antennas=length("y", -4) if len(tensors["y"].shape) == 5 else 1,
        max_paths=most_paths if taps else length("gains", -2),
        max_taps=taps,
        wrap=wrap if taps else "frame",
        prior="prior" in tensors,
        precision="int8" if operators & _QUANTISING else "fp16" if is_half else "fp32",
    )
    _check_tensors(tensors, spec)
    return spec


def _declared(value: memoryview) -> tuple[str, Declared]:
    kind = part_of(part_of(value, 2), 1)
    shape = tuple(integer(part_of(axis, 1)) or None for _, axis in fields(part_of(kind, 2)))
    dtype = _DATA_TYPES.get(integer(part_of(kind, 1)), "of another type")
    return str(part_of(value, 1), "utf-8"), Declared(dtype, shape)


def _check_tensors(tensors: dict[str, Declared], spec: ModelSpec) -> None:
    shapes = frame_shapes(spec)
    if odd := sorted(tensors.keys() ^ shapes.keys()):
        raise ValueError(f"it has {'no' if odd[0] in shapes else 'the unknown'} tensor {odd[0]!r}")
    for name, found in tensors.items():
        wanted = Declared(tensor_dtype(name).name, (None, *shapes[name]))
        # Tools often fail to work out an output's lengths.
        is_open = name in OUTPUTS and len(found.shape) == len(wanted.shape)
        lengths = zip(found.shape, wanted.shape, strict=False)
        shape = tuple(ours or theirs for ours, theirs in lengths) if is_open else found.shape
        if (found.dtype, shape) != wanted:
            raise ValueError(f"its {name!r} is {found}, and must be {wanted}, with any batch size")
