"""The exported model: an ONNX file whose metadata holds the spec, the weights and a checksum."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import OtfsError, check_version
from .protobuf import fields
from .spec import ModelSpec

FORMAT_VERSION = 3
TARGETS = ("onnxruntime", "tensorrt")  # what a graph can be shaped for. The first is the default.
SHIPPED = Path(__file__).parents[1] / "models"
_HEADER, _WEIGHTS, _CHECKSUM = "otfs-deploy", "otfs-deploy.weights", "otfs-deploy.sha256"

# Field numbers from onnx.proto. Whatever can point at another file, or hold a subgraph or a
# custom operator, is left off these lists.
_GRAPH, _METADATA = 7, 14
_MODEL_FIELDS = {1, 2, 3, 4, 5, 6, _GRAPH, 8, _METADATA}
_NODE, _INITIALIZER = 1, 5
_GRAPH_FIELDS = {_NODE, 2, _INITIALIZER, 10, 11, 12, 13}
_OP_TYPE, _ATTRIBUTE = 4, 5
_NODE_FIELDS = {1, 2, 3, _OP_TYPE, _ATTRIBUTE, 6}
_TENSOR = 5
_ATTRIBUTE_FIELDS = {1, 2, 3, 4, _TENSOR, 7, 8, 20}
_TENSOR_FIELDS = {1, 2, 4, 5, 7, 8, 9}


@dataclass(frozen=True, eq=False)
class ModelFile:
    """An exported model whose checksum has been verified.

    Attributes:
        training: the recipe and step of the checkpoint that it came from.
        weights: float32 arrays by their name in the checkpoint; the native back end runs these.
        checksum: SHA-256 of the graph, header and weights.
        target: the runtime that the graph is shaped for.
    """

    path: Path
    data: bytes
    spec: ModelSpec
    training: dict[str, Any]
    weights: dict[str, Array]
    checksum: str
    target: str = TARGETS[0]

    @classmethod
    def parse(cls, path: Path, data: bytes) -> "ModelFile":
        try:
            graph, metadata = _split(data)
            if _HEADER not in metadata:
                raise ValueError("it has no otfs-deploy metadata")
            header = json.loads(metadata[_HEADER])
            check_version(f"model: {path}", header["version"], FORMAT_VERSION)
            checksum = _checksum(graph, metadata[_HEADER], metadata[_WEIGHTS])
            if checksum != metadata[_CHECKSUM]:
                raise ValueError("its checksum is wrong, so it was damaged or edited after export")
            weights = {
                name: np.frombuffer(base64.b64decode(entry["data"]), "<f4").reshape(entry["shape"])
                for name, entry in json.loads(metadata[_WEIGHTS]).items()
            }
            if not all(np.isfinite(values).all() for values in weights.values()):
                raise ValueError("its weights hold NaN or infinity")
            spec = ModelSpec.from_dict(header["spec"])
            target = str(header.get("target", TARGETS[0]))
            return cls(path, data, spec, dict(header["training"]), weights, checksum, target)
        except OtfsError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise OtfsError(
                f"model: {path} is truncated or is not an exported otfs-deploy model: {cause}"
            ) from error

    def operators(self) -> Counter[str]:
        """Count the graph's nodes by type, and refuse a graph that could reach outside the file."""
        counts: Counter[str] = Counter()
        try:
            _only(memoryview(self.data), _MODEL_FIELDS)
            for number, part in _only(_split(self.data)[0], _GRAPH_FIELDS):
                if number == _INITIALIZER:
                    _only(part, _TENSOR_FIELDS)
                elif number == _NODE:
                    counts[_op_type(part)] += 1
        except ValueError as error:
            raise OtfsError(f"model: {self.path} is not a self-contained graph: {error}") from error
        return counts

    def graph_bytes(self) -> bytes:
        """The file's bytes, once they are known to be safe to hand to a graph runtime."""
        self.operators()
        return self.data


def model_metadata(
    graph: bytes,
    spec: ModelSpec,
    training: Mapping[str, Any],
    weights: Mapping[str, Array],
    target: str = TARGETS[0],
) -> dict[str, str]:
    """The metadata that makes an ONNX model with this serialised graph a `ModelFile`."""
    header = json.dumps(
        {"version": spec._format_version, "spec": spec._stored(), "training": dict(training)}
        | ({} if target == TARGETS[0] else {"target": target})
    )
    encoded = json.dumps(
        {
            name: {
                "shape": values.shape,
                "data": base64.b64encode(values.astype("<f4").tobytes()).decode(),
            }
            for name, values in weights.items()
        }
    )
    return {_HEADER: header, _WEIGHTS: encoded, _CHECKSUM: _checksum(graph, header, encoded)}


def _checksum(graph: bytes | memoryview, header: str, weights: str) -> str:
    return hashlib.sha256(b"".join([graph, header.encode(), weights.encode()])).hexdigest()


def _split(data: bytes) -> tuple[memoryview, dict[str, str]]:
    graphs, metadata = [], {}
    for number, part in fields(memoryview(data)):
        if number == _GRAPH:
            graphs.append(part)
        elif number == _METADATA:
            entry = {key: str(value, "utf-8") for key, value in fields(part)}
            metadata[entry.get(1, "")] = entry.get(2, "")
    if len(graphs) != 1:
        raise ValueError("it does not hold one ONNX graph")
    return graphs[0], metadata


def _op_type(node: memoryview) -> str:
    op_type = ""
    for number, value in _only(node, _NODE_FIELDS):
        if number == _OP_TYPE:
            op_type = str(value, "ascii")
        elif number == _ATTRIBUTE:
            for field, tensor in _only(value, _ATTRIBUTE_FIELDS):
                if field == _TENSOR:
                    _only(tensor, _TENSOR_FIELDS)
    return op_type


def _only(message: memoryview, allowed: set[int]) -> list[tuple[int, memoryview]]:
    found = list(fields(message))
    if any(number not in allowed for number, _ in found):
        raise ValueError("it uses external data, a subgraph or a custom operator")
    return found
