"""A model's weights and its grid's tables, laid out as the kernel reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import OtfsError
from ..._model import ModelSpec
from .sizes import OTHER_BACKENDS, LayerShape, Offsets, Sizes, check_takes, padded, sizes_for

_Layer = tuple[Array, Array]  # the weight [inputs, outputs], and the bias
_MOST_WEIGHT_BYTES = 80 << 10


@dataclass(frozen=True)
class LayerShapes:
    encode: tuple[LayerShape, ...]
    from_input: tuple[LayerShape, ...]
    from_state: tuple[LayerShape, ...]
    readout: tuple[LayerShape, ...]
    last: tuple[LayerShape, ...]


class Packed(NamedTuple):
    sizes: Sizes
    constants: dict[str, Array]  # by the kernel's parameters


def pack(spec: ModelSpec, weights: Mapping[str, Array]) -> Packed:
    check_takes(spec)
    try:
        groups = _layers(spec, weights)
        factors = weights["factors"].reshape(spec.iterations, 5)
        confidence = weights["confidence"].reshape(10)
    except (KeyError, ValueError) as error:
        raise OtfsError("model: its weights do not fit its spec") from error
    halves: list[Array] = []
    biases: list[Array] = []

    def place(weight: Array, bias: Array) -> LayerShape:
        inputs, outputs = map(padded, weight.shape)
        whole = _pad(weight, [inputs, outputs])
        shape = LayerShape(inputs, outputs, sum(map(np.size, halves)), sum(map(np.size, biases)))
        rounded = whole.astype(np.float16)
        halves.extend([rounded, whole - rounded])
        biases.append(_pad(bias, [outputs]))
        return shape

    shapes = {name: tuple(place(*layer) for layer in group) for name, group in groups.items()}
    if (size := 2 * sum(map(np.size, halves))) > _MOST_WEIGHT_BYTES:
        raise OtfsError(
            f"the fused kernel holds up to {_MOST_WEIGHT_BYTES >> 10} KiB of padded weights on the "
            f"chip, and this model's layers take {size >> 10}; {OTHER_BACKENDS}"
        )
    slots, rows = spec.doppler_bins, padded(spec.doppler_bins)
    waves = _pad(np.fft.ifft(np.eye(slots), norm="ortho"), [rows, rows])
    tables = {
        "biases": np.concatenate(biases),
        "cos": waves.real,
        "sin": waves.imag,
        "cosines": np.cos(np.pi / 2 * np.arange(4 * spec.delay_bins) / spec.delay_bins),
        "factors": factors,
        "confidence": confidence,
    }
    offsets = Offsets({name: values.size for name, values in tables.items()})
    return Packed(
        sizes_for(spec, LayerShapes(**shapes), offsets),
        {
            "weights": np.concatenate(halves, axis=None).astype(np.float16),
            "tables": np.concatenate(list(tables.values()), axis=None).astype(np.float32),
        },
    )


def _pad(values: Array, shape: list[int]) -> Array:
    return np.pad(values, [(0, to - own) for to, own in zip(shape, values.shape, strict=True)])


def _layers(spec: ModelSpec, stored: Mapping[str, Array]) -> dict[str, list[_Layer]]:
    """Two layers with no ReLU between them become one."""

    def layer(name: str) -> _Layer:
        return stored[f"gnn.{name}.weight"].T.astype(float), stored[f"gnn.{name}.bias"]

    count = len(spec.mlp_sizes)
    first, *encode, to_node = (layer(f"encode.{index}") for index in range(count + 1))
    read, *readout, last = (layer(f"readout.{index}") for index in range(count + 1))
    weight, bias = map(np.hstack, zip(layer("gru.gates"), layer("gru.candidate"), strict=True))
    gates = list(zip(np.hsplit(weight, 3), np.hsplit(bias, 3), strict=True))
    size = spec.node_size
    groups = {
        "encode": encode,
        "from_input": [_chain(to_node, (weight[:size], bias)) for weight, bias in gates],
        "from_state": [(weight[size:], 0 * bias) for weight, bias in gates],
        "readout": [_chain(layer("project"), read), *readout],
        "last": [last],
    }
    paired = {name: list(map(_for_both_nodes, group)) for name, group in groups.items()}
    return paired | {"encode": [_first_layer(first), *paired["encode"]]}


def _chain(first: _Layer, second: _Layer) -> _Layer:
    return first[0] @ second[0], first[1] @ second[0] + second[1]


def _for_both_nodes(layer: _Layer) -> _Layer:
    return np.kron(layer[0], np.eye(2)), np.repeat(layer[1], 2)


def _first_layer(layer: _Layer) -> _Layer:
    """Four features are a node's own. The two leakages and the frame's five features come once for
    a symbol, and the second leakage has the opposite sign on the imaginary node."""
    own, bias = _for_both_nodes((layer[0][:4], layer[1]))
    once = np.repeat(layer[0][4:], 2, axis=1)
    once[1, 1::2] *= -1
    return np.vstack([own, once]), bias
